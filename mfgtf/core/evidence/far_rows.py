"""What a map gets wrong about the few rows that lie far from the rest. Held-out rows are too few to show that."""

from collections.abc import Iterable

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.evidence.match import distances
from mfgtf.core.finding import Error
from mfgtf.problem.cloud import FAR, Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem

MOVED, MOST = 20_000, 1000  # rows of the source, and far rows of either side


def among(clouds: Iterable[Cloud]) -> bool:
    return any(cloud.beyond(cloud.points, FAR).any() for cloud in clouds)


def starts(source: Cloud) -> Cloud:
    """Return rows that stand for the source, with its far ones among them."""
    if len(source) <= MOVED:
        return source
    far, rng = source.beyond(source.points, FAR), np.random.default_rng(0)
    parts = [(source.take(rows).thinned(MOVED, rng), source.weights[rows].sum()) for rows in (far, ~far) if rows.any()]
    return Cloud(
        np.concatenate([own.points for own, _ in parts]), np.concatenate([own.weights * m for own, m in parts])
    )


def error(moved: Cloud, target: Cloud) -> float:
    """Return the mean squared distance that the far rows of both still lie from their places, over the variance.

    The target's are matched with the points that are `moved` as far. Any left over go to the nearest other.
    """
    import ot

    moved, rng = Cloud(np.nan_to_num(moved.points), moved.weights), np.random.default_rng(0)
    sides = [(cloud, target.beyond(cloud.points, FAR)) for cloud in (moved, target)]
    if any(far.all() for _, far in sides) or not any(far.any() for _, far in sides):
        return 0.0
    (came, brought), (wanted, needed) = (_some(cloud, far, rng) for cloud, far in sides)
    near, near_target = (cloud.take(~far).thinned(4 * MOST, rng).points for cloud, far in sides)
    costs = np.zeros((len(came) + 1, len(wanted) + 1))
    costs[:-1, :-1] = distances(came, wanted) ** 2 if len(wanted) else 0
    costs[:-1, -1], costs[-1, :-1] = distances(came, near_target).min(1) ** 2, distances(wanted, near).min(1) ** 2
    work = ot.emd2(np.append(brought, needed.sum()), np.append(needed, brought.sum()), costs)
    return float(work / np.trace(target.moments[1]))


def unmodelled(problem: Problem) -> Error:
    """Return the largest share of a cloud's variance that its fitted density lacks, since lone rows have none."""
    shares = [0.0]
    for member in problem.members.values():
        for crowd in (getattr(member.initial, "whole", member.initial), member.target):
            if isinstance(crowd, Points) and len((cloud := crowd.cloud).strays):
                lone = np.setdiff1d(cloud.strays, np.concatenate([[], *cloud.stray_groups]))
                shares.append(1 - np.trace(cloud.without(lone).moments[1]) / np.trace(cloud.moments[1]))
    return Error(
        f"A few rows lie alone, far from the rest, and hold {max(shares):.0%} of their cloud's variance",
        most=max(shares),
        remedy="No density can be fitted to them. Remove any that are mistakes, or take logarithms of a long tail.",
    )


def _some(cloud: Cloud, chosen: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return some of the chosen rows, with the mass of them all."""
    if not chosen.any():
        return np.zeros((0, cloud.dim)), np.zeros(0)
    own = cloud.take(chosen).thinned(MOST, rng)
    return own.points.astype(float), own.weights * cloud.weights[chosen].sum()
