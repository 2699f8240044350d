"""The figures of a crowd with goals in a plane: the way from every spot, and arrivals against time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgtf.problem.geometry.region import segments
from mfgtf.serve.figures.scene import Scene

ARROWS, WIDTH = 1500, 11.0
GOAL = "#1d7a3a"


def directions(scene: Scene) -> Figure:
    problem, aim = scene.problem, scene.problem.aim
    assert aim
    low, high = problem.domain.region.bounds if problem.domain else (scene.low, scene.high)
    size, axes = high - low, problem.domain.axes if problem.domain else aim.axes
    spacing = np.sqrt(size.prod() / ARROWS)
    places = np.stack(
        np.meshgrid(*(np.arange(a + spacing / 2, b, spacing) for a, b in zip(low, high, strict=True))), -1
    )
    places = places.reshape(-1, 2)
    places = places[problem.domain.region.contains(places)] if problem.domain else places
    velocity, trusted = (ask(places[:, axes], scene.first) for ask in (scene.answer.velocity, scene.answer.trusted))
    heading = velocity[:, axes] / (np.linalg.norm(velocity, axis=1, keepdims=True) + 1e-300) * 0.7 * spacing
    figure = Figure(figsize=(WIDTH, min(WIDTH * size[1] / size[0], 7) + 1.2), layout="constrained")
    axis, colors = figure.subplots(), np.where(trusted > 0, "#1f5fa8", "#cccccc")
    axis.quiver(
        *places.T, *heading.T, color=colors, angles="xy", scale_units="xy", scale=1, width=0.0015, pivot="middle"
    )
    for ring in problem.domain.region.rings if problem.domain else ():
        axis.plot(*ring.T, color="k", linewidth=0.8)
    for number, (part, goal) in enumerate(zip(aim.goals.parts, scene.answer.report["exits"]["goals"], strict=True), 1):
        axis.plot(*np.stack(segments(part)).cumsum(0).transpose(2, 0, 1), color=GOAL, linewidth=2)
        axis.plot(*goal["place"], "*", color=GOAL, markersize=12)
        label: Any = {
            "xytext": (0, 9),
            "textcoords": "offset points",
            "ha": "center",
            "color": GOAL,
            "backgroundcolor": "w",
        }
        axis.annotate(f"{number}: {goal['share']:.0%}", goal["place"], **label)
    axis.set(
        aspect="equal",
        title="The way from each spot at the start (grey where it is not trusted), and each goal's share",
    )
    return figure


def arrivals(exits: dict[str, Any], span: tuple[float, float]) -> Figure:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axis = figure.subplots()
    axis.plot(np.linspace(*span, len(exits["arrived"])), exits["arrived"], color=GOAL)
    axis.set(xlabel="t", ylim=(0, 1.02), xlim=span, title=f"Share within {exits['radius']:.2g} of a goal")
    axis.grid(alpha=0.3)
    return figure
