"""The figures of a run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mfgtf import atomic
from mfgtf.backend import Array
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.points import Points
from mfgtf.serve.figures import floor
from mfgtf.serve.figures.scene import COLOURS, PATHS, Scene

RED, BLUE = "#d1342f", "#1f5fa8"
FRAMES = 25


def draw_all(scene: Scene, folder: Path, animate: bool = False, form: str = "png") -> list[Path]:
    """Write the figures to `folder`, and return their paths."""
    figures = scene.drawn() if scene.drawn else populations(scene) if scene.problem.selectors else _of_one_crowd(scene)
    if scene.family:
        figures = {"costs": costs(scene.family.report["parameters"]["costs"])} | figures
    if len(scene.answer.history) > 1 or not scene.drawn:
        figures["convergence"] = convergence(scene.answer.history)
    paths = [save(figure, folder / f"{name}.{form}") for name, figure in figures.items()]
    return [*paths, animation(scene, folder / "animation.gif")] if animate else paths


def _of_one_crowd(scene: Scene) -> dict[str, Figure]:
    exits = scene.answer.report.get("exits") if scene.problem.dim == 2 else None
    return {
        **(
            {"directions": floor.directions(scene), "arrivals": floor.arrivals(exits, scene.problem.span)}
            if exits
            else {}
        ),
        "densities": densities(scene) if len(scene.problem.clouds) < 3 else snapshots(scene),
        "characteristics": characteristics(scene),
        "potential": potential(scene),
    }


def populations(scene: Scene) -> dict[str, Figure]:
    """Return each population's paths, and where its agents are at four times, in its own colour."""
    (paths, (axis,)), (crowds, axes), on_line = _panels(scene, 1, size=5.2), _panels(scene, 4), len(scene.shape) == 1
    for name, colour, own in zip(scene.members, COLOURS, scene.crowds(1200, scene.times), strict=False):
        flat = scene.plane.project(own)
        lines = np.stack(np.broadcast_arrays(flat[..., 0], scene.times[:, None]), -1) if on_line else flat
        axis.add_collection(
            LineCollection(list(lines[:, :24].swapaxes(0, 1)), colors=colour, linewidths=0.9, label=f" {name}")
        )
        for panel, at in zip(axes, np.linspace(0, len(own) - 1, 4).astype(int), strict=True):
            _dots(panel, flat[at], colour, 3)
            panel.set_title(f"t = {scene.times[at]:.3g}")
    if on_line:
        axis.set(ylabel="t", ylim=scene.problem.span)
    for text in axis.legend(handles=axis.collections, fontsize=8).get_texts():
        text.set_parse_math(False)
    axis.set_title("Characteristics")
    return {"densities": crowds, "characteristics": paths}


def _dots(axis: Any, flat: Array, colour: str, size: float) -> None:
    """On a line, each agent keeps a height of its own."""
    heights = flat[:, 1] if flat.shape[1] > 1 else np.random.default_rng(0).random(len(flat))
    axis.scatter(flat[:, 0], heights, s=size, color=colour, linewidths=0)


def save(figure: Figure, path: Path) -> Path:
    """A PDF or an SVG is for print: its text stays text, in fonts that journals take, and any image in it is fine."""
    with atomic.replacing(path) as partial, rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(partial, **({"dpi": 90} if path.suffix == ".png" else {"dpi": 300, "bbox_inches": "tight"}))
    return path


def densities(scene: Scene) -> Figure:
    initial, target, first, end = scene.problem.initial, scene.problem.target, scene.first, scene.last
    panels = [("initial", initial, first, first), ("push-forward of initial", initial, first, end)]
    if target:
        panels = [panels[0], ("pull-back of target", target, end, first), ("target", target, end, end), panels[1]]
    figure, axes = _panels(scene, len(panels))
    images = [scene.density(*panel[1:]) for panel in panels]
    for index, ((title, crowd, stated, shown), image) in enumerate(zip(panels, images, strict=True)):
        # What should look alike shares a colour scale.
        _field(axes[index], scene, image, cmap="Blues", vmin=0, vmax=images[index // 2 * 2 if target else index].max())
        axes[index].set_title(f"{title}, t = {shown:g}")
        if isinstance(crowd, Points) and len(scene.shape) == 2:
            rows = crowd.shown[:400]
            rows = rows if stated == shown else scene.answer.positions(rows, np.array([stated, shown]))[1]
            axes[index].scatter(*scene.plane.project(rows).T, s=3, color=RED, alpha=0.6, linewidths=0)
    figure.suptitle("Density" if scene.problem.dim <= 2 else "Density, summed over the other directions")
    return figure


def snapshots(scene: Scene) -> Figure:
    course: Any = scene.problem
    shown = spaced(course.times, 6)
    figure, axes = _panels(scene, len(shown), size=2.6)
    for axis, index in zip(axes, shown, strict=True):
        if _field(axis, scene, scene.density(course.initial, scene.first, course.times[index]), cmap="Blues", vmin=0):
            axis.scatter(*scene.plane.project(course.clouds[index].shown[:250]).T, s=2, color=RED, linewidths=0)
        else:
            axis.plot(scene.centers[0], course.masses[index] * scene.density(course.clouds[index], 0, 0), color=RED)
        axis.set_title(f"t = {course.times[index]:g}")
    figure.suptitle("The first snapshot carried on (blue), and what was seen (red)")
    return figure


def characteristics(scene: Scene) -> Figure:
    figure, (axis,) = _panels(scene, 1, size=5.2)
    on_line = len(scene.shape) == 1
    if (cost := scene.obstacles()) is not None:
        extent = [scene.low[0], scene.high[0], *(scene.problem.span if on_line else (scene.low[1], scene.high[1]))]
        image = axis.imshow(
            np.atleast_2d(cost.T), origin="lower", extent=extent, cmap="YlOrBr", aspect=axis.get_aspect()
        )
        figure.colorbar(image, cax=axis.inset_axes([1.02, 0, 0.03, 1]))
    styles = [(scene.forward, "forward", RED, "-", 1.4), (scene.backward, "backward from the end", "k", ":", 0.9)]
    for paths, label, color, dashes, width in styles[: 1 + bool(len(scene.backward))]:
        flat = scene.plane.project(paths)
        if on_line:
            flat = np.stack(np.broadcast_arrays(flat[..., 0], scene.times), -1)
        axis.add_collection(LineCollection(list(flat), colors=color, linestyles=dashes, linewidths=width, label=label))
    axis.scatter(*flat[:, 0].T, s=10, color=RED, label="start")
    if on_line:
        axis.set(ylabel="t", ylim=scene.problem.span)
    axis.legend(loc="upper right", fontsize=8)
    axis.set_title("Characteristics" + ("" if cost is None else " over the running cost"))
    return figure


def potential(scene: Scene) -> Figure:
    times = (scene.first, scene.middle, scene.last)
    figure, axes = _panels(scene, len(times), gap=0.55)
    for axis, time in zip(axes, times, strict=True):
        values, trusted = scene.potential(time), scene.trusted(time)
        if image := _field(axis, scene, values, cmap="viridis"):
            _field(axis, scene, np.where(trusted, np.nan, 1), cmap="gray", vmin=0, vmax=1, alpha=0.65)
            figure.colorbar(image, cax=axis.inset_axes([1.02, 0, 0.04, 1]))
            agents = scene.forward[:, np.abs(scene.times - time).argmin()]
            axis.scatter(*scene.plane.project(agents).T, s=5, color="w", linewidths=0)
        else:
            axis.fill_between(scene.centers[0], values.min(), values.max(), ~trusted, color="w", alpha=0.65, zorder=3)
        axis.set_title(f"t = {time:g}")
    figure.suptitle("Cost to go Φ. It is pale where it is not trusted.")
    return figure


def costs(sweeps: dict[str, dict[str, list[float]]]) -> Figure:
    figure = Figure(figsize=(0.8 + 3 * len(sweeps), 3.2), layout="constrained")
    for axis, (name, own) in zip(figure.subplots(1, len(sweeps), squeeze=False)[0], sweeps.items(), strict=True):
        axis.plot(own["values"], own["objective"], ".-", color=BLUE)
        axis.set_xlabel(name)
    figure.suptitle("The objective, with the others mid-range" if len(sweeps) > 1 else "The objective")
    return figure


def convergence(history: list[dict[str, float]]) -> Figure:
    names: list[str] = [
        name for name in ("objective", "transport", "running", "terminal", "hjb", "residual") if name in history[0]
    ]
    names += ["loss"] if "loss" in history[0] else []
    names = [name for name in names if sum(np.isfinite(row[name]) and row[name] != 0 for row in history) > 1] or [
        "objective"
    ]
    figure = Figure(figsize=(3.1 * len(names), 3.2))
    layout = {"left": 0.25 / len(names), "right": 0.98, "bottom": 0.16, "top": 0.8, "wspace": 0.4}
    for axis, name in zip(figure.subplots(1, len(names), squeeze=False, gridspec_kw=layout)[0], names, strict=True):
        values = np.array([row[name] for row in history])
        axis.plot([row["iteration"] for row in history], values, ".-", color=BLUE, markersize=3)
        late = values[len(values) // 6 :][np.isfinite(values[len(values) // 6 :])]
        if name in ("hjb", "residual"):
            axis.set_yscale("log")
        elif len(values) > 12 and len(late) and np.ptp(late) > 0:  # the first rounds would flatten the rest
            axis.set_ylim(late.min() - 0.2 * np.ptp(late), late.max() + np.ptp(late))
        axis.set(title={"hjb": "HJB residual", "loss": "loss of the fit"}.get(name, name), xlabel="iteration")
    figure.suptitle("Convergence")
    return figure


def animation(scene: Scene, path: Path) -> Path:
    with atomic.replacing(path) as partial:
        (scene.animated() if scene.animated else _animated(scene)).save(partial, PillowWriter(fps=8), dpi=80)
    return path


def _animated(scene: Scene) -> FuncAnimation:
    figure, (axis,) = _panels(scene, 1, size=4.5)
    limits = axis.get_xlim(), axis.get_ylim()
    cost, times = scene.obstacles(), np.linspace(*scene.problem.span, FRAMES)
    several = bool(scene.problem.selectors or scene.drawn)
    crowds = [scene.plane.project(paths) for paths in scene.crowds(600 if several else PATHS, times)]
    images = [] if several else list(scene.densities(times))

    def frame(index: int) -> Any:
        for artist in (*axis.images, *axis.lines, *axis.collections):
            if artist.get_label() != "walls":
                artist.remove()
        if several or _field(axis, scene, images[index], cmap="Blues", vmin=0):
            if cost is not None and cost.ndim == 2 and np.ptp(cost):
                axis.contour(*scene.centers, cost.T, 4, colors="#b5651d", linewidths=0.7)
            for flat, colour in zip(crowds, COLOURS if several else [RED], strict=False):
                _dots(axis, flat[index], colour, 8)
            axis.set(xlim=limits[0], ylim=limits[1])
        axis.set_title(f"t = {times[index]:.3g}")

    return FuncAnimation(figure, frame, FRAMES, init_func=list)


def _panels(scene: Scene, count: int, size: float = 3.0, gap: float = 0.3) -> tuple[Figure, Any]:
    """Return a row of labelled panels. Fixed margins draw in half the time of an automatic layout."""
    width = 1.6 + size * (count + gap * (count - 1))
    figure = Figure(figsize=(width, size + 1.4))
    margins = {
        "left": 0.9 / width,
        "right": 1 - 0.7 / width,
        "bottom": 0.6 / (size + 1.4),
        "top": 1 - 0.8 / (size + 1.4),
    }
    axes = figure.subplots(1, count, squeeze=False, gridspec_kw=margins | {"wspace": gap})[0]
    for axis in axes:
        axis.set_xlabel(scene.plane.labels[0], parse_math=False)
        axis.set_xlim(scene.low[0], scene.high[0])
        axis.locator_params(nbins=5)
        if (walls := scene.walls(400)) is not None:
            grey = np.where(walls.T[..., None], [0.27, 0.27, 0.27, 1], 0)
            axis.imshow(grey, origin="lower", extent=np.ravel([scene.low, scene.high], "F"), zorder=1.5, label="walls")
        if len(scene.shape) == 2:
            axis.set(ylim=(scene.low[1], scene.high[1]), aspect="equal" if scene.square else "auto")
    if len(scene.shape) == 2:
        axes[0].set_ylabel(scene.plane.labels[1], parse_math=False)
    return figure, axes


def _field(axis: Any, scene: Scene, values: Array, **colors: Any) -> Any:
    """Draw values on the scene's pixels, as an image (which is returned) or, on a line, as a curve."""
    if len(scene.shape) == 1:
        axis.plot(scene.centers[0], values, color=BLUE)
        return None
    extent = [scene.low[0], scene.high[0], scene.low[1], scene.high[1]]
    return axis.imshow(
        values.T, origin="lower", extent=extent, aspect=axis.get_aspect(), interpolation="bilinear", **colors
    )
