"""The figures of an evacuation: the queues, the flow through each exit, and the people left inside."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure

from mfgtf.backend import Array
from mfgtf.problem.geometry.region import segments
from mfgtf.serve.figures.scene import COLOURS

FRAMES, GREEN = 48, "#1d7a3a"


def draw(problem: Any, tables: dict[str, Array], exits: dict[str, Any]) -> dict[str, Figure]:
    return {"emptying": _emptying(problem, exits), "queues": _queues(problem, tables, exits)}


def animation(problem: Any, tables: dict[str, Array], exits: dict[str, Any]) -> FuncAnimation:
    width, height = np.ptp(tables["vertices"], axis=0)
    figure = Figure(figsize=(7.5, float(np.clip(6.2 * height / width, 1.2, 6)) + 0.8), layout="constrained")
    image, times = _plan(axis := figure.subplots(), problem, tables), np.linspace(0, exits["all_arrived"], FRAMES)
    figure.colorbar(image, label="people for each unit of area", shrink=0.8)

    def frame(index: int) -> Any:
        _show(axis, image, problem, tables, exits, times[index])

    frame(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, frame, FRAMES, init_func=list)


def _emptying(problem: Any, exits: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    times = np.linspace(0, exits["duration"], len(exits["inside"]))
    inside, flows = figure.subplots(1, 2)
    inside.plot(times, exits["inside"], color=COLOURS[0])
    inside.set(title=f"People inside. It is empty by t = {exits['all_arrived']:.4g}.", xlabel="t", ylim=(0, None))
    for number, (goal, colour) in enumerate(zip(exits["goals"], COLOURS * 8, strict=False), 1):
        flows.stairs(goal["flow"], times, color=colour, label=f"exit {number}: {goal['share']:.0%}")
        flows.axhline(goal["capacity"], color=colour, linestyle=":", linewidth=0.9)
    flows.set(title="People through each exit in a unit of time (dotted: its capacity)", xlabel="t", ylim=(0, None))
    flows.title.set_fontsize(10)
    flows.legend(fontsize=8, ncols=1 + len(exits["goals"]) // 8, loc="lower center")
    return figure


def _queues(problem: Any, tables: dict[str, Array], exits: dict[str, Any]) -> Figure:
    width, height = np.ptp(tables["vertices"], axis=0)
    across = 1 if width > 2.5 * height else 2 if width > 0.8 * height else 4
    tall = float(np.clip(9 / across * height / width, 0.8, 7)) + 0.6
    figure = Figure(figsize=(10.5, 4 // across * tall), layout="constrained")
    axes = figure.subplots(4 // across, across, squeeze=False).ravel()
    for axis, share in zip(axes, (0.03, 0.2, 0.5, 0.8), strict=True):
        _show(axis, image := _plan(axis, problem, tables), problem, tables, exits, share * exits["all_arrived"])
    figure.colorbar(image, ax=list(axes), label="people for each unit of area", shrink=0.8)
    return figure


def _plan(axis: Any, problem: Any, tables: dict[str, Array]) -> Any:
    colours = {"facecolors": tables["fill"][0], "cmap": "YlOrRd", "vmin": 0, "vmax": problem.jam_density}
    image = axis.tripcolor(*(tables["vertices"] + tables["origin"]).T, tables["cells"], **colours)
    for ring in problem.domain.region.rings:
        axis.plot(*ring.T, color="k", linewidth=0.8)
    for number, line in enumerate(problem.exits, 1):
        axis.plot(
            *np.stack(segments(line)).cumsum(0).transpose(2, 0, 1), color=GREEN, linewidth=4, solid_capstyle="butt"
        )
        middle, center = np.array(line.centroid.coords[0]), np.mean(problem.domain.region.bounds, 0)
        away = (middle - center) / np.ptp(problem.domain.region.bounds, axis=0)
        offset = 9 * np.sign(away) * (np.abs(away) == np.abs(away).max())
        axis.annotate(str(number), middle, offset, textcoords="offset points", color=GREEN, ha="center", va="center")
    axis.set_aspect("equal")
    axis.set_axis_off()
    return image


def _show(axis: Any, image: Any, problem: Any, tables: dict[str, Array], exits: dict[str, Any], time: float) -> None:
    image.set_array(problem.jam_density * tables["fill"][np.abs(tables["times"] - time).argmin()])
    inside = np.interp(time, np.linspace(0, exits["duration"], len(exits["inside"])), exits["inside"])
    axis.set_title(f"t = {time:.3g}: {inside:,.0f} inside", fontsize=10, pad=12)
