"""Assess a grid's own flow by agents who follow it, and who pay for the density that they make, not the served one."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array, tf
from mfgtf.core.evidence import optimum
from mfgtf.core.finding import Finding
from mfgtf.models.policies.answer import Answer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.simulator import Simulator
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, Node, variable, variables
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.problem import Problem

AGENTS, DRAWS, STEPS, SLICES = 8192, 8, 384, 49
APART = 1e-4  # of a cell: how far the neighbours start, by which a quiet agent's density is measured
BLUR, PRIOR = 2.0, 2.0  # cells over which noisy agents are counted; and how many more are taken to be as served
STRAY = 0.05  # agents within that blur: the least that a noisy agent's density counts as
SOURCE = "a solution on a grid"


def assess(problem: Problem, answer: Answer, seed: int, agents: int | None = None, steps: int | None = None) -> Finding:
    """The answer's arrays hold the `optimum` with its error, and what is at `stake`."""
    count, steps = -(-(agents or AGENTS) // DRAWS), steps or STEPS
    rng, game = np.random.default_rng([seed, 5]), answer.game
    starts = np.concatenate([game.starts(0, count, rng) for _ in range(DRAWS)])
    if game.uses("density") and not problem.diffusion:
        starts = np.concatenate([starts, *(starts + own for own in np.diag(APART * _gaps(answer)))])
    simulator = Simulator(game, partial(answer.strategy, "float64"), 1, len(starts), "float64", held=True)
    simulator.warm_up()
    with ThreadPoolExecutor(2) as threads:
        walks = threads.map(lambda own: _paid(answer, simulator, starts, own, count * DRAWS, seed), (steps, steps // 2))
        paid, rough = (own.reshape(3, DRAWS, -1).mean(2) for own in walks)
    figures = optimum.costs(paid.mean(1)) | {"agents": count * DRAWS, "steps": steps}
    figures["standard_error"] = float(paid.sum(0).std(ddof=1) / np.sqrt(DRAWS))
    figures["time_step_error"] = float(abs(rough.sum(0).mean() - figures["objective"]) / 3)
    least, error = answer.arrays["optimum"].tolist()
    return optimum.held_against(figures | {"stake": float(answer.arrays["stake"])}, least, error, SOURCE)


def _paid(answer: Answer, simulator: Simulator, starts: Array, steps: int, count: int, seed: int) -> Array:
    """Return the three parts of the objective for the first `count` agents. Any others are their neighbours."""
    game, paid, places = answer.game, np.zeros((3, count)), []
    times = np.linspace(0, game.horizon, steps + 1)
    kept = spaced(times, SLICES)
    for at, (state, step) in enumerate(simulator.walk(starts.T, times, np.random.default_rng([seed, 6]), paired=False)):
        paid[:2] += step.costs[:2, :count]
        paid[0] -= step.control_variate[0, :count]
        if at in kept:
            places.append(state)
    paid[2] = step.counted_terminal[0, :count]
    return paid + _crowding(answer, times[kept], np.array(places), count) if game.uses("density") else paid


def _crowding(answer: Answer, times: Array, places: Array, count: int) -> Array:
    """Return what the agents' own density adds to those parts, from their `places [T, d, N]` at some times."""
    game, (x, *neighbours) = answer.game, np.split(places, places.shape[2] // count, 2)
    served = np.array([_served(answer, *pair) for pair in zip(x, times, strict=True)])
    if neighbours:
        volumes = np.abs(np.linalg.det(np.transpose(np.array(neighbours) - x, (1, 3, 0, 2))))
        estimates = [np.exp(game.players[0].initial.log_density_at(x[0].T)) * volumes[0] / (volumes + 1e-300)]
    else:
        estimates = list(np.stack([_counted(answer, *own) for own in zip(x, times, served, strict=True)], 1))
    known = dict(zip(variables("x", game.dim), x.swapaxes(0, 1), strict=True)) | {TIME: times[:, None]}
    known |= dict.fromkeys(variables("pair", len(game.pairs)), 0.0)

    def more(cost: Node) -> Array:
        paid = [
            arrays.stacked([cost], known | {variable("density"): own}, served.shape)[0] for own in (served, *estimates)
        ]
        return np.mean(paid[1:], 0) - paid[0]

    _, running, terminal = game.players[0].counted
    return np.array([0 * served[0], np.trapezoid(more(running), times, axis=0), more(terminal)[-1]])


def _gaps(answer: Answer) -> Array:
    return np.array([np.diff(answer.arrays[f"axis{axis}"])[0] for axis in range(answer.game.dim)])


def _served(answer: Answer, x: Array, time: float) -> Array:
    ask = Ask(tf.constant(x), tf.constant(np.full((1, x.shape[1]), time)))
    return np.exp(np.maximum(answer.strategy("float64").log_density(0, ask).numpy()[0], -80))


def _counted(answer: Answer, x: Array, time: float, served: Array) -> Array:
    """Return `[2, N]`: the `served` density, corrected by a count of each agent's own half of them, and of the other.

    Chance raises a cost by the first as much as it lowers it by the second.
    """
    axes = [answer.arrays[f"axis{axis}"] for axis in range(len(x))]
    gaps, shape = _gaps(answer), tuple(map(len, axes))
    cells = np.round((x.T - [own[0] for own in axes]) / gaps).astype(int).clip(0, np.array(shape) - 1)
    nodes = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(x), -1)
    cells, blur = np.ravel_multi_index(tuple(cells.T), shape), BLUR * gaps.max() / gaps
    prior, halves = PRIOR / np.prod(2 * np.sqrt(np.pi) * blur), np.arange(len(cells)) // (len(cells) // 2)

    def counted(amounts: Array) -> Array:
        return ndimage.gaussian_filter(amounts.reshape(shape), blur).ravel() + prior

    foreseen = counted(_served(answer, nodes, time) * gaps.prod() * len(cells) / 2)
    ratios = np.array([counted(1.0 * np.bincount(cells[halves == own], None, nodes.shape[1])) for own in (0, 1)])
    corrected = served * np.array([ratios[halves, cells], ratios[1 - halves, cells]]) / foreseen[cells]
    return np.maximum(corrected, STRAY * prior / PRIOR / gaps.prod() / len(cells))
