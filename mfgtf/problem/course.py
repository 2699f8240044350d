"""A population seen at several times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import KL

LEAST_ROWS, MOST_TIMES = 10, 64


class Course(Problem):
    """Pass through each of `clouds` at its own of the rising `times`.

    Args:
        growth: δ, or `"auto"`, if mass follows the clouds' sizes.
        clock: the `column` that the times came from, and the times of its `labels`.
    """

    def __init__(
        self,
        clouds: Sequence[Points],
        times: Array,
        growth: float | str | None = None,
        diffusion: float = 0.0,
        clock: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(clouds[0], terminal=[KL(clouds[-1])], horizon=times[-1] - times[0], diffusion=diffusion)
        self.clouds = [
            cloud.in_order(f"The snapshot at {time:g}", self.columns) if self.columns else cloud
            for cloud, time in zip(clouds, times, strict=True)
        ]
        for cloud, time in zip(self.clouds, times, strict=True):
            if cloud.dim != self.dim:
                raise InputError(
                    f"The snapshot at {time:g} has {cloud.dim} columns, and the first {self.dim}. Make them equal."
                )
        self.times, self.clock, self.growth = times, dict(clock or {}), checked_growth(growth)
        self.masses = np.array([cloud.mass / clouds[0].mass if self.growth else 1.0 for cloud in clouds])

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def arrival(self) -> bool:
        return True

    @property
    def plain(self) -> bool:
        """Whether this is optimal transport between two clouds, and no more."""
        return len(self.clouds) == 2 and not (self.growth or self.diffusion)

    @property
    def task(self) -> str:
        return "clouds" if self.plain else "course"

    @property
    def followed(self) -> list[Cloud]:
        """The rows that a flow is fitted to: all but the loners, which are only judged."""
        return [points.cloud.without(points.cloud.loners) for points in self.clouds]

    def without(self, index: int) -> "Course":
        clouds = [cloud for own, cloud in enumerate(self.clouds) if own != index]
        return Course(clouds, np.delete(self.times, index), self.growth, self.diffusion, self.clock)

    def describe(self) -> dict[str, Any]:
        self.initial.moments()  # so that its mixture is fitted, and kept
        each = [{"digest": c.digest, "rows": c.rows, "mass": c.mass, "stray_rows": c.stray_rows} for c in self.clouds]
        snapshots = {"times": self.times.tolist(), "growth": self.growth, "diffusion": self.diffusion}
        return {
            "dim": self.dim,
            "horizon": self.horizon,
            "columns": self.columns,
            "initial": self.initial.describe(),
            "snapshots": snapshots | {"clock": self.clock, "clouds": each},
        }

    def arrays(self) -> dict[str, Array]:
        """Return all the rows, which `describe` leaves out."""
        return {
            f"{name}_{index}": getattr(points.cloud, name)
            for index, points in enumerate(self.clouds)
            for name in ("points", "weights")
        }

    @classmethod
    def restore(cls, description: dict[str, Any], arrays: Mapping[str, Array]) -> "Course":
        stated, clouds = description["snapshots"], []
        for index, own in enumerate(stated["clouds"]):
            cloud = Cloud(arrays[f"points_{index}"], arrays[f"weights_{index}"])
            points = Points.restore(description["initial"]) if index == 0 else Points.of(cloud)
            vars(points).update(own, cloud=cloud, columns=description["columns"] or None)
            clouds.append(points)
        return cls(clouds, np.array(stated["times"]), stated["growth"], stated["diffusion"], stated["clock"])


def checked_growth(growth: Any) -> float | str | None:
    if growth is None or growth == "auto":
        return growth
    try:
        return checks.positive("growth", None if isinstance(growth, bool) else growth)
    except InputError:
        raise InputError(f"growth is {growth!r}. Give a positive length, or auto, or leave it out.") from None
