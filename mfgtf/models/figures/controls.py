"""Each control against the state, or in each state over time."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfgtf.backend import Array
from mfgtf.models.figures.panels import MOST_STATES, by_state, labelled, legend, panels
from mfgtf.models.figures.portrait import Portrait
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.model.game import Game


def across_the_crowd(portrait: Portrait) -> Figure:
    """Each control goes against the axis that it varies with most, with the others at their medians."""
    game, last, each = portrait.game, len(portrait.times) - 1, _each_control(portrait.game)
    figure, axes = panels(len(each), "The controls across the crowd")
    for axis, (row, index, at) in zip(axes, each, strict=False):
        x, used = portrait.x[0, :, index], portrait.control[0, :, row]
        ranked = _ranked(x[last // 2], used[last // 2])
        across, *others = (own for own in ranked if own in game.space.smooth)
        lines: list[tuple[int, dict[int, float], str]] = []  # the moment, the values of other axes, and the label
        if game.space.states:
            by, moment = next(own for own in ranked if own in game.space.states), 0 if game.long_run else last // 2
            when = "" if game.long_run else f", t = {portrait.times[moment]:.3g}"
            lines = [(moment, {by: value}, label + when) for value, label in _shown_states(game, by)]
        elif game.long_run and others:
            values = np.quantile(x[0, :, others[0]], [0.1, 0.5, 0.9])
            lines = [(0, {others[0]: own}, f" {game.names[others[0]]} = {own:.3g}") for own in values]
        else:
            moments = [0] if game.long_run else [0, last // 3, 2 * last // 3, last - 1]
            lines = [(own, {}, f"t = {portrait.times[own]:.3g}") for own in moments]
        for count, (moment, fixed, label) in enumerate(lines):
            points = np.tile(np.quantile(x[moment], 0.5, 0, method="nearest"), (100, 1)).astype(float)
            low, high = np.quantile(x[moment, :, across], [0.003, 0.997])
            points[:, across] = np.linspace(low, high, 100)
            points[:, list(fixed)] = list(fixed.values())
            control = portrait.steering(index, points, portrait.times[moment], portrait.levels[0, moment])[:, at]
            axis.plot(points[:, across], control, color=colormaps["viridis"](count / len(lines)), label=label)
        labelled(axis, game.names[across], game.players[index].controls[at], game.players[index].name)
        if len(lines) > 1 and (lines[0][1] or axis is axes[0]):
            legend(axis)
    return figure


def _each_control(game: Game) -> list[tuple[int, int, int]]:
    """Return each control's row among all, its population, and its place there."""
    each = [(index, at) for index, player in enumerate(game.players) for at in range(len(player.controls))]
    return [(row, index, at) for row, (index, at) in enumerate(each) if not game.players[index].unsteered]


def _ranked(x: Array, used: Array) -> list[int]:
    """Return the axes, by how much a control varies with each."""
    apart = x - x.mean(0, float)
    return np.argsort(-np.abs(used @ apart) / (apart.std(0) + 1e-300)).tolist()


def _shown_states(game: Game, axis: int) -> list[tuple[float, str]]:
    own = game.space.states[axis]
    return [(own.values[at], f" {game.names[axis]} = {own.labels[at]}") for at in spaced(own.values, MOST_STATES)]


def in_each_state(portrait: Portrait) -> Figure:
    """With states alone, each control has a line for each value of the axis that it varies with most."""
    game, times, each = portrait.game, portrait.times[:-1], _each_control(portrait.game)
    figure, axes = panels(len(each), "The controls in each state")
    for axis, (row, index, at) in zip(axes, each, strict=False):
        x = np.concatenate(portrait.x[0, :, index])
        by, middle = _ranked(x, portrait.control[0, :, row].ravel())[0], np.quantile(x, 0.5, 0, method="nearest")
        values, labels = zip(*_shown_states(game, by), strict=True)
        points = np.where(np.arange(game.dim) == by, np.array(values)[:, None], middle)
        controls = np.array([portrait.steering(index, points, time, portrait.levels[0, 0])[:, at] for time in times])
        by_state(axis, game, times, controls, list(labels), game.players[index].controls[at])
        axis.set_title(game.players[index].name, parse_math=False, fontsize=10)
    return figure
