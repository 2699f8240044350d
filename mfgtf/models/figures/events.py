"""The states' shares, and where agents leave."""

import numpy as np
from matplotlib.figure import Figure

from mfgtf.models.figures.panels import MOST_STATES, by_state, labelled, legend, panels
from mfgtf.models.figures.portrait import Portrait
from mfgtf.problem.model.clock import spaced
from mfgtf.serve.figures.scene import COLOURS


def shares(portrait: Portrait) -> Figure:
    game = portrait.game
    each = [(index, at, own) for index in range(len(game.players)) for at, own in game.space.states.items()]
    figure, axes = panels(len(each), "Each state's share")
    for axis, (index, at, own) in zip(axes, each, strict=False):
        places = np.searchsorted(own.middles, np.concatenate(portrait.crowd[:, :, index, :, at], 1))
        shares = np.array([np.bincount(row, None, len(own.values)) / len(row) for row in places])
        by_state(axis, game, portrait.times, shares, [f" {game.names[at]} = {label}" for label in own.labels], "share")
        axis.set_title(game.players[index].name, parse_math=False, fontsize=10)
    return figure


def exits(portrait: Portrait) -> Figure:
    game, timed = portrait.game, not portrait.game.long_run
    figure, axes = panels(
        game.dim + timed, "The mass that is present, and where agents leave" if timed else "Where agents leave"
    )
    for (index, flows), colour in zip(game.flows.items(), COLOURS, strict=False):
        label, doors = f" {game.players[index].name}", portrait.doors[index]
        if timed and portrait.foreseen is not None:
            axes[0].plot(portrait.course_times, portrait.foreseen[:, flows.mass], color=colour, label=label)
            labelled(axes[0], "t", "mass")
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
            labelled(axis, game.names[at], "share of those who leave")
    if len(game.flows) > 1:
        legend(axes[0])
    return figure
