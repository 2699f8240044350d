"""Extend a game in one or two dimensions to its whole box: an agent there gets its best response to the crowd."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.grid.backward import costs_to_go, last_cost_in_the_tails
from mfgtf.grid.costs import LocalCost
from mfgtf.grid.mesh import Mesh
from mfgtf.potential.networks import clock
from mfgtf.potential.served.model import SolutionModel
from mfgtf.potential.served.outskirts import WARP, Outskirts
from mfgtf.problem.restating import restated
from mfgtf.serve.live import LiveModel

AGENTS = 2048
SLICES, BETWEEN = 21, 4  # times in the table, and steps of the sweep from each to the next
NODES, BEYOND = 100, 50  # along an axis: in the table, and past each side of it, where agents may still go
HALF_WIDTH = 0.62  # of the box, in the lengths of the crowd's whole way
FAINT_ENTROPY = 0.1  # of the effort of moving by the crowd's spread: a running one that a Gaussian's tails serve for
MOST_OFF = 0.03  # by which the sweep may differ from the potential on the crowd


def extend(model: SolutionModel) -> float | None:
    """Give the model its outskirts, if they agree with it on the crowd. Return by how much they differ there."""
    problem, system, units = model.problem, model.system, model.system.units
    plain = system.separable and not (problem.diffusion or problem.domain or model.potential.straight)
    if problem.dim > 2 or not plain:
        return None
    fine = clock.warped(np.linspace(0, 1, BETWEEN * (SLICES - 1) + 1), 1 / WARP)
    times, rng = fine[::BETWEEN], np.random.default_rng(5)
    paths = model.positions(problem.initial.sample(AGENTS, rng, "sobol"), times * units.time)
    paths = paths[:, np.isfinite(paths).all((0, 2))]
    grid = _Grid(model, paths)
    try:
        rate, last = _marginal_costs(model, grid, paths, times)
    except InputError:  # a cost that is not convex in the density, or not known far from the crowd
        return None
    sweep = list(costs_to_go(last, rate, fine, grid.mesh.spacing, system.transport_weight))[::-BETWEEN]
    live, some = LiveModel(model), paths[:, :256]
    own = live.phi(np.concatenate(some), np.repeat(times * units.time, some.shape[1])).reshape(SLICES, -1) / units.cost
    swept = np.array([grid.at(*pair) for pair in zip(sweep, some, strict=True)])
    offsets = (own - swept).mean(1)
    off = float(np.abs(own - swept - offsets[:, None]).mean() / max(np.abs(own).mean(), own[0].std()))
    if not np.isfinite(sweep).all():
        return None
    if off <= MOST_OFF:
        levels = offsets - np.interp(times, np.linspace(0, 1, model.level.shape[0]), model.level.numpy())
        slices = zip(sweep, levels, _shares(model, grid, paths), strict=True)
        table = [
            np.c_[ndimage.spline_filter(values + level, 2)[grid.inner].ravel(), share]
            for values, level, share in slices
        ]
        model.outskirts = Outskirts(
            problem.dim, SLICES, NODES, not any(term.feels_density for term in problem.terminal)
        )
        frame = np.r_[grid.points[0], grid.mesh.spacing][:, None]
        model.outskirts.assign({"table": np.concatenate(table), "frame": frame})
    return off


class _Grid:
    """The sweep's `mesh` in solver units, and the table's `points`, which are its `inner` cells."""

    def __init__(self, model: SolutionModel, paths: Array) -> None:
        self.units, dim, target = model.system.units, model.problem.dim, model.problem.target
        seen = [np.concatenate(paths), *([target.sample(512, np.random.default_rng(0), "sobol")] if target else [])]
        ends = np.concatenate([np.quantile(each, [0.001, 0.999], 0) for each in seen])
        low, high = ends.min(0), ends.max(0)
        middle = self.units.points((low + high) / 2)
        corners = self.units.points((low + high) / 2 + (high - low) * (np.indices([2] * dim).reshape(dim, -1).T - 0.5))
        half = HALF_WIDTH * np.ptp(corners, axis=0).max() * (1 + 2 * BEYOND / NODES)
        self.mesh = Mesh(middle - half, middle + half, NODES + 2 * BEYOND, 1, 1.0)
        self.inner = (slice(BEYOND, -BEYOND),) * dim
        self.points = self.mesh.points.reshape(*self.mesh.shape, dim)[self.inner].reshape(-1, dim)

    def at(self, values: Array, x: Array) -> Array:
        across = (self.units.points(x) - self.mesh.low) / self.mesh.spacing - 0.5
        return ndimage.map_coordinates(values, across.T, order=2)

    def density(self, x: Array) -> Array:
        """Return a smooth estimate from agents. Where there are none, it has a Gaussian's tails."""
        z, mesh = self.units.points(x), self.mesh
        counts = np.histogramdd(z, mesh.cells, list(zip(mesh.low, mesh.high, strict=True)))[0]
        smooth = ndimage.gaussian_filter(counts, 0.2 * z.std(0) / mesh.spacing) / len(z) / mesh.volume
        far = np.square((mesh.points - z.mean(0)) / z.std(0)).sum(1).reshape(mesh.shape)
        return smooth + 1e-2 * smooth.max() * np.exp(-np.minimum(far / 2, 600))


def _marginal_costs(
    model: SolutionModel, grid: _Grid, paths: Array, times: Array
) -> tuple[Callable[[float], Array], Array]:
    """Return what an agent pays in each cell at any time, and at the end."""
    plane, mesh, density = restated(model.system), grid.mesh, np.array([grid.density(crowd) for crowd in paths])
    running, terminal = (
        LocalCost(terms, plane.kind == "control", mesh, when)
        for terms, when in ((plane.running, times), (plane.terminal, times[-1:]))
    )
    running.follow(density)
    terminal.follow(density[-1:])
    rates = np.broadcast_to(running.marginal(density)[0], density.shape)

    def rate(time: float) -> Array:
        below, share = divmod(np.interp(time, times, range(SLICES)), 1)
        return rates[int(below)] * (1 - share) + rates[min(int(below) + 1, SLICES - 1)] * share

    half, ends = (slice(None, None, 2),) * mesh.dim, grid.units.points(paths[-1])
    variance, weight = float(ends.var(0).mean()), model.system.transport_weight
    if running.entropy > FAINT_ENTROPY * weight * variance or (terminal.entropy and plane.initial.bounded):
        raise InputError("The cost depends on tails that are not known.")
    if not terminal.entropy:
        return rate, terminal.marginal(density[-1:])[0][0]
    tails = last_cost_in_the_tails(
        mesh.log_density(plane.initial)[half],
        terminal.position[0][half],
        terminal.entropy,
        lambda time: rate(time)[half],
        2 * mesh.spacing,
        weight,
        variance,
    )
    last = ndimage.map_coordinates(tails, np.indices(mesh.shape) / 2, order=2, mode="nearest")
    # On the crowd itself, the potential knows better.
    known = density[-1] > 0.03 * density[-1].max()
    own = LiveModel(model).phi(grid.units.user_points(mesh.points[known.ravel()]), grid.units.time) / grid.units.cost
    correction = np.zeros(mesh.shape)
    correction[known] = own - last[known]
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return rate, last + ndimage.gaussian_filter(correction[tuple(nearest)], 1)


def _shares(model: SolutionModel, grid: _Grid, paths: Array) -> list[Array]:
    """Return the table's share at each time. A shallow potential holds further from its crowd than a deep one."""
    places, spacing, shares = grid.units.points(paths), grid.mesh.spacing.max(), []
    for index, crowd in enumerate(places):
        earlier, later = places[max(index - 1, 0)], places[min(index + 1, len(places) - 1)]
        near = KDTree(np.concatenate([earlier, (earlier + crowd) / 2, crowd, (crowd + later) / 2, later]))
        room = max((0.5 if model.potential.costly else 1.5) * crowd.std(0).mean(), 2 * spacing)
        apart = near.query(grid.points, distance_upper_bound=2 * room)[0]
        shares.append(np.clip(apart / room - 1, 0, 1))
    return shares
