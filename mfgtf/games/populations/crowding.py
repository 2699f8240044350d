"""What populations truly pay for congestion, by the densities that agents carry. Training feels those blurred."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.games.populations import couplings
from mfgtf.games.populations.play import Play
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.terms import Congestion

AGENTS = 2048
EMPTY = 6  # a place is empty if the ball that reaches its nearest agent should hold so many


class Paid(NamedTuple):
    """For each population, as in `play.Scores`."""

    running: Array
    terminal: Array
    cost: Array


def paid(play: Play, seed: int, values: Array | None) -> Paid:
    """`values` are a family's parameters."""
    nodes, horizon, found = play.nodes[1:], play.problem.horizon, np.zeros((3, len(play.names)))
    times = horizon * np.r_[0, (nodes[1:] + nodes[:-1]) / 2, 1]
    crowds = [_carried(own, times, values, np.random.default_rng([seed, 7, at])) for at, own in enumerate(play.models)]
    lengths = [np.r_[0, horizon * np.diff(nodes), 0], 1.0 * (times == horizon)]
    for index, (member, (places, level)) in enumerate(zip(play.members, crowds, strict=True)):
        for role, terms in enumerate((member.running, member.terminal)):
            for term in (term for term in terms if isinstance(term.stated, Congestion)):
                felt = np.flatnonzero(lengths[role])
                density = np.zeros(level[felt].shape)
                for other in [play.names.index(name) for name in term.of] or [index]:
                    others, levels = (part[felt] for part in crowds[other])
                    there = (
                        np.exp(level[felt]) if other == index else _densities(places[felt], others, levels, play.dim)
                    )
                    density += play.masses[other] * there
                rates = np.asarray(term.factor(tf.constant(places[felt]))) * density**term.stated.power  # type: ignore[attr-defined]
                whole = (term.weight or 0) * lengths[role][felt] @ rates.mean(1)
                found[role, index] += whole * (
                    1 if play.problem.kind == "control" else couplings.share_of_potential(term)
                )
                found[2, index] += whole
    return Paid(*found)


def _carried(model: SolutionModel, times: Array, values: Array | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return agents at each time, `[times, N, d]`, and the log-density at each."""
    starts = model.problem.initial.sample(AGENTS, rng, "sobol")
    if values is not None:
        starts[:, -len(values) :] = values
    walked = model.walker().paths(starts, times, 2 * model.potential.least_steps, "log_det")
    first = model.problem.initial.log_density_at(starts)
    return np.nan_to_num(walked.position), np.minimum(first - np.nan_to_num(walked.value).cumsum(0), 300)


def _densities(places: Array, crowds: Array, levels: Array, dim: int) -> Array:
    """Return at each time a crowd's density at some places, which is that of its nearest agent."""
    ball, found = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1), []
    for own, crowd, level in zip(places[..., :dim], crowds[..., :dim], levels, strict=True):
        spread = crowd.std(0) + 1e-300
        distance, nearest = KDTree(crowd / spread).query(own / spread)
        density = np.exp(level[nearest])
        found.append(density * (density * len(crowd) * ball * distance**dim * spread.prod() < EMPTY))
    return np.array(found)
