"""A floor plan that agents stay inside, a start confined to it, and the cost by which training keeps them there."""

import copy
import warnings
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, constant, multiply, tf
from mfgtf.errors import InputError, refuse
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.geometry import features, plans
from mfgtf.problem.geometry.region import Region
from mfgtf.problem.points import Points
from mfgtf.problem.terms import Crowd, Match, NearestGoal, Price, Quadratic, Term
from mfgtf.units import Units

SAMPLES = 1 << 16
SHARE_TOLERANCE = 0.05  # by which the start's and the target's shares of a closed room may differ


class Domain:
    """A region in the plane of two of the problem's `axes`."""

    def __init__(self, region: Any, axes: Any, dim: int) -> None:
        self.region, self.axes = Region("domain", region, shared_edges=None), checks.plane("domain axes", axes, dim)
        self.cautions: list[str] = []
        plans.require_lengths("domain", self.region.shape)

    def contains(self, points: Array) -> Array:
        return self.region.contains(points[..., self.axes])

    def clearance(self, position: Tensor, units: Units) -> Tensor:
        """Return how far inside agents `[k, N]` in `units` are, in the user's lengths."""
        return self.region.clearance(multiply(units.inverse[self.axes], position), units.center[self.axes])

    def reflected(self, starts: Array, ends: Array) -> Array:
        """Return where steps between these rows end, if they bounce off the walls."""
        bounced = ends.copy()
        bounced[:, self.axes] = self.region.reflected(starts[:, self.axes], ends[:, self.axes])
        return bounced

    def departures(self, units: Units) -> Array:
        rows = units.inverse[self.axes]
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def require_reachable(self, initial: Distribution, terminal: list[Term]) -> None:
        """Refuse a goal that lies outside, or in a room that the crowd cannot get to."""
        rng = np.random.default_rng(0)
        starts = initial.sample(2048, rng, "sobol")[:, self.axes]
        rooms, slack = self.region.room(starts), 1e-6 * self.region.shape.length
        for index, term in enumerate(terminal):
            if isinstance(term, NearestGoal):
                on_floor = [part.intersection(self.region.shape.buffer(slack)) for part in term.goals.parts]
                goals = np.array([part.representative_point().coords[0] for part in on_floor if not part.is_empty])
                share = float(len(goals) == len(on_floor))
            elif isinstance(term, Quadratic | Match):
                goals = term.center[None] if isinstance(term, Quadratic) else term.target.sample(2048, rng, "sobol")
                inside = self.region.covers(np.stack([goals[:, self.axes]] * 2, 1), slack)
                goals, share = goals[inside][:, self.axes], inside.mean()
            else:
                continue
            if share < 0.5:
                raise InputError(
                    f"The goal of terminal[{index}] lies outside the domain. Move it, or extend the floor."
                )
            wanted = self.region.room(goals)
            for room in set(rooms):
                here, there = np.mean(rooms == room), np.mean(wanted == room)
                if there and (isinstance(term, NearestGoal) or here - there <= SHARE_TOLERANCE):
                    continue
                spot = features.place(np.median(starts[rooms == room], 0), features.extent(self.region.shape))
                fault = (
                    f"The goal of terminal[{index}] cannot be reached: {here:.1%} of the crowd starts in the closed "
                    f"room at {spot}, which holds {there:.0%} of the goal. Add a door."
                )
                if here - there > SHARE_TOLERANCE:
                    raise InputError(fault)
                self.cautions.append(fault)
                warnings.warn(fault, stacklevel=1)

    def describe(self) -> dict[str, Any]:
        return {"wkt": self.region.wkt, "axes": self.axes.tolist()}


class Confined(Distribution):
    """The part of a start that lies inside a domain, scaled to mass one. Its `moments` stay those of the whole."""

    bounded = True

    def __init__(self, whole: Distribution, domain: Domain) -> None:
        self.whole, self.domain, self.dim, self.quasi_random = whole, domain, whole.dim, whole.quasi_random
        self.units = Units.identity(whole.dim)
        if isinstance(whole, Points):
            _require_on_floor(whole.cloud.points, domain)
        self.mass = float(
            domain.contains(whole.sample(SAMPLES // max(1, whole.dim // 16), np.random.default_rng(0), "sobol")).mean()
        )
        if self.mass < 0.5:
            raise InputError(f"{1 - self.mass:.0%} of initial lies outside the domain. Move it, or check their units.")

    def log_density(self, points: Tensor) -> Tensor:
        inside = self.domain.clearance(points, self.units) >= 0
        return tf.where(inside, self.whole.log_density(points) - float(np.log(self.mass)), constant(OUTSIDE, points))

    def log_density_at(self, points: Array) -> Array:
        inside = self.domain.contains(self.units.user_points(points))
        return np.where(inside, self.whole.log_density_at(points) - np.log(self.mass), OUTSIDE)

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


def _require_on_floor(rows: Array, domain: Domain) -> None:
    size, spots = features.extent(domain.region.shape), rows[:, domain.axes].astype(float)
    if (off := ~domain.region.covers(np.stack([spots, spots], 1), plans.TOUCHING * size)).any():
        refuse(
            f"{off.sum():,} of the {len(rows):,} rows of initial lie off the floor, as at "
            f"{features.place(spots[off.argmax()], size)}. Move them or remove them, or check the plan's units."
        )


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
