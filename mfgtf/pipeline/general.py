"""The stages of any `Game`: a closed form, a lattice, and networks. A family is solved at a few values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import qr

from mfgtf.errors import InputError, SolverError
from mfgtf.judge.general import Attempt, GeneralJudge, Judged
from mfgtf.pipeline.loop import Stage
from mfgtf.planning import quadratic
from mfgtf.planning.start import settles_early
from mfgtf.planning.survey import Survey
from mfgtf.policies import strategy
from mfgtf.policies.answer import Answer, FamilyAnswer
from mfgtf.problem import assembly, soundness
from mfgtf.problem.features import ANY_MOTION, FORMULA_KEYS, PARAMETERS, Features
from mfgtf.problem.game import Game
from mfgtf.simulate.job import Job
from mfgtf.special.lattice import refinement
from mfgtf.special.lattice.chain import Chain
from mfgtf.train.residual_descent import ResidualDescent

ANY_GAME: Features = ANY_MOTION - {"hamiltonian"} | {*FORMULA_KEYS, "populations", "nonlinear"}
ON_A_GRID: Features = frozenset({"density", "long_run", "terminal_pairs", "stock_prices"})
FEWEST_STEPS, STEPS_AN_AXIS, MOST_STEPS = 2000, 1000, 10_000
MOST_WORK = 350_000  # steps × axes, since a step takes as long as there are axes
QUADRATIC_TRIES = 3  # the later ones start from a crowd that the judge has found cheaper for a planner
DEGREES = {1: (4, 8), 2: (3, 4), 3: (2, 3)}  # of a family's polynomial, by the parameters and the effort


def takes(survey: Survey, earlier: object) -> bool:
    """Say whether a problem is for these stages first.

    That is one in formulas, or a noisy one that no specialist could bound. On a line a lattice is also the quickest for
    a stated Hamiltonian, where it cannot stall at a clipped control, and for hills over a long horizon.
    """
    problem = survey.problem
    if problem.general or not _fits(survey):
        return problem.general
    if "hamiltonian" in problem.features:
        return problem.dim == 1
    if not problem.diffusion:
        hilly = problem.dim == 1 and problem.obstructed and not (earlier or survey.job.settings.fixed_effort)
        return bool(hilly and survey.relaxed and settles_early(survey.relaxed))
    game = assembly.game_of(problem)
    routed = any(term.obstructs for term in problem.running) and not soundness.fits_a_grid(game)
    if earlier or routed or soundness.is_linear_quadratic(game):
        return False
    return bool(problem.drift or problem.steering or not problem.smooth_noise or not survey.blocks)


def follows(survey: Survey) -> bool:
    """Say whether a lattice is worth trying where the specialists have not been shown good."""
    return _fits(survey) and (survey.problem.dim == 1 or "hamiltonian" in survey.problem.features)


def _fits(survey: Survey) -> bool:
    """Say whether a problem without formulas is a `Game` whose agents do not feel each other."""
    problem = survey.problem
    if problem.task != "game" or problem.feels_crowd or survey.job.settings.recipe == "paper":
        return False
    return not (assembly.obstacle(problem) or ("hamiltonian" in problem.features and problem.dim > soundness.GRID_DIM))


def program(survey: Survey, earlier: object) -> tuple[list[Stage], GeneralJudge]:
    job = survey.job
    if job.settings.recipe == "paper" or (earlier and job.problem.general):
        given = "warm_start" if earlier else "recipe=paper"
        raise InputError(f"A model in formulas takes no {given}. Leave it out.")
    if job.problem.ranges:
        return [Nodes(job, 1), Nodes(job, 2)], GeneralJudge(job)
    return stages(job, assembly.game_of(job.problem), (1, 2)), GeneralJudge(job)


def stages(job: Job, game: Game, efforts: tuple[int, ...]) -> list[Any]:
    """A lattice of three axes is coarse, and slow to search for several controls, so there the networks go first."""
    descent, lattices = _Descent(job, game), [Lattices(job, game, effort) for effort in efforts]
    networks = [Networks(descent, effort) for effort in efforts]
    slow = game.dim > 2 and any(len(player.controls) > 1 for player in game.players)
    return [*[Quadratic(job, game)] * QUADRATIC_TRIES, *([*networks, *lattices] if slow else [*lattices, *networks])]


@dataclass
class Quadratic:
    handles: ClassVar[Features] = ANY_GAME - {"nonlinear", "common_noise", "bounds", "density", "pairs"} | {
        "long_run",
        "stock_prices",
    }
    job: Job
    game: Game
    tried: bool = False

    def suits(self, best: Judged | None) -> bool:
        again = bool(best and best.found.guess)
        return soundness.is_linear_quadratic(self.game) and (again or not self.tried)

    def attempt(self, best: Judged | None) -> Attempt | None:
        answer, self.tried = quadratic.solved(self.game, best.found.guess if best else None), True
        if not (answer or best or soundness.fits_a_grid(self.game) or not self.game.features & ON_A_GRID):
            raise SolverError(
                "Riccati's equations have no solution: the crowd never settles, a market cannot clear within its "
                "range, or the cost has no floor. Check the signs of the costs, and the prices' ranges."
            )
        return Attempt(answer, "riccati") if answer else None


@dataclass
class Lattices:
    handles: ClassVar[Features] = ANY_GAME | ON_A_GRID | {"hamiltonian"}
    job: Job
    game: Game
    effort: int

    def suits(self, best: Judged | None) -> bool:
        return soundness.fits_a_grid(self.game) and not (best and self.job.settings.fixed_effort)

    def attempt(self, best: Judged | None) -> Attempt:
        job, stage = self.job, f"lattice {self.effort}"

        def say(chain: Chain) -> None:
            shape = " × ".join(map(str, chain.lattice.shape))
            times = f" and {len(chain.lattice.times)} times" * (not self.game.long_run)
            job.display.say(f"On {shape} nodes{times} ({job.seconds:.0f} s)")

        def solved(late: Callable[[], bool]) -> dict[str, Any]:
            guess = best.found.guess if best else None
            return refinement.tables(refinement.solved(self.game, self.effort, job.rng(stage), say, late, guess))

        return Attempt(Answer(self.game, "table", job.by_chief(stage, solved, 0.6)), "lattice")


@dataclass
class _Descent:
    job: Job
    game: Game

    @cached_property
    def begun(self) -> ResidualDescent:
        return ResidualDescent(self.job, self.game)


@dataclass
class Networks:
    """A later effort goes on from the networks of the one before."""

    handles: ClassVar[Features] = ANY_GAME - {"density"}
    descent: _Descent
    effort: int

    def suits(self, best: Judged | None) -> bool:
        more = best is None or not self.descent.job.settings.fixed_effort
        return more and not self.descent.game.features & ON_A_GRID

    def attempt(self, best: Judged | None) -> Attempt:
        game, most, effort = self.descent.game, self.descent.job.settings.iterations, max(self.effort, 1)
        steps = effort * max(min(STEPS_AN_AXIS * game.dim, MOST_STEPS, MOST_WORK // game.dim), FEWEST_STEPS)
        answer = self.descent.begun.train(f"networks {effort}", steps, effort, share=0.6)
        return Attempt(answer, "networks", "converged" if most is None else "max_iterations")


@dataclass
class Nodes:
    """Each node gets the first stage that gives an answer. Only the polynomial through them is judged."""

    handles: ClassVar[Features] = ANY_GAME | ON_A_GRID | PARAMETERS
    job: Job
    effort: int

    def suits(self, best: Judged | None) -> bool:
        return not (best and self.job.settings.fixed_effort)

    def attempt(self, best: Judged | None) -> Attempt:
        problem: Any = self.job.problem
        ranges, attempts = problem.ranges, []
        nodes = (
            ranges.middle
            + _fekete(len(ranges.names), DEGREES[len(ranges.names)][self.effort - 1]) * (ranges.high - ranges.low) / 2
        )
        for at, node in enumerate(nodes):
            job = self.job.on(own := problem.at(ranges.named(node)))
            job.prefix = f"node-{self.effort}-{at}-"
            if (most := job.settings.max_minutes) is not None:
                job.settings = replace(
                    job.settings, max_minutes=most - job.seconds_left() / 60 * (1 - 1 / (len(nodes) - at))
                )
            job.display.say(
                f"Solving at {', '.join(f'{name} = {value:.4g}' for name, value in ranges.named(node).items())}"
            )
            able = (stage for stage in stages(job, own.game, (self.effort - 1,)) if own.features <= stage.handles)
            attempts.append(next(filter(None, (stage.attempt(None) for stage in able if stage.suits(None)))))
        members: Any = [own.answer for own in attempts]
        return attempts[0]._replace(
            answer=FamilyAnswer(problem.game, members, nodes, np.array([ranges.low, ranges.high]))
        )


def _fekete(count: int, degree: int) -> Any:
    """Return points of [−1, 1]^count through which a polynomial of this degree is well conditioned."""
    line = np.cos(np.linspace(0, np.pi, 4 * degree + 1))
    candidates = np.stack(np.meshgrid(*[line] * count), -1).reshape(-1, count)
    basis = np.linalg.qr(strategy.monomials(candidates, strategy.powers(count, math.comb(count + degree, count))))[0]
    return candidates[np.sort(qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])]
