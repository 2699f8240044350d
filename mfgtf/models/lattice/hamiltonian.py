"""The part of a lattice's Hamiltonian that reads a control, and its minimum at every node."""

from typing import Any

import numpy as np
from scipy import sparse

from mfgtf.backend import Array
from mfgtf.models.lattice import leaps, search
from mfgtf.models.lattice.generator import enough_variance
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.leaps import Landings
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import Node, apply, variables
from mfgtf.problem.model.rules import Player

WALL = 1e100  # the price of drifting out through an end


class Hamiltonian:
    """`motions` are each axis's drift, variance and stops. Each of the `crossings` is a formula with its matrix."""

    def __init__(
        self,
        player: Player,
        lattice: Lattice,
        motions: list[tuple[Node, Node, Array]],
        crossings: list[tuple[Node, Any]],
        landings: list[Landings],
    ) -> None:
        self.player, self.lattice, same = player, lattice, sparse.identity(lattice.size)
        self.stops = {axis: own[2] for axis, own in enumerate(motions) if own[0].uses("u") or own[1].uses("u")}
        steered = [own for own in landings if any(formula.uses("u") for formula in (own.jump.rate, *own.ends))]
        terms = [*crossings, (_positive(player.events.hazard), -same)]
        fixed = [own for own in steered if own.jump.fixed]
        terms += [(_positive(own.jump.rate), leaps.stacked([own], lattice.places) - same) for own in fixed]
        terms = [pair for pair in terms if pair[0].uses("u")]
        self.matrices = [matrix for _, matrix in terms]
        self.formulas = [player.steering_cost, *(own for axis in self.stops for own in motions[axis][:2])]
        self.formulas += [formula for formula, _ in terms]
        self.moving = {own: [_positive(own.jump.rate), *own.ends] for own in steered if not own.jump.fixed}
        self.parts = arrays.fixed_parts([*self.formulas, *(f for own in self.moving.values() for f in own)], "u")

    def minimum(self, known: arrays.Known, phi: Array, control: Array, scale: Array, widely: bool) -> Array:
        """Return a better `control [m, T, N]` at some times, searched for as `search.minimised` does."""
        columns = [*arrays.evaluate(self.parts, known), *((own @ phi.T).T for own in self.matrices)]
        for axis, stops in self.stops.items():
            stencil = self.lattice.stencils[axis]
            half_bend = (stencil.second @ phi.T).T / 2
            half_bend = np.where(stops, np.abs(half_bend), half_bend)  # so that nobody gains by noise that is cut off
            columns += [(stencil.first @ phi.T).T, half_bend, *stencil.gaps, WALL * stops]
        table = np.array([np.broadcast_to(own, phi.shape).ravel() for own in columns]).reshape(-1, phi.size)

        def among(nodes: Array) -> search.Cost:
            return self._cost(table if len(nodes) == phi.size else table[:, nodes], phi.ravel(), nodes)

        low, high, scale = (own[:, None] for own in (self.player.low, self.player.high, scale))
        found = control.reshape(len(control), -1)
        if self.player.by_costate:
            slope, half_bend, below, above, _ = table[len(self.parts) :].reshape(len(self.stops), 5, -1).swapaxes(0, 1)
            found = search.between(among, found, slope - below * half_bend, slope + above * half_bend)
        else:
            found = search.minimised(among, found, low, high, scale, widely)
        return found.reshape(control.shape)

    def _cost(self, table: Array, phi: Array, nodes: Array) -> search.Cost:
        """`table` has what no control changes at these nodes, which count on through the times."""
        values, changes, along = np.split(table, np.cumsum([len(self.parts), len(self.matrices)]))
        fixed, along = dict(zip(self.parts, values, strict=True)), along.reshape(len(self.stops), 5, len(nodes))

        @np.errstate(all="ignore")
        def cost(control: Array) -> Array:
            known = fixed | dict(zip(variables("u", len(control)), control, strict=True))
            paid, *motion = arrays.evaluate(self.formulas, known)
            for drift, variance, (slope, half_bend, *gaps, wall) in zip(motion[::2], motion[1::2], along, strict=False):
                paid = paid + drift * slope + enough_variance(variance, drift, gaps) * half_bend  # type: ignore[arg-type]
                paid += np.maximum(drift * wall, 0)
            paid = paid + sum(a * b for a, b in zip(motion[2 * len(along) :], changes, strict=True))
            for landings, formulas in self.moving.items():
                rows = arrays.stacked(formulas, known, nodes.shape)
                indices, shares = landings.corners(rows[1:])
                paid = paid + rows[0] * (
                    (shares * phi[indices + nodes - nodes % self.lattice.size]).sum(0) - phi[nodes]
                )
            return np.where(np.isfinite(paid), paid, np.inf)

        return cost


def _positive(rate: Node) -> Node:
    return apply("max", rate, 0)
