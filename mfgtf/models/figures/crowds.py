"""All the figures of a run, and those of the aggregates and the crowd."""

import numpy as np
from matplotlib.figure import Figure

from mfgtf.models.figures import controls, events
from mfgtf.models.figures.panels import BLUE, RED, labelled, legend, panels
from mfgtf.models.figures.portrait import Portrait
from mfgtf.serve.figures.scene import COLOURS


def draw(portrait: Portrait) -> dict[str, Figure]:
    game = portrait.game
    figures = {"aggregates": _levels(portrait)} if game.stated and not game.long_run else {}
    if game.space.states:
        figures["states"] = events.shares(portrait)
    if game.space.smooth:
        figures["crowd"] = _long_run(portrait) if game.at_rest else _quantiles(portrait)
    if not all(player.unsteered for player in game.players):
        figures["controls"] = (
            controls.across_the_crowd(portrait) if game.space.smooth else controls.in_each_state(portrait)
        )
    return figures | ({"exits": events.exits(portrait)} if game.flows else {})


def _levels(portrait: Portrait) -> Figure:
    game, times = portrait.game, portrait.times
    kinds = (
        "Aggregates and prices"
        if game.prices and len(game.prices) < len(game.stated)
        else "Prices"
        if game.prices
        else "Aggregates"
    )
    figure, axes = panels(
        len(game.stated), f"{kinds}, in {len(portrait.levels)} draws of the common noise" if game.common else kinds
    )
    for axis, at in zip(axes, game.stated, strict=False):
        if portrait.foreseen is None:
            axis.plot(times, portrait.levels[:, :, at].T, color=BLUE, alpha=0.45, linewidth=1)
        else:
            axis.plot(times, portrait.foreseen[:, at], color=BLUE, label="served")
            if at not in game.prices:
                axis.plot(times, portrait.levels[:, :, at].mean(0), ":", color=RED, label="among simulated agents")
                legend(axis)
        labelled(axis, "t", game.statistics[at].name)
    return figure


def _quantiles(portrait: Portrait) -> Figure:
    game, times = portrait.game, portrait.times
    title = (
        "Each draw's median, and the middle 80% of its crowd"
        if game.common
        else "The crowd's median, and its middle 50% and 90%"
    )
    figure, axes = panels(len(game.space.smooth), title)
    for at, axis in zip(game.space.smooth, axes, strict=False):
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
        labelled(axis, "t", game.names[at], "some agents, on a periodic axis" if game.space.periodic[at] else "")
    if len(game.players) > 1 and not game.space.periodic[0]:
        legend(axes[0])
    return figure


def _long_run(portrait: Portrait) -> Figure:
    game = portrait.game
    levels = ", ".join(f"{game.statistics[at].name} = {portrait.foreseen[0, at]:.4g}" for at in game.stated[:4])  # type: ignore[index]
    figure, axes = panels(len(game.space.smooth), f"The long-run distribution{', with ' if levels else ''}{levels}")
    for at, axis in zip(game.space.smooth, axes, strict=False):
        for index, (player, colour) in enumerate(zip(game.players, COLOURS, strict=False)):
            own = portrait.x[:, 8:, index, :, at].ravel()
            axis.hist(
                own, 60, np.quantile(own, [0, 0.999]), density=True, color=colour, alpha=0.6, label=f" {player.name}"
            )
        labelled(axis, game.names[at], "density")
    if len(game.players) > 1:
        legend(axes[0])
    return figure
