"""A solution on a grid: its queries and its run folder."""

import zipfile
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from mfgtf import atomic
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.grid.mesh import Fields, Mesh
from mfgtf.io.files import problem_store, versions
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.problem.problem import Problem
from mfgtf.serve.figures.scene import Scene

PATH_STEPS = 32


class GridAnswer:
    """Queries interpolate linearly between cells, and hold the edge's value outside them."""

    costly = False

    def __init__(
        self, problem: Problem, fields: Fields, report: dict[str, Any], history: list[dict[str, float]]
    ) -> None:
        self.problem, self.fields, self.report, self.history = problem, fields, report, history

    @property
    def members(self) -> dict[str, Any]:
        return {"": self}

    def phi(self, x: Any, t: Any) -> Array:
        return self._at(self.fields.potential, x, t)

    def velocity(self, x: Any, t: Any) -> Array:
        return self._at(self.fields.velocity, x, t)

    def density(self, x: Any, t: Any) -> Array:
        return self._at(self.fields.density, x, t) * self.trusted(x, t)

    def trusted(self, x: Any, t: Any) -> Array:
        return ((x >= self.fields.mesh.low) & (x <= self.fields.mesh.high)).all(1)

    def transport(self, x: Any, t0: Any = 0.0, t1: Any = None) -> tuple[Array, Array]:
        """Return where the velocity carries `x`, and log det ∂position/∂x, by the midpoint rule."""
        state, time = np.column_stack([x, np.zeros(len(x))]), np.broadcast_to(t0, len(x)).astype(float)
        step = ((self.problem.horizon if t1 is None else t1) - time) / PATH_STEPS
        for _ in range(PATH_STEPS):
            half = state + step[:, None] / 2 * self._at(self._rates, state[:, :-1], time)
            state = state + step[:, None] * self._at(self._rates, half[:, :-1], time + step / 2)
            time = time + step
        return state[:, :-1], state[:, -1]

    def positions(self, x: Array, times: Array) -> Array:
        moved = self.transport(np.tile(x, (len(times) - 1, 1)), times[0], np.repeat(times[1:], len(x)))[0]
        return np.concatenate([x[None], moved.reshape(len(times) - 1, *x.shape)])

    def carried(self, x: Array, start: float, end: float) -> tuple[Array, None]:
        return self.transport(x, start, end)[0], None

    def write(self, folder: RunFolder) -> None:
        """Fill a claimed run folder."""
        from mfgtf.serve.figures import page, plots

        mesh = self.fields.mesh
        arrays = {
            name: getattr(self.fields, name)
            for name in ("density", "velocity", "potential", "flow")
            if getattr(self.fields, name) is not None
        }
        axes = {
            "low": mesh.low,
            "high": mesh.high,
            "centers": mesh.centers,
            "times": mesh.times,
            "middles": mesh.middles,
        }
        with atomic.replacing(folder.grid) as partial:
            np.savez(partial, format=versions.GRID, **axes, **arrays)  # type: ignore[arg-type]
        with atomic.replacing(folder.path / "problem") as partial:
            problem_store.write(self.problem, partial)
        folder.write_history(self.history)
        scene = Scene(self)
        page.write(scene, plots.draw_all(scene, folder.figures), folder.page)
        atomic.write_json(folder.report, self.report)

    @classmethod
    def read(cls, folder: RunFolder) -> "GridAnswer":
        problem = problem_store.read(folder.path / "problem")
        try:
            with np.load(folder.grid) as archive:
                stored = dict(archive)
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{folder.grid} is damaged. Restore it from a copy.") from None
        versions.check(folder.grid, int(stored["format"]), versions.GRID)
        mesh = Mesh(stored["low"], stored["high"], stored["centers"].shape[1], len(stored["middles"]), problem.horizon)
        fields = Fields(mesh, stored["density"], stored["velocity"], stored["potential"], stored.get("flow"))
        return cls(problem, fields, atomic.read_json(folder.report), folder.read_history())

    @cached_property
    def _rates(self) -> Array:
        """The flow, and its divergence as one more component."""
        velocity = self.fields.velocity if self.fields.flow is None else self.fields.flow
        spacing = self.fields.mesh.spacing
        divergence = sum(np.gradient(velocity[..., axis], size, axis=axis + 1) for axis, size in enumerate(spacing))
        return np.concatenate([velocity, np.expand_dims(divergence, -1)], -1)

    def _at(self, values: Array, x: Array, t: Any) -> Array:
        mesh = self.fields.mesh
        times = mesh.middles if len(values) == mesh.steps else mesh.times
        inside = np.clip(x, [axis[0] for axis in mesh.centers], [axis[-1] for axis in mesh.centers])
        interpolate = RegularGridInterpolator([times, *mesh.centers], values, bounds_error=False, fill_value=None)
        return interpolate(np.column_stack([np.broadcast_to(t, len(x)), inside]))
