"""The figures of a `Game`, under its own names: the aggregates, the crowd's quantiles, and the controls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfgtf.backend import Array
from mfgtf.models.fate import resampled
from mfgtf.models.walked import Walked
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.model.game import Game
from mfgtf.serve.figures.scene import COLOURS

MOST_PANELS, ACROSS = 12, 4
BLUE, RED = COLOURS[:2]
MOST_STATES = 8  # that get a line each

Steering = Callable[[int, Array, float, Array], Array]


class Portrait(NamedTuple):
    """Simulated crowds. By world and time they have `x [P, N, d]`, all the `control [M, N]`, and `levels [K]`.

    `foreseen` are the answer's own levels, and `steering(population, x, t, levels)` is its control. For each
    population, `doors [N, d]` are places at which its agents leave.
    """

    game: Game
    times: Array
    x: Array
    control: Array
    levels: Array
    foreseen: Array | None
    steering: Steering
    doors: list[Array]

    @classmethod
    def of(cls, game: Game, crowd: Walked, worlds: int, foreseen: Array | None, steering: Steering) -> "Portrait":
        """Agents of unequal weights are drawn again by those."""
        x, control, rng = crowd.x.copy(), crowd.control.copy(), np.random.default_rng(0)
        owners = np.repeat(range(len(game.players)), [len(own.controls) for own in game.players])
        for time, index in np.ndindex(crowd.weights.shape[:2]):
            picks = resampled(crowd.weights[time, index], rng)
            x[time, index], control[time, owners == index] = (
                x[time, index, picks],
                control[time, owners == index][:, picks],
            )
        each = zip(crowd.doors, crowd.outflow, strict=True)
        doors = [own[resampled(lost, rng)] if lost.any() else own[:0] for own, lost in each]
        x, control, levels = (np.array(np.split(own, worlds, 2)) for own in (x, control, crowd.levels))
        return cls(game, crowd.times, x, control, levels[..., 0], foreseen, steering, doors)


def draw(portrait: Portrait) -> dict[str, Figure]:
    game = portrait.game
    figures = {"aggregates": _levels(portrait)} if game.stated and not game.long_run else {}
    if game.space.states:
        figures["states"] = _states(portrait)
    if game.space.smooth:
        figures["crowd"] = _long_run(portrait) if game.at_rest else _quantiles(portrait)
    if not all(player.unsteered for player in game.players):
        figures["controls"] = _controls(portrait) if game.space.smooth else _controls_in_time(portrait)
    return figures | ({"exits": _exits(portrait)} if game.flows else {})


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
    figure, axes = _panels(len(game.space.smooth), title)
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
        _label(axis, "t", game.names[at], "some agents, on a periodic axis" if game.space.periodic[at] else "")
    if len(game.players) > 1 and not game.space.periodic[0]:
        _legend(axes[0])
    return figure


def _long_run(portrait: Portrait) -> Figure:
    game = portrait.game
    levels = ", ".join(f"{game.statistics[at].name} = {portrait.foreseen[0, at]:.4g}" for at in game.stated[:4])  # type: ignore[index]
    figure, axes = _panels(len(game.space.smooth), f"The long-run distribution{', with ' if levels else ''}{levels}")
    for at, axis in zip(game.space.smooth, axes, strict=False):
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
    game, last, each = portrait.game, len(portrait.times) - 1, _each_control(portrait.game)
    figure, axes = _panels(len(each), "The controls across the crowd")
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
        _label(axis, game.names[across], game.players[index].controls[at], game.players[index].name)
        if len(lines) > 1 and (lines[0][1] or axis is axes[0]):
            _legend(axis)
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


def _controls_in_time(portrait: Portrait) -> Figure:
    """With states alone, each control has a line for each value of the axis that it varies with most."""
    game, times, each = portrait.game, portrait.times[:-1], _each_control(portrait.game)
    figure, axes = _panels(len(each), "The controls in each state")
    for axis, (row, index, at) in zip(axes, each, strict=False):
        x = np.concatenate(portrait.x[0, :, index])
        by, middle = _ranked(x, portrait.control[0, :, row].ravel())[0], np.quantile(x, 0.5, 0, method="nearest")
        values, labels = zip(*_shown_states(game, by), strict=True)
        points = np.where(np.arange(game.dim) == by, np.array(values)[:, None], middle)
        controls = np.array([portrait.steering(index, points, time, portrait.levels[0, 0])[:, at] for time in times])
        _by_state(axis, game, times, controls, list(labels), game.players[index].controls[at])
        axis.set_title(game.players[index].name, parse_math=False, fontsize=10)
    return figure


def _by_state(axis: Any, game: Game, times: Array, values: Array, labels: list[str], up: str) -> None:
    """Draw `values [times, states]` as lines, or in the long run as bars."""
    if game.at_rest:
        axis.bar(range(len(labels)), values.mean(0), color=BLUE)
        ticks = spaced(values[0], MOST_STATES)
        axis.set_xticks(ticks, [labels[at].partition("= ")[2] for at in ticks], parse_math=False)
        return _label(axis, labels[0].partition(" =")[0], up)
    for at, colour in zip(spaced(values[0], MOST_STATES), COLOURS, strict=False):
        axis.plot(times, values[:, at], color=colour, label=labels[at])
    _label(axis, "t", up)
    _legend(axis)


def _states(portrait: Portrait) -> Figure:
    game = portrait.game
    each = [(index, at, own) for index in range(len(game.players)) for at, own in game.space.states.items()]
    figure, axes = _panels(len(each), "Each state's share of the simulated agents")
    for axis, (index, at, own) in zip(axes, each, strict=False):
        places = np.searchsorted(own.middles, np.concatenate(portrait.x[:, :, index, :, at], 1))
        shares = np.array([np.bincount(row, None, len(own.values)) / len(row) for row in places])
        _by_state(axis, game, portrait.times, shares, [f" {game.names[at]} = {label}" for label in own.labels], "share")
        axis.set_title(game.players[index].name, parse_math=False, fontsize=10)
    return figure


def _exits(portrait: Portrait) -> Figure:
    game, timed = portrait.game, not portrait.game.long_run
    figure, axes = _panels(
        game.dim + timed, "The mass that is present, and where agents leave" if timed else "Where agents leave"
    )
    for (index, flows), colour in zip(game.flows.items(), COLOURS, strict=False):
        label, doors = f" {game.players[index].name}", portrait.doors[index]
        if timed and portrait.foreseen is not None:
            axes[0].plot(portrait.times, portrait.foreseen[:, flows.mass], color=colour, label=label)
            _label(axes[0], "t", "mass")
        for at, axis in enumerate(axes[timed:] if len(doors) else ()):
            weights = np.full(len(doors), 1 / len(doors))
            if own := game.space.states.get(at):
                shares = np.bincount(np.searchsorted(own.middles, doors[:, at]), weights, len(own.values))
                axis.bar(range(len(shares)), shares, color=colour, alpha=0.6, label=label)
                axis.set_xticks(ticks := spaced(shares, MOST_STATES), [own.labels[tick] for tick in ticks])
            else:
                seen = np.quantile(np.r_[portrait.x[0, 0, index, :, at], doors[:, at]], [0.002, 0.998])
                axis.hist(
                    np.clip(doors[:, at], *seen), 60, range=seen, weights=weights, color=colour, alpha=0.6, label=label
                )
            _label(axis, game.names[at], "share of those who leave")
    if len(game.flows) > 1:
        _legend(axes[0])
    return figure
