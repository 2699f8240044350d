"""The ways to solve any `Game`: a closed form, a lattice, and networks. A family is solved at a few values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from mfgtf.backend import Array
from mfgtf.core import loop
from mfgtf.core.job import Arrays, Job
from mfgtf.errors import SolverError
from mfgtf.models import equilibria, riccati
from mfgtf.models.calibration import Calibration
from mfgtf.models.judge.rig import Rig
from mfgtf.models.lattice import refinement
from mfgtf.models.lattice.chain import Chain
from mfgtf.models.lattice.warm_start import WarmStart
from mfgtf.models.networks.descent import PolicyIteration
from mfgtf.models.policies import strategy
from mfgtf.models.policies.answer import Answer, AnyAnswer, FamilyAnswer
from mfgtf.models.riccati_learning import InClosedForm
from mfgtf.problem.features import ANY_MOTION, FORMULA_KEYS, Features
from mfgtf.problem.formulas.nodes import degree
from mfgtf.problem.model import soundness
from mfgtf.problem.model.game import Game, Guess

ANY_GAME: Features = ANY_MOTION - {"hamiltonian"} | {*FORMULA_KEYS, "populations", "nonlinear", "events"}
ON_A_GRID: Features = frozenset({*soundness.NEEDS_A_GRID, "density", "long_run", "stock_prices", "average_cost"})
BY_RICCATI = ANY_GAME - {"nonlinear", "events", "common_noise", "bounds", "density", "pairs"} | {
    "long_run",
    "stock_prices",
}
BY_LATTICE = ANY_GAME | ON_A_GRID | {"hamiltonian"}
BY_NETWORKS = (ANY_GAME | ON_A_GRID) - set(soundness.NEEDS_A_GRID)
RICCATI_TRIES = 3  # the later ones start from a crowd that the judge has found cheaper for a planner
ROUGHLY, CLOSELY = 0.01, 0.001  # of a calibrated price
PLANNERS = {"regulator": "riccati", "table": "lattice", "network": "networks"}
DEGREES = {1: (4, 8), 2: (3, 4), 3: (2, 3)}  # of a family's polynomial, by the parameters and the effort


class Solved(NamedTuple):
    """A `rig` is one that has the answer's own weights, and has been compiled."""

    answer: AnyAnswer
    planner: str
    stop_reason: str = "converged"
    rig: Rig | None = None


def of_game(
    job: Job, game: Game, efforts: tuple[int, ...], guess: Callable[[], Guess | None], earlier: Answer | None = None
) -> Iterator[Solved]:
    """Yield answers, cheapest first. `guess` gives any crowd that the judge has found cheaper than the best so far.

    `earlier` is the answer to a like game, to start from.
    """
    if game.calibrated:
        yield from _calibrated(job, game, efforts)
        return
    features = job.problem.features
    loop.require_handled(job.problem, BY_RICCATI, BY_LATTICE, BY_NETWORKS)
    if features <= BY_RICCATI and soundness.is_linear_quadratic(game):
        yield from _closed_forms(job, game, guess, earlier)
    ways: list[Iterator[Solved]] = []
    if features <= BY_LATTICE and soundness.fits_a_grid(game):
        ways.append(_lattices(job, game, efforts, guess, earlier))
    if features <= BY_NETWORKS and not (ways and game.features & ON_A_GRID):
        ways.append(_networks(job, game, efforts, earlier))
    # A lattice of three axes is coarse, and gains little by more effort. It is slow to search for several controls.
    if len(game.space.smooth) > 2 and len(ways) > 1:
        lattices, networks = ways
        first = [] if any(len(player.controls) > 1 for player in game.players) else [islice(lattices, 1)]
        ways = [*first, networks, lattices]
    for way in ways:
        yield from way


def of_family(job: Job, effort: int, earlier: Answer | None) -> Solved:
    """Each node gets the first answer there is. Only the polynomial through them is judged."""
    problem: Any = job.problem
    ranges, each = problem.ranges, []
    count = len(ranges.names)
    nodes = ranges.middle + _fekete(count, DEGREES[count][effort - 1]) * (ranges.high - ranges.low) / 2
    for at, node in enumerate(nodes):
        own = job.on(fixed := problem.at(ranges.named(node)))
        own.prefix = f"node-{effort}-{at}-"
        if (most := job.settings.max_minutes) is not None:
            kept = job.seconds_left() / 60 * (1 - 1 / (len(nodes) - at))  # for the later nodes
            own.settings = replace(job.settings, max_minutes=most - kept)
        job.display.say(
            f"Solving at {', '.join(f'{name} = {value:.4g}' for name, value in ranges.named(node).items())}"
        )
        each.append(next(of_game(own, fixed.game, (effort - 1,), lambda: None, earlier)))
    members: Any = [own.answer for own in each]
    return each[0]._replace(answer=FamilyAnswer(problem.game, members, nodes, np.array([ranges.low, ranges.high])))


def _calibrated(job: Job, game: Game, efforts: tuple[int, ...]) -> Iterator[Solved]:
    """The search is on the roughest answers, and only its last steps are at each effort."""

    def solve(own: Job, pinned: Game, effort: int, earlier: Answer | None) -> Any:
        return next(of_game(own, pinned, (effort,), lambda: None, earlier)).answer

    search = Calibration(job, game, solve)
    rough = search.settled(0, ROUGHLY)
    for effort in efforts:
        answer = search.settled(effort, ROUGHLY if rough.kind == "network" else CLOSELY)
        yield Solved(answer, PLANNERS[answer.kind])


def _closed_forms(job: Job, game: Game, guess: Callable[[], Guess | None], earlier: Answer | None) -> Iterator[Solved]:
    for attempt in range(RICCATI_TRIES):
        if attempt and not job.agreed(guess()):
            return
        start = guess() or (partial(earlier.first_guess, game) if earlier and not game.guess else None)
        if answer := riccati.solved(game, start):
            if not (start or _is_linear(game)):
                (answer,), others = equilibria.chosen(game, InClosedForm(answer), lambda: False)
                answer = Answer(game, answer.kind, answer.arrays | others)
            yield Solved(answer, "riccati")
        elif not (attempt or soundness.fits_a_grid(game)) and game.features & ON_A_GRID:
            raise SolverError(
                "Riccati's equations have no solution: the crowd never settles, a market cannot clear within its "
                "range, or the cost has no floor. Check the signs of the costs, and the prices' ranges."
            )


def _is_linear(game: Game) -> bool:
    """Say whether the levels too enter a linear-quadratic game linearly, so that it has but one equilibrium."""
    lines = [formula for own in game.players for formula in (*own.drift, *own.shocks)]
    lines += [formula for own in game.statistics for formula in own.formulas]
    return degree(game.formulas, "x", "u", "level") <= 2 and degree(lines, "x", "u", "level") <= 1


def _lattices(
    job: Job, game: Game, efforts: tuple[int, ...], guess: Callable[[], Guess | None], earlier: Answer | None
) -> Iterator[Solved]:
    def say(chain: Chain) -> None:
        times = "" if game.long_run else f" and {len(chain.lattice.times)} times"
        job.display.say(f"On {' × '.join(map(str, chain.lattice.shape))} nodes{times} ({job.seconds:.0f} s)")

    def solved(effort: int, late: Callable[[], bool]) -> Arrays:
        rng, start = job.rng(f"lattice {effort}"), guess()
        warm = None if start or not earlier else WarmStart(earlier)
        return refinement.tables(refinement.solved(game, effort, rng, say, late, start, warm))

    for effort in efforts:
        yield Solved(Answer(game, "table", job.by_chief(f"lattice {effort}", partial(solved, effort), 0.6)), "lattice")


def _networks(job: Job, game: Game, efforts: tuple[int, ...], earlier: Answer | None) -> Iterator[Solved]:
    for effort in (max(own, 1) for own in efforts):
        iteration = PolicyIteration(job, game, effort, earlier)
        earlier, stop_reason = iteration.solved(share=0.6)
        yield Solved(earlier, "networks", stop_reason, iteration.rig)


def _fekete(count: int, degree: int) -> Array:
    """Return points of [−1, 1]^count through which a polynomial of this degree is well conditioned."""
    line = np.cos(np.linspace(0, np.pi, 4 * degree + 1))
    candidates = np.stack(np.meshgrid(*[line] * count), -1).reshape(-1, count)
    basis = np.linalg.qr(strategy.monomials(candidates, strategy.powers(count, math.comb(count + degree, count))))[0]
    return candidates[np.sort(qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])]
