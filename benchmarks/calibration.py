"""Verdicts beside true errors, on runs that are finished, cut short, starved of capacity, or resumed.

Runs alternate between two halves, so that a threshold set on one can be checked on the other.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import mfgtf
from benchmarks import coupled, hard, suite, valleys
from benchmarks.hard import Trial, game, known_map
from benchmarks.timing import Row, in_own_process
from mfgtf.grid.refinement import solve_on_floor
from tests import problems, truth


def restated(problem: mfgtf.Problem, *more: Any, **options: Any) -> mfgtf.Problem:
    running = [*problem.running, *more]
    return mfgtf.Problem(
        problem.initial, running, problem.terminal, transport_weight=problem.transport_weight, **options
    )


def congested() -> mfgtf.Problem:
    return restated(mfgtf.crowd(), mfgtf.Congestion(5))


def priced(power: float, limit: float | None = None) -> Trial:
    """Each agent goes straight, at the best of many speeds."""
    motion: Any = {"transport_power": power, "max_speed": limit}
    problem = mfgtf.Problem(mfgtf.Gaussian([1, 0], 2), terminal=[mfgtf.Quadratic(2)], **motion)
    far = np.linalg.norm(problem.initial.sample(1 << 13, np.random.default_rng(0), "sobol"), axis=1)
    speeds = np.linspace(0, limit or far.max(), 2000)[:, None]
    return game(problem, float(np.min(speeds**power / power + (far - speeds) ** 2, 0).mean()))


def regulator(masses: int) -> Trial:
    problem = problems.chain(masses)
    gain, (mean, cov) = truth.matrix_riccati(problem)(0), problem.initial.moments()
    return game(problem, (mean @ gain @ mean + np.sum(gain * cov)) / 2)


def floor(entropy: float = 0.0) -> Trial:
    """A faint entropy leaves the optimum as it is, and makes the run solve on a mesh."""
    plan, goal = problems.building().domain.region.shape, np.array([7, 1.5])
    start = mfgtf.Uniform(low=[0.5, 0.5], high=[2, 1.5])
    problem = mfgtf.Problem(start, [mfgtf.Entropy(entropy)] * bool(entropy), [mfgtf.Quadratic(30, goal)], domain=plan)
    ways = truth.shortest_ways(plan, goal[None], start.sample(1024, np.random.default_rng(0), "sobol"))
    return game(problem, float(np.mean(ways**2) / 2 * 30 / 31))


def evacuation() -> Trial:
    problem = mfgtf.read_problem(problems.ROOT / "examples" / "evacuation.toml")
    return game(problem, solve_on_floor(problem, problem.steering.max_speed, 0.001).objective)


def course(*rows: int) -> Trial:
    """On a line, sorting gives the distance from each snapshot's truth. The error is that of the worst."""
    rng, times = np.random.default_rng(len(rows)), np.linspace(0, 1, len(rows))

    def draw(time: float, count: int) -> Any:
        x = rng.normal(size=(count, 1))
        return x + 2 * time + 1.5 * time * np.tanh(4 * x - 1)

    def error(solution: mfgtf.Solution) -> float:
        moved = solution.positions(draw(0, 8192), times)
        pairs = [(np.sort(own[:, 0]), np.sort(draw(time, 8192)[:, 0])) for own, time in zip(moved, times, strict=True)]
        return float(max(100 * np.mean((own - true) ** 2) / true.var() for own, true in pairs[1:]))

    return Trial(mfgtf.snapshots([draw(*pair) for pair in zip(times, rows, strict=True)], times), error)


def cut(*iterations: int, **more: Any) -> list[dict[str, Any]]:
    return [{"iterations": count} | more for count in iterations]


def few_rows(*sizes: tuple[int, int, float]) -> dict[str, Any]:
    return {"map-{}x{}-{}".format(*size): (partial(known_map, *size), FINISHED) for size in sizes}


def kin(name: str, trial: Callable[[float], Trial], *sizes: float) -> dict[str, Any]:
    """Each is cut short, which leaves the more error the greater its size. The middle one is also finished."""
    runs = {size: cut(0) + FINISHED * (size == sizes[len(sizes) // 2]) for size in sizes}
    return {f"{name}-{size}": (partial(trial, size), settings) for size, settings in runs.items()}


FINISHED: list[dict[str, Any]] = [{}]
UNSERVED = {"position_error": 0.0, "log_density_error": 0.0, "density": "exact", "trusted_error": None}
RESUMED = [{"first_minutes": 0.15}]
FAR_GATE = partial(hard.walk, hard.far_fence)
TRIALS: dict[str, tuple[Callable[[], Trial], list[dict[str, Any]]]] = {
    "ot-10": (lambda: game(mfgtf.ot(10), suite.OT), FINISHED + cut(0, 12, 16, 20, 25, 40) + cut(100, width=4)),
    "crowd": (lambda: game(mfgtf.crowd(), suite.CROWD), RESUMED + cut(0, 3, 5, 7, 9, 12) + cut(100, width=2)),
    "product-4": (lambda: game(*suite.ot_squared()), cut(25, 35, 50, 200)),
    "congested": (lambda: game(congested(), congested), cut(5, 8, 12, 100)),
    "noisy-ot": (lambda: game(restated(mfgtf.ot(), diffusion=0.1), 11.089), cut(12, 20, 150)),
    "far gate": (lambda: game(FAR_GATE(), FAR_GATE), FINISHED + cut(6)),
    "cubic": (partial(priced, 3), cut(0, 1, 2, 20)),
    "limited": (partial(priced, 2, 1.0), cut(0, 1, 20)),
    "springs-4": (partial(regulator, 2), FINISHED),
    "springs-20": (partial(regulator, 10), FINISHED),
    "window": (coupled.PROBLEMS["window"], cut(3, 20)),
    "dome": (coupled.PROBLEMS["dome"], cut(2)),
    "junction": (coupled.PROBLEMS["junction"], cut(6)),
    "floor": (floor, FINISHED),
    "meshed floor": (partial(floor, 1e-4), FINISHED),
    **few_rows((10, 1000, 0.3), (10, 1000, 0.15), (5, 600, 0.3), (20, 1500, 0.25), (30, 800, 0.1), (40, 700, 0.2)),
    "map-2": (partial(known_map, 2, 5000), FINISHED + cut(0, 1, 2)),
    "map-2, gentle": (partial(known_map, 2, 20_000, 0.3), cut(0, 1, 10)),
    "map-6": (partial(known_map, 6, 15_000), RESUMED + cut(1, 2, 4)),
    "map-8": (partial(known_map, 8, 50_000), cut(3, 6, 60)),
    "course": (partial(course, 4000, 4000, 4000), cut(1, 30)),
    "course, one thin": (partial(course, 1500, 12, 1500), cut(20)),
    "ot-2": (lambda: game(mfgtf.ot(), suite.OT), cut(*range(33, 42)) * 2),
    "evacuation": (evacuation, FINISHED),
    **kin("constant", partial(valleys.alone, constant=5000), 1, 1.6, 2, 2.3, 2.6, 3, 3.4, 3.8, 4.5),
    **kin("hamiltonian", partial(valleys.alone, dim=4, power=3), 1, 2, 2.5, 3, 3.5, 4, 5, 6, 8),
    **kin("pair", partial(valleys.pair, 0.5), 0.3, 0.45, 0.55, 0.65, 0.75, 0.85, 1, 1.1, 1.3),
    **kin("family", valleys.family, 1, 1.6, 2, 2.3, 2.6, 3, 3.4, 3.8, 4.5),
    "long": (partial(valleys.alone, 0.5, pull=1, horizon=40), cut(1, 2, 3, 4, 6, 8, 12, 16, 24) + FINISHED),
}


@mock.patch("mfgtf.potential.served.readiness.prepare", lambda *_: UNSERVED)  # it only takes time here
def runs(name: str, first: int) -> Row:
    warnings.simplefilter("ignore")
    (problem, error), rows = TRIALS[name][0](), []
    for index, settings in enumerate(TRIALS[name][1], first):
        with tempfile.TemporaryDirectory() as folder:
            if minutes := settings.get("first_minutes"):
                mfgtf.solve(problem, folder, seed=index, max_minutes=minutes)
            solution = (
                mfgtf.solve(problem, folder, seed=index) if minutes else mfgtf.solve(problem, seed=index, **settings)
            )
        report, how = solution.report, ", ".join(f"{key}={value}" for key, value in settings.items()) or "finished"
        found = {"error %": error(solution), "verdict": report["verdict"], "reason": report["verdict_reason"]}
        rows.append({"problem": name, "run": how, "half": "AB"[index % 2]} | found | {"s": report["seconds"]})
    return {"rows": rows}


def measure(options: Any) -> Iterator[Row]:
    firsts = np.cumsum([0, *(len(settings) for _, settings in TRIALS.values())])
    for name, first in zip(TRIALS, firsts.tolist(), strict=False):
        if not options.cases or {name, name.rstrip("-.0123456789")} & set(options.cases):
            yield from in_own_process(runs, name, first)["rows"]
