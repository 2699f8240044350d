"""What a solution asks of the product that made it."""

from collections.abc import Callable
from typing import Any

from mfgtf.backend import Array
from mfgtf.serve import frames
from mfgtf.serve.figures.scene import Scene
from mfgtf.serve.model import ServedModel
from mfgtf.settings import Scoring

AGENTS = 2048


class Product:
    def assess(self, solution: Any, asked: Scoring, seed: int) -> dict[str, Any]:
        """Score a solution on fresh agents, and return the report's figures."""
        raise NotImplementedError

    def census(self, solution: Any, times: Array, count: int | None, seed: int) -> list[frames.Census]:
        """Return its crowd at each of some times. Without a `count`, take as many agents as are quickly had."""
        return frames.carried(solution, times, count or AGENTS, seed)

    def scene(self, solution: Any, axes: Any) -> Scene:
        """Return what its figures are drawn from."""
        return Scene(solution, axes)

    def cover(self, model: ServedModel) -> None:
        """Give a model of an earlier format its trusted region, if it lacks one."""

    def export_figures(self, model: ServedModel, figures: dict[str, Any]) -> dict[str, Any]:
        """Make a model of an earlier format fit to export, and return the report's `export`."""
        return figures


ProductOf = Callable[[ServedModel], Product]
