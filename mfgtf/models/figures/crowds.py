"""All the figures of a run, and those of the crowd."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfgtf.models.figures import aggregates, controls, events
from mfgtf.models.figures.panels import labelled, legend, panels
from mfgtf.models.figures.portrait import Portrait
from mfgtf.serve.figures import smoothing
from mfgtf.serve.figures.scene import COLOURS, Curve, Outline

FEW_STATES = 4


def draw(portrait: Portrait, report: dict[str, Any]) -> dict[str, Figure]:
    game, figures = portrait.game, aggregates.draw(portrait, report)
    if game.space.states:
        figures["states"] = events.shares(portrait)
    if game.space.smooth:
        figures["crowd"] = _densities(portrait) if game.at_rest else _quantiles(portrait)
    if game.space.smooth and not game.at_rest:
        figures["densities"] = _densities(portrait)
    if not all(player.unsteered for player in game.players):
        figures["controls"] = (
            controls.across_the_crowd(portrait) if game.space.smooth else controls.in_each_state(portrait)
        )
    return figures | ({"exits": events.exits(portrait)} if game.flows else {})


def outline(portrait: Portrait) -> Outline:
    """Return the density along the one axis that is no state, in each state if those are few. States alone get bars."""
    game, curves = portrait.game, []
    (axis, *_), by = game.space.smooth or [0], next(iter(game.space.states), None)
    for index, player in enumerate(game.players):
        x, mass = portrait.crowd[0, :, index], np.ones((len(portrait.times), 1))
        if index in game.flows and portrait.foreseen is not None and not game.long_run:
            mass[:, 0] = np.interp(portrait.times, portrait.course_times, portrait.foreseen[:, game.flows[index].mass])
        if not game.space.smooth:
            values = game.space.states[axis].values
            half, shares = 0.3 * np.diff(values).min(), (x[..., :1] == values.astype(x.dtype)).mean(1)
            places, heights = np.add.outer(values, [-half, -half, half, half]).ravel(), np.kron(shares, [0, 1, 1, 0])
            curves.append(Curve(player.name, places, mass * heights))
            continue
        span, parts = np.quantile(portrait.crowd[..., axis], [0.001, 0.999]), {player.name: np.ones(x.shape[:2], bool)}
        if by is not None and len(game.players) == 1 and len((states := game.space.states[by]).values) <= FEW_STATES:
            places = np.searchsorted(states.middles, x[..., by])
            parts = {f"{game.names[by]} = {label}": places == at for at, label in enumerate(states.labels)}
        ends = (*game.space.ends[:, axis], game.space.periodic[axis], span + 0.05 * np.ptp(span) * np.array([-1, 1]))
        for name, kept in parts.items():
            each = [
                smoothing.density(own[some, axis] if some.any() else own[:, axis], *ends)
                for own, some in zip(x, kept, strict=True)
            ]
            curves.append(Curve(name, each[0][0], mass * kept.mean(1)[:, None] * [heights for _, heights in each]))
    return Outline(game.names[axis], curves)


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
            own = portrait.crowd[:, :, index, :, at]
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


def _densities(portrait: Portrait) -> Figure:
    """Over a finite horizon they are at a few times, or at the last if there are several populations."""
    game, last, alone = portrait.game, len(portrait.times) - 1, len(portrait.game.players) == 1
    figure, axes = panels(len(game.space.smooth), "The crowd at rest" if game.at_rest else "The crowd's density")
    for at, axis in zip(game.space.smooth, axes, strict=False):
        ends = game.space.low[at], game.space.high[at]
        for index, (player, colour) in enumerate(zip(game.players, COLOURS, strict=False)):
            own = portrait.crowd[:, :, index, :, at]
            if game.at_rest or not alone:
                line = smoothing.density(
                    own.ravel() if game.at_rest else own[:, last].ravel(), *ends, game.space.periodic[at]
                )
                axis.plot(*line, color=colour, label=f" {player.name}" + ("" if game.at_rest else ", at the end"))
                axis.fill_between(*line, color=colour, alpha=0.15, linewidth=0)
                continue
            for count, moment in enumerate((0, last // 4, last // 2, last)):
                line = smoothing.density(own[:, moment].ravel(), *ends, game.space.periodic[at])
                axis.plot(*line, color=colormaps["viridis"](count / 4), label=f"t = {portrait.times[moment]:.3g}")
        tops = sorted(line.get_ydata().max() for line in axis.lines)
        axis.set_ylim(0, 1.05 * min(tops[-1], 3 * tops[-min(2, len(tops))]))  # a narrow start would flatten the rest
        labelled(axis, game.names[at], "density")
    if len(axes[0].lines) > 1:
        legend(axes[0])
    return figure
