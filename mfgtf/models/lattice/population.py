"""One population on a lattice: what its control costs, a better control, and where that takes it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models.lattice import search
from mfgtf.models.lattice.generator import Generator, crossed, enough_variance
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.process import Process
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.arrays import Known
from mfgtf.problem.formulas.nodes import TIME, ZERO, Node, variables
from mfgtf.problem.model.game import Game

CHUNK = 1 << 14  # nodes whose controls are searched at once, which then fit in the cache
MOST_TURNS, LATER_TURNS = 30, 6  # of a first response, and of one that starts from the last
BRAKINGS = 3  # Newton steps towards a control that keeps agents within bounds
WALL = 1e100  # the price of drifting out through an end


class NotFinite(SolverError):
    """A formula that is not finite on some node."""


class Population:
    """Holds the `control [m, T, N]`, the cost to go `phi [T, N]` and the shares `mass [T, N]`.

    Its methods take what the formulas read of the crowd as `known`.
    """

    def __init__(self, game: Game, index: int, lattice: Lattice, starts: Array) -> None:
        self.game, self.index, self.player, self.lattice = game, index, game.players[index], lattice
        self.shape, player = (len(lattice.times), lattice.size), self.player
        self.start = lattice.deposit(starts)
        self.control = np.tile(game.first_control(index)[:, None, None], self.shape)
        self.phi, self.mass = np.zeros(self.shape), np.tile(self.start, (self.shape[0], 1))
        self.scale = np.minimum(player.high - player.low, game.scales.controls[index])
        self.tolls: Array | None = None  # a planner's, on its density
        self.fresh = True  # whether the control has yet to be searched for widely
        self._moving: Generator | None = None  # that of the last `move`, and what it knew
        self._known: Known = {}
        self.stops = [self._stops(axis) for axis in range(game.dim)]
        rates = Process(game, index).rates
        self.drifts, self.variances = list(rates.drifts.values()), [rates.covariances[at, at] for at in range(game.dim)]
        # Each of these is a formula, with the matrix that it multiplies.
        mixed = {(a, b): own for (a, b), own in rates.covariances.items() if a != b and own is not ZERO}
        self.crossings = [(own, crossed(lattice, *pair)) for pair, own in mixed.items()]
        self.leaps = [(leap.rate, self._leaping(leap.to)) for leap in rates.leaps]

    def _leaping(self, to: list[Node]) -> Any:
        """Return the matrix that gives the change of a function in a leap."""
        ends = arrays.stacked(to, places(self.lattice), (self.lattice.size,))
        return self.lattice.interpolation(self.game.space.folded_rows(ends.T)) - sparse.identity(self.lattice.size)

    def _stops(self, axis: int) -> Array:
        """Return −1 and 1 on the lower and the upper end, unless agents reflect there. No noise moves them on those."""
        ends, space = self.lattice.knots[axis][[0, -1]], self.game.space
        mirrors = self.game.mirrors[self.index][:, axis] & (ends == [space.low[axis], space.high[axis]])
        outward = self.lattice.stencils[axis].outward
        return outward * ~np.where(outward < 0, *mirrors)

    def fields(self, formulas: list[Node], known: Known) -> list[Array]:
        """Return each formula under the present control, `[T, N]`."""
        controls = dict(zip(variables("u", len(self.control)), self.control, strict=True))
        return [np.broadcast_to(own, self.shape) for own in self._finite(arrays.evaluate(formulas, known | controls))]

    def generator(self, known: Known) -> Generator:
        others = [*self.crossings, *self.leaps]
        fields = iter(self.fields([*self.drifts, *self.variances, *(formula for formula, _ in others)], known))
        drifts, variances = [next(fields) for _ in self.drifts], [next(fields) * (own == 0) for own in self.stops]
        crossings, leaps = ([(next(fields), matrix) for _, matrix in own] for own in (self.crossings, self.leaps))
        return Generator(self.lattice, drifts, variances, crossings, leaps)

    def terminal(self, known: Known, formula: Node | None = None) -> Array:
        last = {name: own[-1] if np.ndim(own) == 2 else own for name, own in known.items()}
        return np.broadcast_to(self._finite(arrays.evaluate([formula or self.player.terminal], last))[0], self.shape[1])

    def hamiltonian(self, known: Known) -> Array:
        return self.fields([self.player.running], known)[0] + self.generator(known).applied(self.phi)

    def cost(self, known: Known, running: Node, terminal: Node, tolls: Array | None = None) -> Array:
        """Return the cost to go of any two formulas, under the present control."""
        rate, last = self.fields([running], known)[0], self.terminal(known, terminal)
        if tolls is not None:
            rate, last = rate + tolls, last + tolls[-1]
        return self.generator(known).values(rate, last, self.game.discount, self.phi)

    def evaluate(self, known: Known) -> None:
        self.phi = self.cost(known, self.player.running, self.player.terminal, self.tolls)

    def brake(self, known: Known) -> None:
        """Keep the control from taking agents past a bound without noise, as the served one is kept."""
        braked = self.game.braked[self.index]
        for _ in range(BRAKINGS if braked else 0):
            ends = (own[:, None, None] for own in (self.player.low, self.player.high))
            self.control = np.clip(self.fields(braked, known), *ends)

    def move(self, known: Known) -> None:
        self._moving, self._known = self.generator(known), known
        self.mass = self._moving.masses(self.start, self.game.discount, self.mass)
        vars(self).pop("presence", None)

    @cached_property
    def presence(self) -> Array:
        """Where the answer must hold, `[T, N]`. In the long run that is also at the start, and on the way from it."""
        if not (self.game.long_run and self._moving):
            return self.mass
        return (6 * self.mass + self.start + self._moving.visits(self.start, self.game.discount, self.start[None])) / 8

    def weighty(self) -> Array:
        """Return the shares `[T, N]` of what the costs vary by. Under a long tail, few agents bear most of that."""
        if not self._moving:
            return self.mass
        (paid,) = self.fields([self.player.running], self._known)
        shares = self.mass * np.abs(paid - (self.mass * paid).sum(1, keepdims=True))
        return shares / (shares.sum(1).max() + 1e-300)

    def respond(self, known: Known, tolerance: float = 0.02) -> None:
        """Find the best response by Howard's iteration, which squares the control's error at each turn."""
        for _ in range(MOST_TURNS if self.fresh else LATER_TURNS):
            self.evaluate(known)
            if self.improve(known) < tolerance:
                return

    def improve(self, known: Known) -> float:
        """Minimise the Hamiltonian at every node, and return by what share of itself the control has changed."""
        before, rows = self.control.copy(), max(CHUNK // self.shape[1], 1)
        count = max(self.shape[0] - 1, 1)  # nobody steers at the horizon
        for first in range(0, count, rows):
            self._improve(known, slice(first, min(first + rows, count)))
        self.control[:, -1], self.fresh = self.control[:, count - 1], False
        mass = (self.mass + self.start) / 2 if self.game.long_run else self.mass
        weight = mass / len(mass) + 1e-4 / mass.size  # the crowd may yet go anywhere
        size, change = (np.sqrt((own**2 * weight).sum((1, 2))) for own in (self.control, self.control - before))
        self.scale = np.where(
            size > 0,
            np.clip(np.sqrt((self.control**2 * mass).mean(1).sum(1)), 1e-3 * self.scale, None),
            self.scale,
        )
        return float(np.max(change / np.maximum(size, 1e-300)))

    @cached_property
    def _steered(self) -> tuple[list[int], list[Any], list[Node]]:
        """The axes whose motion reads a control, the matrices of the other terms that do, and all their formulas."""
        axes = [at for at, own in enumerate(self.variances) if own.uses("u") or self.drifts[at].uses("u")]
        others = [pair for pair in (*self.crossings, *self.leaps) if pair[0].uses("u")]
        motions = [own for axis in axes for own in (self.drifts[axis], self.variances[axis])]
        return axes, [own for _, own in others], [self.player.steering_cost, *motions, *(own for own, _ in others)]

    def _improve(self, known: Known, rows: slice) -> None:
        (axes, matrices, formulas), lattice, phi = self._steered, self.lattice, self.phi[rows]
        parts, controls = arrays.fixed_parts(formulas, "u"), variables("u", len(self.control))
        now = {name: own[rows] if np.ndim(own) == 2 else own for name, own in known.items()}
        columns = [*arrays.evaluate(parts, now), *((own @ phi.T).T for own in matrices)]
        for axis in axes:
            stencil, stops = lattice.stencils[axis], self.stops[axis]
            half_bend = (stencil.second @ phi.T).T / 2
            half_bend = np.where(stops, np.abs(half_bend), half_bend)  # so that nobody gains by noise that is cut off
            columns += [(stencil.first @ phi.T).T, half_bend, *stencil.gaps, WALL * stops]
        table = np.array([np.broadcast_to(own, phi.shape).ravel() for own in columns]).reshape(-1, phi.size)

        def among(nodes: Array) -> search.Cost:
            own = table if len(nodes) == phi.size else table[:, nodes]
            fixed, mixed = dict(zip(parts, own, strict=False)), own[len(parts) : len(parts) + len(matrices)]
            along = own[len(parts) + len(matrices) :].reshape(len(axes), 5, len(nodes))

            def cost(control: Array) -> Array:
                paid, *motion = arrays.evaluate(formulas, fixed | dict(zip(controls, control, strict=True)))
                with np.errstate(all="ignore"):
                    for drift, variance, (slope, half_bend, *gaps, wall) in zip(
                        motion[::2], motion[1::2], along, strict=False
                    ):
                        paid = paid + drift * slope + enough_variance(variance, drift, gaps) * half_bend  # type: ignore[arg-type]
                        paid += np.maximum(drift * wall, 0)
                    paid = paid + sum(a * b for a, b in zip(motion[2 * len(axes) :], mixed, strict=True))
                return np.where(np.isfinite(paid), paid, np.inf)

            return cost

        low, high, scale = (own[:, None] for own in (self.player.low, self.player.high, self.scale))
        found = self.control[:, rows].reshape(len(controls), -1)
        if self.player.by_costate:
            slope, half_bend, below, above, _ = table[len(parts) :].reshape(len(axes), 5, -1).swapaxes(0, 1)
            found = search.between(among, found, slope - below * half_bend, slope + above * half_bend)
        else:
            found = search.minimised(among, found, low, high, scale, self.fresh)
        self.control[:, rows] = found.reshape(len(controls), *phi.shape)

    def _finite(self, fields: list[Array]) -> list[Array]:
        for own in (own for own in fields if not np.isfinite(own).all()):
            node = self.lattice.nodes[:, np.argwhere(~np.isfinite(np.broadcast_to(own, self.shape)))[0, 1]]
            place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.game.names, node, strict=True))
            raise NotFinite(
                f"A formula is not finite at {place}, which agents may reach. Give bounds that keep the state, the "
                "controls and the prices where every formula is defined."
            )
        return fields


def places(lattice: Lattice) -> Known:
    return dict(zip(variables("x", len(lattice.axes)), lattice.inner_nodes, strict=True)) | {
        TIME: lattice.times[:, None]
    }
