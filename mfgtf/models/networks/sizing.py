"""The scales of the networks' inputs and outputs, which are those of the crowd that they steer."""

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.core.job import Arrays
from mfgtf.models.networks.packing import Packing
from mfgtf.models.networks.training_crowd import Walk
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.network import input_count
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, summands, variables
from mfgtf.problem.model.game import Game

RESCALED = 2.5  # times a scale: a change for which training starts again
ACTOR_REACH = 10.0  # spreads
FAR_CONSTANT = 5  # spreads of the terminal cost, by which it may lie off its own constant and still count from that


def first(game: Game, index: int, rng: np.random.Generator) -> Arrays:
    """Return the scales of a population that spreads by its noise alone."""
    starts, inputs = game.starts(index, 1024, rng).T, input_count(game)
    noise = np.where(game.geometric, 0, game.variances(index) * min(game.duration, game.scales.time * 4))
    noise[list(game.space.states)] = game.scales.lengths[list(game.space.states)] ** 2
    spread = np.sqrt(read(game, starts).var(1) + noise) + 1e-6 * np.where(game.geometric, 1, game.scales.lengths)
    found = {"center": np.zeros((inputs, 1)), "spread": np.append(spread, np.ones(game.width))[:inputs, None]}
    found |= {"costs": np.ones((4, 1)), "pivot": np.zeros((1, 1)), "mean_square": np.full((1, 1), 0.5)}
    found["actor_reach"] = np.full((1, 1), ACTOR_REACH)
    found["control_units"] = game.scales.controls[index][:, None]
    return found | (
        {"geometric": np.resize(np.r_[game.geometric, np.zeros(game.width)], (inputs, 1))}
        if game.geometric.any()
        else {}
    )


def measured(packing: Packing, walk: Walk) -> Arrays:
    """Return the scales of a crowd, but none narrower than those so far."""
    game, steps, found = packing.game, walk.steps, dict[str, Array]()
    made = np.nan_to_num(steps.levels)
    for index, own in enumerate(np.split(walk.places.astype(float), len(game.players), 1)):
        seen = np.concatenate([read(game, own), made[:, game.seen]], 1)
        least = np.append(packing.arrays[f"{index}.spread"][: game.dim, 0], 0.1 * steps.spreads[0, game.seen].mean(1))
        spread = np.maximum(seen.std((0, 2)), least) + 1e-12 * game.scales.lengths.min()
        along = np.nan_to_num(_terminal(packing, index, own) if game.flows else steps.ends[:, 3 * index + 1])
        running = np.nan_to_num(steps.costs[:, 3 * index + 2]).sum(0)
        size = np.subtract(*np.quantile(running + along[-1], [0.84, 0.16])) / 2 + abs(np.median(running))
        slope = _steepness(packing, index, walk.times, np.concatenate([own, made], 1), spread)
        size, (low, high) = max(size, slope) or 1.0, np.quantile(along, [0.05, 0.95])
        middle, width = (low + high) / 2, (high - low) / 3 or size
        costs = [slope if slope > 0.01 * size / game.dim else size / game.dim, size, middle, width]
        constant = summands(game.players[index].terminal)[0]
        sizes = {"center": seen.mean((0, 2)), "spread": spread, "costs": np.array(costs)}
        sizes["pivot"] = np.array([constant if abs(middle - constant) < FAR_CONSTANT * width else middle])
        found |= {f"{index}.{name}": value[:, None] for name, value in sizes.items()}
    return found


def outgrown(old: Arrays, new: Arrays) -> bool:
    ratios = [np.max(new[name] / old[name]) for name in new if name.endswith("spread")]
    ratios += [(new[name][0, 0] / old[name][0, 0]) ** sign for name in new if "costs" in name for sign in (1, -1)]
    return bool(max(ratios) > RESCALED)


def read(game: Game, x: Array) -> Array:
    """Return places `[..., d, N]` as the networks read them."""
    return np.where(game.geometric[:, None], np.log(np.maximum(x - game.floors[:, None], 1e-15)), x)


def _terminal(packing: Packing, index: int, x: Array) -> Array:
    """Return the terminal cost at `x [times, d, N]`, without the agents' weights."""
    game = packing.game
    known = dict(zip(variables("x", game.dim), x.swapaxes(0, 1), strict=True)) | {TIME: game.duration}
    known |= dict(zip(variables("level", game.width), packing.arrays["last_levels"], strict=True))
    return arrays.stacked([game.players[index].terminal], known, x[:, 0].shape)[0]


def _steepness(packing: Packing, index: int, times: Array, states: Array, spread: Array) -> float:
    """Return by how much Φ changes over one spread of one axis, at the steepest of some places over their levels."""
    game, policy = packing.game, packing.strategy(tf.constant(packing.packed())).policies[index]
    some = np.concatenate(states[:, :, :32], 1)
    rows = {"x": some[: game.dim], "level": some[game.dim :], "t": times.repeat(32)[None]}
    jet = Jet(policy, {kind: tf.constant(own, packing.dtype) for kind, own in rows.items()})  # type: ignore[arg-type]
    lengths = jet.lengths.numpy() * spread[:, None] / packing.arrays[f"{index}.spread"]
    slopes = np.nan_to_num(jet.gradient.numpy() * lengths)[: game.dim]
    return float(np.quantile(np.sqrt(np.mean(slopes**2, 0)), 0.95))
