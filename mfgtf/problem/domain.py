"""A floor plan that agents stay inside, a start confined to it, and the cost by which training keeps them there."""

import copy
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, column, constant, multiply, tf
from mfgtf.errors import InputError
from mfgtf.geometry.region import Region
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.terms import Crowd, Match, Price, Quadratic, Term
from mfgtf.units import Units

SAMPLES = 1 << 16
SHARE_TOLERANCE = 0.05  # by which the start's and the target's shares of a closed room may differ


class Domain:
    """A region in the plane of two of the problem's `axes`."""

    def __init__(self, region: Any, axes: Any, dim: int) -> None:
        self.region, chosen = Region("domain", region), checks.vector("domain axes", (0, 1) if axes is None else axes)
        self.axes = chosen.astype(int)
        if dim < 2:
            raise InputError("A domain lies in a plane, but dim is 1. Use 2 or more dimensions.")
        if (
            len(set(self.axes)) != 2
            or (self.axes != chosen).any()
            or len(chosen) != 2
            or not set(self.axes) <= set(range(dim))
        ):
            raise InputError(f"domain axes are {chosen.tolist()}. Give two different ones from 0 to {dim - 1}.")

    def contains(self, points: Array) -> Array:
        return self.region.contains(points[..., self.axes])

    def clearance(self, position: Tensor, units: Units) -> Tensor:
        """Return how far inside agents `[k, N]` in `units` are, in the user's lengths."""
        return self.region.clearance(
            multiply(units.inverse[self.axes], position) + column(units.center[self.axes], position)
        )

    def departures(self, units: Units) -> Array:
        rows = units.inverse[self.axes]
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def require_reachable(self, initial: Distribution, terminal: list[Term]) -> None:
        """Refuse a goal that lies outside, or in a room that the crowd cannot get to."""
        rng = np.random.default_rng(0)
        rooms = self.region.room(initial.sample(2048, rng, "sobol")[:, self.axes])
        for index, term in enumerate(terminal):
            if not isinstance(term, Quadratic | Match):
                continue
            goals = term.center[None] if isinstance(term, Quadratic) else term.target.sample(2048, rng, "sobol")
            inside = goals[self.region.covers(np.stack([goals[:, self.axes]] * 2, 1), 1e-6 * self.region.shape.length)]
            if len(inside) < len(goals) / 2:
                raise InputError(
                    f"The goal of terminal[{index}] lies outside the domain. Move it, or extend the floor."
                )
            wanted = self.region.room(inside[:, self.axes])
            for room in set(rooms):
                if np.mean(rooms == room) - np.mean(wanted == room) > SHARE_TOLERANCE:
                    raise InputError(
                        f"The goal of terminal[{index}] cannot be reached: {np.mean(rooms == room):.0%} of the crowd "
                        f"starts in a closed room that holds {np.mean(wanted == room):.0%} of the goal. Add a door."
                    )

    def describe(self) -> dict[str, Any]:
        return {"wkt": self.region.wkt, "axes": self.axes.tolist()}


class Confined(Distribution):
    """The part of a start that lies inside a domain, scaled to mass one. Its `moments` stay those of the whole."""

    bounded = True

    def __init__(self, whole: Distribution, domain: Domain) -> None:
        self.whole, self.domain, self.dim, self.quasi_random = whole, domain, whole.dim, whole.quasi_random
        self.units = Units.identity(whole.dim)
        self.mass = float(
            domain.contains(whole.sample(SAMPLES // max(1, whole.dim // 16), np.random.default_rng(0), "sobol")).mean()
        )
        if self.mass < 0.5:
            raise InputError(f"{1 - self.mass:.0%} of initial lies outside the domain. Move it, or check their units.")

    def log_density(self, points: Tensor) -> Tensor:
        inside = self.domain.clearance(points, self.units) >= 0
        return tf.where(inside, self.whole.log_density(points) - float(np.log(self.mass)), constant(OUTSIDE, points))

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        kept = np.zeros((0, self.dim))
        while len(kept) < count:
            points = self.whole.sample(int(count / self.mass * 1.02) + 8, rng, scheme)
            kept = np.concatenate([kept, points[self.domain.contains(self.units.user_points(points))]])
        return kept[:count]

    def moments(self) -> tuple[Array, Array]:
        return self.whole.moments()

    def departures(self) -> Array | None:
        own = self.whole.departures()
        return None if own is None else np.concatenate([own, self.domain.departures(self.units)])

    def in_units(self, units: Units) -> Distribution:
        if np.abs(units.inverse[self.domain.axes]).max() < 1e-9 * np.abs(units.inverse).max():
            return self.whole.in_units(units)  # axes that the walls do not touch
        moved = copy.copy(self)
        moved.whole, moved.units, moved.dim = self.whole.in_units(units), units, units.dim
        return moved

    def describe(self) -> dict[str, Any]:
        return self.whole.describe()


class Walls(Term):
    """`weight` for each unit of depth by which an agent comes within `margin` of a wall. It is no part of J."""

    type = "walls"

    def __init__(self, domain: Domain, weight: float, margin: float) -> None:
        self.domain, self.weight, self.margin = domain, weight, margin

    def price(self, units: Units, control: bool) -> Price:
        softness = self.margin / 4

        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            cost = softness * tf.nn.softplus((self.margin - self.domain.clearance(crowd.position, units)) / softness)
            return cost, cost

        return price
