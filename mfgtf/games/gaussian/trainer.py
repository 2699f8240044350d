"""The one training loop, for every recipe, optimizer and device."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.core.devices import Devices, Kernel
from mfgtf.core.optimize.optimizers import Loss, Optimizer
from mfgtf.errors import SolverError
from mfgtf.games.gaussian.objective import Objective
from mfgtf.games.gaussian.recipes import ROUND, DefaultRecipe, PaperRecipe, Progress, Recipe
from mfgtf.potential.fitting.inert import inert_costs
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.flow import agents
from mfgtf.potential.flow.scoring import PARTS, Score, Scorer
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.settings import Settings

VALIDATION_AGENTS, LEAST_VALIDATION_CHUNK = 8192, 256
TRAINING, VALIDATION = 2, 3  # random streams


class Trainer:
    """Trains `start` on its active axes. Every draw depends on the seed and the iteration alone, so a resumed run
    ends where an unbroken one would."""

    def __init__(self, problem: Problem, settings: Settings, start: Start, devices: Devices) -> None:
        self.settings, self.start, self.devices = settings, start, devices
        part = start.reduced()
        self.system, self.potential = System(problem, part.units), part.potential
        self.recipe: Recipe = (
            PaperRecipe(self.system, settings)
            if settings.recipe == "paper"
            else DefaultRecipe(self.system, settings, start.origin == "warm")
        )
        self.scorer = self.full_scorer = Scorer(self.system, self.potential, devices, settings.dtype)
        if part is not start:
            self.full_scorer = Scorer(System(problem, start.units), start.potential, devices, settings.dtype)
        # A scorer that the verdict will not use is not worth compiling: the objective's own kernel validates.
        self._self_scoring = part is not start and start.origin != "solved"
        weights = self.scorer.layout.flatten(self.potential.arrays())
        self.progress = Progress(weights, weights, self.recipe.steps, self.recipe.agents)
        self.optimizers = {name: self.recipe.optimizer(name) for name in {"adam", settings.optimizer}}
        self._objectives: dict[int, tuple[Objective, Kernel]] = {}
        self._seen: list[Array] = []  # the objective and the penalty at each of this round's evaluations

    @property
    def last_iteration(self) -> int:
        return self.settings.adam_steps + self.recipe.iterations * (1 + self.progress.growths)

    def run(
        self,
        after_validation: Callable[["Trainer"], None] = lambda _: None,
        clock: Callable[[], float] | None = None,
        pause: Callable[[Progress], bool] = lambda _: False,
    ) -> None:
        """Train until `progress.stop_reason` is set, and leave the best weights in `start.potential`.

        `clock` gives the seconds that count against `max_minutes`: by default, those of this training alone.
        If `pause` says so after a validation it returns early, and a later call goes on.
        """
        progress, began = self.progress, time.monotonic() - self.progress.seconds
        clock = clock or (lambda: time.monotonic() - began)
        if not progress.stop_reason and progress.iteration < self.last_iteration and self.start.origin != "solved":
            self.devices.compile_ahead(self._kernel(), self._arguments(progress.weights), self.training_agents())
        held_out = self._held_out_agents()
        inert = inert_costs(self.system.problem, self.start, np.random.default_rng([self.settings.seed, VALIDATION]))
        # Spinning BLAS threads would take the cores from XLA.
        with threadpool_limits(1 if len(progress.weights) < 5000 else None, "blas"):
            while True:
                self._check_limits(clock())
                if progress.history and progress.stop_reason:
                    break
                if progress.history:
                    self._train()
                steps, count = progress.steps, progress.agents
                fine, coarse = (self._score(each, held_out) for each in (self.recipe.validation_steps(steps), steps))
                if not progress.history and not np.isfinite(fine.objective):
                    raise SolverError("The objective is not finite at the start. Check the costs for overflow.")
                self.recipe.review(progress, fine, coarse, self._optimizer())
                progress.seconds = clock()
                progress.history.append(
                    {name: getattr(progress, name) for name in ("iteration", "evaluations", "seconds")}
                    | {"agents": count, "steps": steps}
                    | Score(fine.parts + np.append(inert, 0)).means()
                    | {
                        "coarse_objective": float(coarse.objective + inert.sum()),
                        "penalty": float(min(self._seen, key=sum)[1]) if self._seen else np.nan,
                    }
                )
                after_validation(self)
                if pause(progress):
                    break
        self.start.potential.assign(self.scorer.layout.arrays(progress.best_weights))

    def loss(self, placed: Any) -> Loss:
        """Return the training loss on these agents, as a function of the flat weights."""
        kernel = self._kernel()

        def loss(weights: Array, value_only: bool = False) -> tuple[float, Array]:
            self.progress.evaluations += 1
            with np.errstate(all="ignore"):
                result = self.devices.map(kernel, self._arguments(weights, value_only), placed).mean(0)
            if not np.isfinite(result).all():
                return np.inf, np.zeros_like(weights)
            self._seen.append(result[:2] * self.system.units.cost)
            return float(result[:2].sum()), result[2 : 2 + len(weights)]

        return loss

    def training_agents(self) -> Any:
        """Draw this round's agents."""
        count = self.progress.agents
        # The default recipe's later counts are multiples of its first, so one chunk size, compiled once, serves.
        size = self._chunk_size(count if count % self.recipe.agents else self.recipe.agents)
        return self._draw(count, size, self.recipe.sampling, TRAINING, self.progress.iteration)

    def _held_out_agents(self) -> Any:
        count = VALIDATION_AGENTS * (1 if self.system.initial.quasi_random else 4)
        size = max(self._chunk_size(self.recipe.agents if self._self_scoring else count), LEAST_VALIDATION_CHUNK)
        return self._draw(count + -count % size, size, "sobol", VALIDATION)

    def _chunk_size(self, count: int) -> int:
        return agents.chunk_size(count, self.devices.chunk(self.system.dim))

    def _score(self, steps: int, held_out: Any) -> Score:
        if not self._self_scoring:
            return self.scorer(self.progress.weights, steps, held_out)
        rows = self.devices.map(self._kernel(), self._arguments(self.progress.weights, True, steps), held_out)
        return Score(rows[:, -len(PARTS) :] * self.system.units.cost)

    def _objective(self) -> tuple[Objective, Kernel]:
        recipe, capacity = self.recipe, self.recipe.capacity(self.progress.steps)
        if capacity not in self._objectives:
            scored_steps = recipe.validation_steps(capacity) if self._self_scoring else 0
            objective = Objective(
                self.system,
                self.potential,
                recipe.penalty,
                capacity,
                self.settings.dtype,
                recipe.guidance,
                scored_steps,
            )
            self._objectives[capacity] = objective, Kernel(objective)
        return self._objectives[capacity]

    def _kernel(self) -> Kernel:
        return self._objective()[1]

    def _arguments(self, weights: Array, value_only: bool = False, steps: int = 0) -> tuple[Any, ...]:
        progress, dtype = self.progress, self.settings.dtype
        alphas = np.append(self.recipe.alphas * progress.penalty_factor, self.recipe.ease(progress.iteration))
        times = self._objective()[0].timetable.times(steps or progress.steps)
        return weights.astype(dtype), np.array(value_only), alphas.astype(dtype), *times

    def _train(self) -> None:
        progress, optimizer = self.progress, self._optimizer()
        warming = progress.iteration < self.settings.adam_steps
        last = self.settings.adam_steps if warming else self.last_iteration
        for _ in range(optimizer.rounds_per_check):
            iterations = min(ROUND, last - progress.iteration)
            if iterations > 0:
                self._seen.clear()
                progress.weights = optimizer.advance(self.loss(self.training_agents()), progress.weights, iterations)
                progress.promised = float(self._seen[0][0] - min(self._seen, key=sum)[0]) if self._seen else 0.0
                progress.iteration += iterations

    def _optimizer(self) -> Optimizer:
        warming = self.progress.iteration < self.settings.adam_steps
        return self.optimizers["adam" if warming else self.settings.optimizer]

    def _check_limits(self, seconds: float) -> None:
        progress, minutes = self.progress, self.settings.max_minutes
        if 0 < progress.iteration <= self.settings.adam_steps and progress.stop_reason == "converged":
            progress.stop_reason = None  # only the warm start has
        if self.start.origin == "solved":
            progress.stop_reason = "converged"
        if progress.stop_reason is None and progress.iteration >= self.last_iteration:
            progress.stop_reason = "max_iterations"
        late = minutes is not None and self.devices.agreed(seconds >= 60 * minutes)
        if progress.stop_reason is None and late:
            progress.stop_reason = "max_minutes"

    def _draw(self, count: int, size: int, scheme: str, *stream: int) -> Any:
        rng = np.random.default_rng([self.settings.seed, *stream])
        return self.devices.place(agents.draw(self.system, count, size, rng, scheme, self.settings.dtype))
