"""Fresh agents who follow an answer in the stated game: what they pay, and the crowd that they make."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models import tabled_crowd
from mfgtf.models.policies.answer import AnyAnswer, FamilyAnswer
from mfgtf.models.policies.interface import Strategy
from mfgtf.models.simulator import Simulator
from mfgtf.models.step import Step
from mfgtf.problem.formulas.nodes import TIME, variables
from mfgtf.problem.model import lawful
from mfgtf.problem.model.clock import GRADING, spaced
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.long_run import OnNodes

AGENTS, FEW_AGENTS, MANY_AXES = 8192, 2048, 32
WORLD = 256  # agents, under common noise
HALVES = 2  # of the agents are crowds of their own, each on a thread
MOST_STEPS, STEPS_A_RELAXATION = 2048, 32  # or more, if the clock or the pace needs them
MANY_RELAXATIONS, FEWEST_AGENTS = 64, 1024  # over a longer horizon, each agent is a sample of many
MANY_JUMPS = 24  # likewise. Each needs several steps.
SLICES = 33
BATCHES = 16  # of each half, whose means give a statistic's standard error
SETTLED = 0.004  # of the costs' spread: a change that ends the doubling of the steps


class Surprise(NamedTuple):
    """By how much each population pays more than the answer's Φ foretells, with the standard error of that."""

    mean: Array
    error: Array


@dataclass(frozen=True)
class Slices:
    """Agents who were simulated at `times`, so many in each `world`. `states [SLICES, P·d, N]` are those `shown`."""

    times: Array
    shown: Array
    states: Array
    world: int


@dataclass(frozen=True)
class Sample(Slices):
    """`P` counts the populations, and `K` the statistics.

    Attributes:
        parts: `[P, 3]`: the transport, running and terminal costs, with the control variate off the last one.
        errors: `[P]`: the standard errors of their sums, and `step_errors` what halving the steps last changed.
        levels, spreads: `[times, K]`, as in a `Step`, over all worlds.
        level_errors: `[times, K]`: the standard errors of those `levels`.
        deviations: `[times, K]`: the agents' mean distance from them.
        size: what the costs vary by among the agents, summed over time.
        misses: `[times, K]`: under common noise, those of the levels that read a control, once the judge has them.
    """

    parts: Array
    errors: Array
    surprise: Surprise
    step_errors: Array
    levels: Array
    spreads: Array
    level_errors: Array
    deviations: Array
    size: float
    misses: Array | None = None

    @property
    def agents(self) -> int:
        return self.states.shape[2]

    @property
    def chance(self) -> float:
        """The share of its spread by which a mean over these agents may be off."""
        return 1.5 / math.sqrt(self.agents)


def float_type(game: Game, wanted: str) -> str:
    """Return float64 where float32 could not tell the agents apart."""
    starts = [game.starts(index, 256, np.random.default_rng(0)) for index in range(len(game.players))]
    far = any((np.abs(own.mean(0)) > 1000 * own.std(0)).any() for own in starts)
    return "float64" if far else wanted


def simulator_of(game: Game, strategy: Callable[..., Strategy], dtype: str, agents: int | None = None) -> Simulator:
    """Return one for half of the agents. In the long run they feel the served aggregates, whose tails they lack."""
    usual = AGENTS if game.dim <= MANY_AXES else FEW_AGENTS
    many = MANY_JUMPS if game.eventful else MANY_RELAXATIONS
    if game.relaxations > many and not game.common:
        usual = max(usual >> math.ceil(math.log2(game.relaxations / many)), FEWEST_AGENTS)
    half = math.ceil((agents or usual) / HALVES / 2) * 2
    world = min(WORLD, half) if game.common else half
    return Simulator(game, strategy, math.ceil(half / world), world, dtype, held=game.long_run, renewed=True)


def settled_crowd(answer: AnyAnswer, index: int, count: int, rng: np.random.Generator) -> Array:
    """Return agents `[count, d]` of a long run's crowd. For a family without tables it is that of the nearest node."""
    arrays, dim = answer.nearest.arrays, answer.game.dim
    if "crowd" in arrays:
        return np.resize(arrays["crowd"][index * dim : (index + 1) * dim].T, (count, dim)).astype(float)
    if f"{index}.means" in arrays:
        shares, means = arrays[f"{index}.shares"][0], arrays[f"{index}.means"][0].reshape(-1, dim)
        roots = np.linalg.inv(arrays[f"{index}.whiteners"][0].reshape(-1, dim, dim))
        picks = rng.choice(len(shares), count, p=shares)
        return means[picks] + np.einsum("nij,nj->ni", roots[picks], rng.standard_normal((count, dim)))
    if isinstance(answer, FamilyAnswer):
        return rng.permutation(tabled_crowd.drawn(answer, index, np.zeros(1), count, rng)[0])
    return OnNodes.of(answer.game.space, arrays, index).sample(count, rng)


def settled(answer: AnyAnswer, simulator: Simulator, rng: np.random.Generator) -> Array:
    """Return the state of a long run's crowds."""
    game, levels, everyone = answer.game, answer.levels(np.zeros(1))[0], range(len(answer.game.players))
    crowds = [settled_crowd(answer, index, simulator.count, rng).T for index in everyone]
    return simulator.state_of(crowds, [levels[game.flows[at].mass] if at in game.flows else 1.0 for at in everyone])


def taken(answer: AnyAnswer, simulator: Simulator, seed: list[int], steps: int | None = None) -> Sample:
    """Without `steps`, double them until the costs settle. A long run's crowd is followed for its duration."""
    game = answer.game
    most = steps or int(max(MOST_STEPS, 8 * game.clock.steps, STEPS_A_RELAXATION * game.relaxations))
    fewest = max(game.clock.steps * (1 if game.clock.events or game.eventful else 2), int(game.relaxations))
    count = max(steps // 2, 1) if steps else fewest
    coarse = before = _once(answer, simulator, seed, count, None)
    while True:
        plain = _once(answer, simulator, seed, count := min(2 * count, most) if steps is None else most, coarse)
        fine = _extrapolated(plain, coarse, before) if game.eventful else plain
        costs_settled = (fine.step_errors <= SETTLED * fine.size + 2 * fine.surprise.error).all()
        if count >= most or (costs_settled and not (game.eventful and _levels_move(plain, coarse))):
            break
        coarse, before = plain, fine
    if not np.isfinite(fine.parts).all():
        raise SolverError(
            "Some agents who follow the answer go where a formula is not finite. Give bounds that keep them away."
        )
    return fine


def with_more_agents(answer: AnyAnswer, simulator: Simulator, seed: list[int], crowd: Sample, count: int) -> Sample:
    """Return the sample with its levels taken over so many times its agents."""
    each = [crowd, *(_once(answer, simulator, [*seed, at], len(crowd.times) - 1, crowd) for at in range(1, count))]
    return replace(crowd, levels=np.mean([own.levels for own in each], 0), level_errors=crowd.level_errors / count**0.5)


def _levels_move(fine: Sample, coarse: Sample) -> bool:
    changes = [np.interp(coarse.times, fine.times, a) - b for a, b in zip(fine.levels.T, coarse.levels.T, strict=True)]
    sizes = (2 * SETTLED + fine.chance) * np.sqrt(np.mean(fine.spreads**2, 0))
    return any(np.sqrt(np.mean(change**2)) > size for change, size in zip(changes, sizes, strict=True))


def _extrapolated(fine: Sample, coarse: Sample, before: Sample) -> Sample:
    """Jumps and exits leave an error of the first order, which Richardson's rule takes out of the costs.

    What is left is the change from the estimate `before`.
    """
    share = 1 / max((len(fine.times) - 1) / (len(coarse.times) - 1) - 1, 0.5)
    shift = share * (fine.surprise.mean - coarse.surprise.mean)
    error = np.hypot((1 + share) * fine.surprise.error, share * coarse.surprise.error)
    return replace(
        fine,
        parts=fine.parts + np.outer(share * (fine.parts - coarse.parts).sum(1), [0, 1, 0]),
        errors=np.hypot(fine.errors, error),
        surprise=Surprise(fine.surprise.mean + shift, error),
        step_errors=np.nan_to_num(np.abs(fine.surprise.mean + shift - before.surprise.mean), nan=np.inf),
    )


def _once(answer: AnyAnswer, simulator: Simulator, seed: list[int], steps: int, coarse: Sample | None) -> Sample:
    game, people = simulator.game, len(simulator.game.players)
    times = game.clock.times(steps, GRADING if game.clock.plain and not game.long_run else 0.0)
    kept, pairs = spaced(times, SLICES), simulator.count // 2
    levels = answer.levels(times) if game.eventful else times
    firsts = np.unique(np.linspace(0, pairs, BATCHES, endpoint=False).astype(int))

    @np.errstate(all="ignore")
    def half(number: int) -> list[Array]:
        rng = np.random.default_rng([*seed, number])
        state = simulator.starts(rng)
        if game.at_rest:
            state = settled(answer, simulator, rng)
        costs, control_variate, varied, crowd, slices = 0.0, 0.0, 0.0, [], []
        for at, (here, step) in enumerate(simulator.walk(state, times, rng)):
            if not at:
                foreseen, entered = step.cost_to_go.astype(float), np.zeros(step.cost_to_go.shape)
            if game.flows:
                foreseen, entered = foreseen + step.entered, entered + step.entered
            costs = costs + step.costs.astype(float)
            control_variate = control_variate + step.control_variate.astype(float)
            varied += np.abs((paid := step.minimised) - paid.mean(1, keepdims=True))
            batches = np.add.reduceat(step.deviations[:, :pairs] + step.deviations[:, pairs:], firsts, 1)
            error = np.linalg.norm(batches, axis=1) / simulator.count  # an agent and its mirror share a batch
            crowd.append(
                [step.levels.mean(1), step.spreads.mean(1), error / np.sqrt(HALVES), np.abs(step.deviations).mean(1)]
            )
            if at in kept:
                slices.append(here)
                if game.eventful and not (coarse or number):
                    _require_lawful(game, here, step, times[at], levels[at])
        last = np.exp(-game.discount * game.duration) * (step.cost_to_go if game.long_run else step.counted_terminal)
        parts = np.stack([costs[::3], costs[1::3], last], 1)  # type: ignore[index]
        return [parts, control_variate, varied, foreseen, entered, np.array(slices), np.array(crowd)[..., None]]  # type: ignore[list-item]

    with np.errstate(all="ignore"):
        simulator.warm_up()
        with ThreadPoolExecutor(HALVES) as threads:
            parts, control_variate, varied, foreseen, entered, slices, crowd = map(
                partial(np.concatenate, axis=-1), zip(*threads.map(half, range(HALVES)), strict=True)
            )
        varied += np.abs(parts[:, 2] - parts[:, 2].mean(1, keepdims=True)) + np.abs(parts[:, 0])
        size = float(varied.mean(1).max())
        if game.averaged:  # and Φ foretells only how the agents differ
            parts[:, 1] += parts[:, 2] - foreseen - control_variate
            parts[:, 2], foreseen = 0, 0 * foreseen
            parts, size = parts / game.duration, size / game.duration
        elif game.long_run:  # the crowd stays as it is, so each later stretch costs the same but for the discount
            faded = 1.0 if game.passing else -np.expm1(-game.discount * game.duration)
            surprises, parts = parts.sum(1) - control_variate - foreseen, parts * [[1], [1], [0]] / faded
            foreseen += entered / faded - entered
            parts[:, 1] += foreseen + surprises / faded - parts.sum(1)
        else:
            has_terminal = any(player.counted[2].reads for player in game.players)
            parts[:, 2 if has_terminal else 1] -= control_variate
        groups = (parts.sum(1) - foreseen).reshape(people, -1, simulator.agents if game.common else 1).mean(2)
        surprise = Surprise(groups.mean(1), groups.std(1) / np.sqrt(groups.shape[1]))
        errors = np.hypot(surprise.error, foreseen.std(1) / parts.shape[2] ** 0.75)
        means = parts.mean(2)
        change = np.nan_to_num(np.abs(surprise.mean - coarse.surprise.mean), nan=np.inf) if coarse else errors
    statistics = crowd.mean(-1).swapaxes(0, 1)
    return Sample(times, times[kept], slices, simulator.agents, means, errors, surprise, change, *statistics, size)  # type: ignore[call-arg]


def _require_lawful(game: Game, state: Array, step: Step, time: float, levels: Array) -> None:
    controls = np.split(step.control, np.cumsum([len(own.controls) for own in game.players]))
    for index, x in enumerate(np.split(state, np.cumsum(game.state_rows))[: len(game.players)]):
        rows = np.vstack([x, controls[index]]).astype(float)
        rows = rows[:, np.isfinite(rows).all(0) & (step.present[index] > 0 if game.flows else True)]
        names = [*variables("x", game.dim), *variables("u", len(controls[index])), *variables("level", game.width)]
        known = dict(zip(names, [*rows, *levels], strict=True)) | {TIME: time}
        if rows.size:
            lawful.require_at(game, index, known, ("density", "pair"))
