"""A model's queries, by name."""

from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.problem import Problem
from mfgtf.serve.model import ServedModel
from mfgtf.serve.signatures import TRAJECTORY_POINTS


class Transported(NamedTuple):
    position: Array
    log_det: Array


class Grown(NamedTuple):
    position: Array
    log_det: Array
    log_growth: Array


class Trajectory(NamedTuple):
    times: Array
    positions: Array


class Lives(NamedTuple):
    """`left [N]` is when each agent left, or NaN. Its positions stay as they were then."""

    times: Array
    positions: Array
    left: Array


class LiveModel:
    """Queries take `x [N, d]` and one time or `[N]` times, in the user's units, and use float64.

    Where an answer is really several, each query also takes the input that says `which`, in order or by its name.
    """

    def __init__(self, model: ServedModel) -> None:
        self.model: Any = model

    def query(self, signature: str, *inputs: Any, **named: Any) -> dict[str, Array]:
        """Return the outputs of one of the exported model's signatures, by name."""
        return self.model.query(signature, *inputs, **named)

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def phi(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the cost to go, `[N]`."""
        return self.query("phi", x, t, *which, **named)["phi"]

    def velocity(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the agents' velocity, `[N, d]`."""
        return self.query("velocity", x, t, *which, **named)["velocity"]

    def density(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the crowd's density, `[N]`. In many dimensions it can underflow: use `log_density`."""
        return self.query("density", x, t, *which, **named)["density"]

    def log_density(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        return self.query("density", x, t, *which, **named)["log_density"]

    def exact_density(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the density by integrating the flow, even where `density` has a quicker way."""
        return self.query("exact_density", x, t, *which, **named)["density"]

    def trusted(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return 1 where the answer was trained and checked, and 0 elsewhere, `[N]`."""
        return self.query("trusted", x, t, *which, **named)["trusted"]

    def growth(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the rate at which mass is born, `[N]`, for snapshots with growth."""
        return self.query("growth", x, t, *which, **named)["growth"]

    def control(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the agents' control, `[N, m]`, for a problem with a control matrix."""
        return self.query("control", x, t, *which, **named)["control"]

    def leaves(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return 1 where an agent chooses to take an optional exit, and 0 elsewhere, `[N]`."""
        return self.query("leaves", x, t, *which, **named)["leaves"]

    def transport(self, x: Any, t0: Any = None, t1: Any = None, *which: Any, **named: Any) -> Transported | Grown:
        """Return where agents at (x, t0) are at `t1`, and log det ∂position/∂x. By default they go the whole way.

        With growth there is also `log_growth`: the logarithm of the factor by which each one's mass has grown.
        """
        first, last = self.problem.span
        moved = self.query("transport", x, first if t0 is None else t0, last if t1 is None else t1, *which, **named)
        return Grown(**moved) if "log_growth" in moved else Transported(**moved)

    def trajectory(self, x: Any, *which: Any, **named: Any) -> Trajectory:
        """Return the paths from `x` at the first time: `times [N, K]` and `positions [N, K, d]`."""
        return Trajectory(**self.query("trajectory", x, *which, **named))

    def aggregates(self, t: Any = 0.0, *which: Any, **named: Any) -> Array:
        """Return the aggregates and then the prices of a model in formulas, at one time or at `[N]`, `[N, k]`."""
        return self.query("aggregates", t, *which, **named)["aggregates"]

    def simulate(self, x: Any, seed: int = 0, *which: Any, **named: Any) -> Trajectory | Lives:
        """Return paths from `x` of agents who apply the control and feel the noise.

        Under common noise the rows are a whole crowd, who share one draw of it and make the aggregates themselves.
        """
        named |= dict(zip((own.name for own in self.problem.selectors), which, strict=False))
        times = np.linspace(*self.problem.span, TRAJECTORY_POINTS)
        paths, left = self.model.simulated(self.model.rows(x), times, seed, named)
        found = Trajectory(np.tile(times, (paths.shape[1], 1)), paths.swapaxes(0, 1))
        return found if left is None else Lives(*found, left)
