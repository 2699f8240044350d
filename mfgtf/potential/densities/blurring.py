"""Fill a `BlurredDensity`, for a crowd that is squeezed into sheets too thin for any density to show."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc

from mfgtf.backend import Array
from mfgtf.potential.densities.blurred_density import TIMES, BlurredDensity
from mfgtf.potential.flow.walker import Walked
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.cloud import Cloud

MOST_LOST = 0.01  # the share of the crowd that an exact density may miss
NUMBERS = 4096  # of the bumps' places at each time
DRAWN = 1 << 14  # agents, among whom those who merge are sought
LEAST_WIDTH = 0.01  # of a typical way's length
NEIGHBOURS = 8  # a bump reaches about so many others
PROBES = 32  # points of a bump, which show how much of it is on the floor
MOST_LEAK = 0.01  # of the crowd: what bumps may put on the far side of a wall


def blur(model: SolutionModel, lost: float) -> float | None:
    """Give the model a blurred density if its exact one has `lost` some of the crowd. Return the blur's greatest width.

    That is a standard deviation, in the user's units.
    """
    system, potential, rng = model.system, model.potential, np.random.default_rng(6)
    units, axes, held = system.units, potential.curved_axes, int((~system.moves).sum())
    starts = system.initial.sample(DRAWN * 2 // max(system.dim, 2), rng, "sobol")
    count, mass = int(np.clip(NUMBERS // axes, 128, NUMBERS // 2)), 1.0
    since = np.zeros(len(starts))
    if potential.merges:
        since = potential.merging_times(starts)
        starts, since, mass = starts[since < 1], since[since < 1], float(np.mean(since < 1))
        if mass <= MOST_LOST / 10:
            return None
        picked = Cloud.of(np.c_[starts[:, :axes], since]).stratified(count // 2, 0.5)
        starts, since = starts[picked], since[picked]
    elif lost <= MOST_LOST:
        return None
    times = _paced(model, starts[:count])
    walked = _followed(model, starts[:count], times, "ledger" if potential.growth else "")
    finite = np.isfinite(walked.position).all((0, 2))
    paths = units.points(walked.position[:, finite])
    grown = walked.value[:, finite, 1].cumsum(0) if potential.growth else 0.0
    places, widths = paths[:, :, :axes], _widths(paths[:, :, :axes], potential.merges)
    on_floor = np.ones(places.shape[:2])
    if model.problem.domain:
        widths, on_floor = _confined(model, paths, widths)
    volumes = np.log(np.sqrt(2 * np.pi) * widths[:, : axes - held]).sum(1, keepdims=True)
    # The signatures add every axis's share of the change of units, and a parameter's axis has none.
    volumes += np.log(np.linalg.norm(units.basis[~system.moves], axis=1)).sum()
    layer = BlurredDensity(system.dim, axes, held, paths.shape[1], potential.merges)
    center, spread = _gaussian_axes(model, axes, times)
    layer.assign(
        {
            "places": places.swapaxes(1, 2),
            "heights": np.log(mass / paths.shape[1] / on_floor) + grown - volumes,
            "times": times,
            "since": since[:count][finite],
            "center": np.c_[np.zeros_like(widths), center],
            "widths": np.c_[widths, spread],
        }
    )
    model.quick = layer
    return max(float(np.linalg.norm((units.inverse[:, :axes] * own)[:, : axes - held], 2)) for own in widths)


def _followed(model: SolutionModel, starts: Array, times: Array, reading: str = "") -> Walked:
    """Carry agents in solver units through uneven times, with as many steps on each leg as its length calls for."""
    units, steps = model.system.units, 3 + np.ceil(np.diff(times) * max(TIMES, 2 * model.potential.least_steps))
    walker = model.walker()
    return walker.paths(units.user_points(starts), units.origin + units.time * times, steps.astype(int), reading)


def _paced(model: SolutionModel, starts: Array) -> Array:
    """Return times that are close together where the crowd moves fast, and nowhere over four times the mean apart."""
    units, ends = model.system.units, np.geomspace(1e-4, 1 / 32, 12)[:-1]
    trial = np.unique(np.r_[np.linspace(0, 1, 33), ends, 1 - ends])
    paths = _followed(model, starts[:: -(-len(starts) // 256)], trial).position
    gone = np.append(0, np.nanmean(np.linalg.norm(np.diff(units.points(paths), axis=0), axis=2), 1).cumsum())
    pace = trial + 3 * gone / (gone[-1] + 1e-30)
    return np.interp(np.linspace(0, pace[-1], TIMES), pace, trial)


def _widths(places: Array, on_lines: bool) -> Array:
    """Return a width for each time and axis: enough to reach the neighbours, and never less than a grid could show."""
    count, axes = places.shape[1:]
    way = np.sqrt(np.mean(np.linalg.norm(np.diff(places, axis=0), axis=2).sum(0) ** 2))
    least = LEAST_WIDTH * max(way, np.linalg.norm(places[0].std(0)))
    if on_lines:
        return np.full((len(places), axes), least)
    spreads, shares = places.std(1) + 1e-3 * least, []
    for crowd in places / spreads[:, None]:
        reach = np.median(np.partition(cdist(crowd[:64], crowd), NEIGHBOURS, 1)[:, NEIGHBOURS])
        shares.append(min(reach, count ** (-1 / (axes + 4))))  # Scott's rule is the most that a Gaussian needs
    return np.maximum(np.array(shares)[:, None] * spreads, least)


def _confined(model: SolutionModel, paths: Array, widths: Array) -> tuple[Array, Array]:
    """Return widths that keep the bumps on their own side of the walls, and the share of each that is on the floor."""
    units, domain, axes = model.system.units, model.problem.domain, widths.shape[1]
    assert domain
    normal = ndtri(qmc.Sobol(axes, seed=0).random(PROBES // 2))
    normal, spots = np.r_[normal, -normal], units.user_points(paths)[:, :, None, domain.axes]
    some = np.random.default_rng(0).integers(paths.shape[:2], size=(512, 2)).T
    for _ in range(6):
        steps = (widths[:, None] * normal) @ units.inverse[domain.axes, :axes].T
        probes = spots[tuple(some)] + steps[some[0]]
        lines = np.stack(np.broadcast_arrays(spots[tuple(some)], probes), 2)[domain.region.contains(probes)]
        seen = domain.region.contains(lines[:, 0])
        if np.sum(~domain.region.covers(lines[seen])) <= MOST_LEAK * len(lines):
            break
        widths = widths * 0.75
    # Each bump has probes of its own, so that their errors cancel along a wall.
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, (*paths.shape[:2], 1))
    even = np.sqrt(-2 * np.log((np.arange(PROBES) + 0.5) / PROBES)), turns + 2.399963 * np.arange(PROBES)
    plane = widths[:, None] * units.inverse[domain.axes, :axes]
    roots = np.linalg.cholesky(plane @ plane.swapaxes(1, 2))
    steps = np.einsum("tij,jtkp->tkpi", roots, even[0] * np.array([np.cos(even[1]), np.sin(even[1])]))
    return widths, np.maximum(domain.region.contains(spots + steps).mean(2), 2 / PROBES)


def _gaussian_axes(model: SolutionModel, axes: int, times: Array) -> tuple[Array, Array]:
    """Return the mean and the spread along the other axes, on which the flow is affine, at each time."""
    system, units = model.system, model.system.units
    if axes == system.dim:
        return np.zeros((2, TIMES, 0))  # type: ignore[return-value]
    mean, cov = system.initial.moments()
    pair = np.tile(system.initial.sample(1, np.random.default_rng(0)), (2, 1))
    pair[:, axes:] = mean[axes:] + np.outer([0, 1], np.sqrt(np.diag(cov))[axes:])
    moved = units.points(_followed(model, pair, times).position)
    return moved[:, 0, axes:], np.abs(moved[:, 1, axes:] - moved[:, 0, axes:]) + 1e-12
