"""The general stage: policy iteration on networks, along the crowd's own paths.

Each step walks a fresh crowd, moves the levels towards what it makes of them, and takes a Gauss-Newton step on each
population's Φ, and on any network of its control or its density. Now and then the judge measures their errors.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array, tf
from mfgtf.core.job import Arrays, Job
from mfgtf.models import monte_carlo
from mfgtf.models.judge.rig import Rig
from mfgtf.models.networks import density_fit, first_weights, serving, sizing, training_crowd
from mfgtf.models.networks.actor import Actor
from mfgtf.models.networks.critic import Critic
from mfgtf.models.networks.density_fit import DensityFit
from mfgtf.models.networks.fitting import CHUNK
from mfgtf.models.networks.implied_levels import ImpliedLevels
from mfgtf.models.networks.levels import Levels
from mfgtf.models.networks.packing import Packing
from mfgtf.models.networks.probing import Probe
from mfgtf.models.networks.progress import Progress
from mfgtf.models.networks.training_crowd import TrainingCrowd, Walk
from mfgtf.models.policies.answer import Answer
from mfgtf.problem.model.game import Game

RESIZED_AT, MOST_RESIZES = 6, 4  # steps, after which the crowd may have outgrown the scales; and how often
MOST_STEPS = 1000
ASTRAY = 0.02  # of what the costs come to: a rise that takes back a step
COLUMNS = ("iteration", "seconds", "loss")  # of the history
AVERAGED, HELD = 80, 10  # steps over which a long run's levels are averaged, and for which they are then held
DENSITY_SHARE = 0.25  # of a density's error, that counts as a control's


class _Best(NamedTuple):
    """The networks' arrays that have cost least so far, and what each population pays under them."""

    weights: Arrays
    costs: Array


class PolicyIteration:
    """A later `effort` has wider networks, goes on from the `earlier` answer, and aims lower."""

    def __init__(self, job: Job, game: Game, effort: int = 1, earlier: Answer | None = None) -> None:
        self.game, self.job, self.effort, self.stage = game, job.on(job.problem), effort, f"policy iteration {effort}"
        self.job.settings = settings = replace(job.settings, dtype=monte_carlo.float_type(game, job.settings.dtype))
        self.everyone, self.target, self.earlier = range(len(game.players)), settings.target_error / effort, earlier
        self.blueprints = [first_weights.Blueprint(game, index, settings.width, effort) for index in self.everyone]
        times = training_crowd.times_of(game, settings.steps, any(own.eventful for own in self.blueprints))
        scales = [sizing.first(game, at, job.rng("scales")) for at in self.everyone]
        weights = [plan.choices(own, job.rng(self.stage))[0] for plan, own in zip(self.blueprints, scales, strict=True)]
        arrays = Levels.first(game, times) | serving.no_levels(game, times)
        for index in self.everyone:
            arrays |= _of(index, weights[index] | scales[index])
        felt = self.everyone if game.uses("density") else ()
        logs = [self.blueprints[index].of_a_density(scales[index], job.rng("density")) for index in felt]
        for index, own in enumerate(logs):
            arrays |= density_fit.first_arrays(index, own, arrays["level_times"])
        same_times = earlier and (game.long_run or np.array_equal(times, earlier.arrays["times"]))
        if earlier and not (same_times and first_weights.may_widen(earlier.arrays, arrays)):
            self.earlier = None
            arrays["levels"] = earlier.first_guess(game, times)
        self.packing = Packing(game, arrays, settings.dtype)
        self.crowd = TrainingCrowd(self.job, self.packing)
        self.levels = (ImpliedLevels if game.common else Levels)(self.job, self.packing)
        self.critics, self.actors = list[Critic](), dict[int, Actor]()
        for index, (plan, own) in enumerate(zip(self.blueprints, weights, strict=True)):
            self.critics.append(Critic(self.job, self.packing, index, plan.trained(own, actor=False)))
            if trained := plan.trained(own, actor=True):
                self.actors[index] = Actor(self.job, self.packing, index, trained)
        self.densities = [
            DensityFit(self.job, self.packing, index, self.blueprints[index].trained(own, actor=False))
            for index, own in enumerate(logs)
        ]
        self.probe = Probe(self.crowd, self.levels, self._respond)
        self.best: _Best | None = None
        self.rig, self.choices = Rig(game, self.packing.strategy, settings.dtype), [0] * len(game.players)

    def solved(self, share: float) -> tuple[Answer, str]:
        """Return the answer, and why training stopped. It may use `share` of the time that is left."""
        late = self.job.allowance(share)
        # Spinning BLAS threads would take the cores from XLA. Agents who go where a formula is not finite are left out.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            self._compile_ahead()
            reason = self._trained(late)
            if self.game.long_run and self.game.stated and self.effort > 1:
                self._average(late)
            arrays = serving.arrays(self.crowd, self.critics, self.densities, self.job.rng(self.stage))
            if self.game.long_run and reason != "max_iterations":  # or the control may be at fault, and not the game
                serving.require_settled(self.crowd, self.job.rng("settling"))
            arrays |= self.probe.sensitivity(late)
        self.rig.share([tf.constant(self.packing.packed())])
        return Answer(self.game, "network", self.packing.arrays | arrays), reason

    def _trained(self, late: Callable[[], bool]) -> str:
        job, (progress, rows) = self.job, self._begun()
        most = MOST_STEPS if job.settings.iterations is None else job.settings.iterations
        job.history += rows
        job.display.begin(progress.steps, most, self.stage)
        with ThreadPoolExecutor(1) as helper:  # which draws the next step's noise
            drawn = helper.submit(self.crowd.drawn, job.rng("crowd", progress.steps))
            while not (reason := progress.outcome(self.target)) and progress.steps < most and not late():
                walk, rng = (
                    self.crowd.go_on(self._guarded(drawn.result()), progress.steps),
                    job.rng(self.stage, progress.steps),
                )
                drawn = helper.submit(self.crowd.drawn, job.rng("crowd", progress.steps + 1))
                if self.levels.markets.due(progress.steps - progress.since):
                    self.levels.markets.measure(self.packing.arrays["levels"], self.probe.answer_to)
                self.levels.follow(walk)
                progress.step(self._respond(walk, rng, progress.settling))
                if progress.steps == progress.since + RESIZED_AT <= RESIZED_AT * MOST_RESIZES and not self.earlier:
                    progress.since = progress.steps if self._resized(rng) else progress.since
                elif job.agreed(progress.due(self.target)):
                    progress.check(job.chiefs(self._error(walk, progress.steps, progress.loss)), self.target)
                self._record(progress, rows)
                self._save(progress, rows, force=False)
        self._save(progress, rows, force=True)
        return reason or "max_iterations"

    def _average(self, late: Callable[[], bool]) -> None:
        """A long run's levels wander with the crowd's own noise. Take their mean over many steps, and answer that."""
        seen = []
        for step in range(AVERAGED + HELD):
            if late():
                return
            walk = self.crowd.go_on(self.crowd.walk(rng := self.job.rng("averaging", step)), step)
            if step < AVERAGED:
                self.levels.follow(walk)
                seen.append(self.packing.arrays["levels"])
            elif step == AVERAGED:
                self.levels.assign(np.mean(seen, 0))
            self._respond(walk, rng, settling=step >= AVERAGED + HELD // 2)

    def _compile_ahead(self) -> None:
        self.crowd.compile_ahead()
        for own in (*self.densities, *self.critics, *self.actors.values()):
            own.compile_ahead([np.zeros((sum(training_crowd.point_rows(self.game)), CHUNK))])
        self.rig.share([tf.constant(self.packing.packed())])
        self.rig.compile_ahead(self.job.devices)

    def _begun(self) -> tuple[Progress, list[dict[str, float]]]:
        """Go on from a checkpoint, or from the earlier answer, or else from the first weights that cost least."""
        stored, arrays = self.job.load(self.stage), self.packing.arrays
        if stored and all(name in stored and stored[name].shape == own.shape for name, own in arrays.items()):
            arrays |= {name: stored[name] for name in arrays}
            self.choices, self.levels.shares = stored["choices"].tolist(), stored["shares"]
            self.crowd.stood = stored.get("stood")
            for own in self.densities:
                own.fresh = False
            return Progress.of(stored), [dict(zip(COLUMNS, own, strict=True)) for own in stored["rows"].tolist()]
        if self.earlier:
            arrays |= {name: self.earlier.arrays[name] for name in arrays if not name.endswith("times")}
            self.crowd.stood = serving.stood(self.crowd, self.earlier.arrays)
            for index in self.everyone:
                arrays |= _of(index, first_weights.widened(self.packing.own(index), self._choices(index)[0]))
            for own in self.densities:
                own.widen()
            return Progress(), []
        for index in self.everyone:
            costs = [self._cost(index, _of(index, own)) for own in self._choices(index)]
            self.choices[index] = self.job.chiefs(int(np.argmin(costs)))
            self._start_afresh()
        for again in range(2):  # each lets the agents go further
            arrays |= sizing.measured(self.packing, self.crowd.walk(self.job.rng("first scales", again), scatter=0.0))
            self._start_afresh()
        return Progress(), []

    def _choices(self, index: int) -> list[Arrays]:
        return self.blueprints[index].choices(self.packing.own(index), self.job.rng(self.stage, 0, index))

    def _cost(self, index: int, changes: Arrays) -> float:
        """Return what a typical agent pays under some weights, always with the same noise."""
        return float(self.crowd.walk(np.random.default_rng(0), changes, 0.0).typical_costs(self.game)[index])

    def _guarded(self, drawn: list[list[Array]]) -> Walk:
        """Walk the crowd. If the last steps have made it pay clearly more than under the best weights, take them back.

        A Φ that has yet to fit can lead a cheap control far astray, and then the crowd no longer shows it the way.
        """
        arrays, walk = self.packing.arrays, self.crowd.walk_by(drawn)
        if self.game.long_run:  # where what one walk costs does not show what is left for later
            return walk
        costs, slack = (
            walk.typical_costs(self.game),
            ASTRAY * np.array([arrays[f"{at}.costs"][1, 0] for at in self.everyone]),
        )
        if self.best and self.job.agreed((costs > self.best.costs + slack).any()):
            before = self.crowd.walk_by(drawn, self.best.weights)  # since the levels and the noise have changed too
            self.best = self.best._replace(costs=before.typical_costs(self.game))
            if self.job.agreed((costs > self.best.costs + slack).any()):
                arrays |= self.best.weights
                for own in (*self.critics, *self.actors.values()):
                    own.optimizer.take_care()
                return before
        if not self.best or self.job.agreed(costs.sum() <= self.best.costs.sum()):
            self.best = _Best({name: own for name, own in arrays.items() if "." in name}, costs)
        return walk

    def _start_afresh(self) -> None:
        for index, choice in enumerate(self.choices):
            self.packing.arrays |= _of(index, self._choices(index)[choice])
            self.critics[index].restart()
        for own in self.densities:
            weights = self.blueprints[own.index].of_a_density(self.packing.own(own.index), self.job.rng("density"))
            own.begin(density_fit.first_arrays(own.index, weights, self.packing.arrays["level_times"]))
        self.best = self.crowd.stood = None

    def _resized(self, rng: np.random.Generator) -> bool:
        """If the crowd now goes much further than it did, start again in its new scales."""
        scales = sizing.measured(self.packing, self.crowd.walk(rng, self.best.weights if self.best else None, 0.0))
        if outgrown := self.job.agreed(sizing.outgrown(self.packing.arrays, scales)):
            self.packing.arrays |= scales
            self._start_afresh()
            for own in self.actors.values():
                own.restart()
        return outgrown

    def _respond(self, walk: Walk, rng: np.random.Generator, settling: bool = False) -> float:
        loss = sum(DENSITY_SHARE**2 * own.follow(walk, rng, settling) for own in self.densities)
        for index, critic in enumerate(self.critics):
            own, points = critic.step(walk, rng, settling)
            loss += own + (self.actors[index].step(points, rng, settling) if index in self.actors else 0.0)
        return loss

    def _error(self, walk: Walk, step: int, loss: float) -> float:
        """Return that of the control that is furthest off, of when to leave, of Φ at an exit, or of a moving level."""
        self.rig.share([tf.constant(self.packing.packed())])
        crowd, seed = walk.slices(self.crowd.world), [self.job.settings.seed, step]
        regrets = next(self.rig.branches.searches(crowd, seed)).regrets
        shares = [own.distances.shares(self.game, index, own.stake).max() for index, own in enumerate(regrets)]
        for index, own in self.rig.hindsight.bounds(crowd, seed).items():
            shares.append(own.most / (max(own.worth, 0) + regrets[index].stake + 1e-300))
        if self.rig.densities:
            shares.append(DENSITY_SHARE * max(self.rig.densities.errors(crowd, seed)))
        if any(own.events.forced for own in self.game.players):  # the residual is about Φ's own error
            shares.append(np.sqrt(loss))
        return float(np.nan_to_num(np.max([*shares, self.levels.unsettled(walk)]), nan=np.inf))

    def _record(self, progress: Progress, rows: list[dict[str, float]]) -> None:
        job = self.job
        earlier = job.history[-1]["iteration"] if job.history else 0
        rows.append(row := dict(zip(COLUMNS, (earlier + 1, job.seconds, progress.loss), strict=True)))
        job.history.append(row)
        error = f", error {progress.error:.1%}" if np.isfinite(progress.error) else ""
        job.display.update(progress.steps, f"loss {progress.loss:.3g}{error}", job.seconds)

    def _save(self, progress: Progress, rows: list[dict[str, float]], force: bool) -> None:
        state = {"choices": np.array(self.choices), "shares": self.levels.shares}
        state |= {} if self.crowd.stood is None else {"stood": self.crowd.stood}
        state["rows"] = np.array([[row[name] for name in COLUMNS] for row in rows])
        self.job.save(self.stage, self.packing.arrays | progress.stored() | state, force=force)


def _of(index: int, arrays: dict[str, Array]) -> Arrays:
    return {f"{index}.{name}": own for name, own in arrays.items()}
