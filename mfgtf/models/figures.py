"""The figures of a `Game`, under its own names: the aggregates, the crowd's quantiles, and the controls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfgtf.backend import Array
from mfgtf.problem.model.game import Game
from mfgtf.serve.figures.scene import COLOURS

MOST_PANELS, ACROSS = 12, 4
BLUE, RED = COLOURS[:2]


class Portrait(NamedTuple):
    """Simulated crowds. By world and time they have `x [P, N, d]`, all the `control [M, N]`, and `levels [K]`.

    `foreseen` are the answer's own levels, and `steering(population, x, t, levels)` is its control.
    """

    game: Game
    times: Array
    x: Array
    control: Array
    levels: Array
    foreseen: Array | None
    steering: Callable[[int, Array, float, Array], Array]


def draw(portrait: Portrait) -> dict[str, Figure]:
    game = portrait.game
    figures = {"aggregates": _levels(portrait)} if game.stated and not game.long_run else {}
    return figures | {"crowd": (_long_run if game.long_run else _quantiles)(portrait), "controls": _controls(portrait)}


def _panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    shown = min(count, MOST_PANELS)
    rows, columns = -(-shown // ACROSS), min(shown, ACROSS)
    width, height = 0.3 + 3.6 * columns + 2.5 * (columns == 1), 0.6 + 3.1 * rows
    figure = Figure(figsize=(width, height))  # fixed margins draw in half the time of an automatic layout
    figure.subplots_adjust(0.95 / width, 0.55 / height, 1 - 0.2 / width, 1 - 0.75 / height, 0.36, 0.33)
    figure.suptitle(title + (f" (the first {shown} of {count})" if shown < count else ""), fontsize=11)
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(shown)]


def _label(axis: Any, across: str, up: str, title: str = "") -> None:
    axis.set_xlabel(across, parse_math=False)
    axis.set_ylabel(up, parse_math=False)
    axis.set_title(title, parse_math=False, fontsize=10)


def _legend(axis: Any) -> None:
    for text in axis.legend(fontsize=8).get_texts():
        text.set_parse_math(False)


def _levels(portrait: Portrait) -> Figure:
    game, times = portrait.game, portrait.times
    kinds = (
        "Aggregates and prices"
        if game.prices and len(game.prices) < len(game.stated)
        else "Prices"
        if game.prices
        else "Aggregates"
    )
    figure, axes = _panels(
        len(game.stated), f"{kinds}, in {len(portrait.levels)} draws of the common noise" if game.common else kinds
    )
    for axis, at in zip(axes, game.stated, strict=False):
        if portrait.foreseen is None:
            axis.plot(times, portrait.levels[:, :, at].T, color=BLUE, alpha=0.45, linewidth=1)
        else:
            axis.plot(times, portrait.foreseen[:, at], color=BLUE, label="served")
            if at not in game.prices:
                axis.plot(times, portrait.levels[:, :, at].mean(0), ":", color=RED, label="among simulated agents")
                _legend(axis)
        _label(axis, "t", game.statistics[at].name)
    return figure


def _quantiles(portrait: Portrait) -> Figure:
    game, times = portrait.game, portrait.times
    title = (
        "Each draw's median, and the middle 80% of its crowd"
        if game.common
        else "The crowd's median, and its middle 50% and 90%"
    )
    figure, axes = _panels(game.dim, title)
    for at, axis in enumerate(axes):
        for index, (player, colour) in enumerate(zip(game.players, COLOURS, strict=False)):
            own = portrait.x[:, :, index, :, at]
            if game.space.periodic[at]:  # quantiles of an angle mean nothing
                axis.scatter(times.repeat(160), own[0, :, :160].ravel(), s=2, color=colour, linewidths=0, alpha=0.5)
                axis.set_title("agents", fontsize=10)
                continue
            for world in own if game.common else [np.concatenate(own, 1)]:
                for share in (0.1,) if game.common else (0.05, 0.25):
                    axis.fill_between(
                        times,
                        *np.quantile(world, [share, 1 - share], 1),
                        color=colour,
                        alpha=0.05 if game.common else 0.2,
                        linewidth=0,
                    )
                (line,) = axis.plot(times, np.median(world, 1), color=colour, linewidth=0.9 if game.common else 1.5)
            line.set_label(f" {player.name}")
        _label(axis, "t", game.names[at], "some agents, on a periodic axis" if game.space.periodic[at] else "")
    if len(game.players) > 1 and not game.space.periodic[0]:
        _legend(axes[0])
    return figure


def _long_run(portrait: Portrait) -> Figure:
    game = portrait.game
    levels = ", ".join(f"{game.statistics[at].name} = {portrait.foreseen[0, at]:.4g}" for at in game.stated[:4])  # type: ignore[index]
    figure, axes = _panels(game.dim, f"The long-run distribution{', with ' if levels else ''}{levels}")
    for at, axis in enumerate(axes):
        for index, (player, colour) in enumerate(zip(game.players, COLOURS, strict=False)):
            own = portrait.x[:, 8:, index, :, at].ravel()
            axis.hist(
                own, 60, np.quantile(own, [0, 0.999]), density=True, color=colour, alpha=0.6, label=f" {player.name}"
            )
        _label(axis, game.names[at], "density")
    if len(game.players) > 1:
        _legend(axes[0])
    return figure


def _controls(portrait: Portrait) -> Figure:
    """Each control goes against the axis that it varies with most, with the others at their medians."""
    game, last = portrait.game, len(portrait.times) - 1
    each = [(index, at) for index, player in enumerate(game.players) for at in range(len(player.controls))]
    figure, axes = _panels(len(each), "The controls across the crowd")
    for row, (axis, (index, at)) in enumerate(zip(axes, each, strict=False)):
        x, used = portrait.x[0, :, index], portrait.control[0, :, row]
        apart = x[last // 2] - x[last // 2].mean(0)
        ranked = np.argsort(-np.abs(used[last // 2] @ apart) / (apart.std(0) + 1e-300))
        varied = game.long_run and game.dim > 1
        moments = [0] * (1 + 2 * varied) if game.long_run else [0, last // 3, 2 * last // 3, last - 1]
        for count, moment in enumerate(moments):
            points = np.tile(np.median(x[moment], 0), (100, 1))
            low, high = np.quantile(x[moment, :, ranked[0]], [0.003, 0.997])
            points[:, ranked[0]] = np.linspace(low, high, 100)
            label = f"t = {portrait.times[moment]:.3g}"
            if varied:
                points[:, ranked[1]] = np.quantile(x[moment, :, ranked[1]], [0.1, 0.5, 0.9][count])
                label = f" {game.names[ranked[1]]} = {points[0, ranked[1]]:.3g}"
            control = portrait.steering(index, points, portrait.times[moment], portrait.levels[0, moment])[:, at]
            axis.plot(points[:, ranked[0]], control, color=colormaps["viridis"](count / len(moments)), label=label)
        _label(axis, game.names[ranked[0]], game.players[index].controls[at], game.players[index].name)
        if len(moments) > 1 and (varied or not row):
            _legend(axis)
    return figure
