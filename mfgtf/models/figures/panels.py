"""Panels whose labels are the user's text."""

from typing import Any

from matplotlib.figure import Figure

from mfgtf.backend import Array
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.model.game import Game
from mfgtf.serve.figures.scene import COLOURS

MOST_PANELS, ACROSS = 12, 4
BLUE, RED = COLOURS[:2]
MOST_STATES = 8  # that get a line each


def panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    shown = min(count, MOST_PANELS)
    rows, columns = -(-shown // ACROSS), min(shown, ACROSS)
    width, height = 0.3 + 3.6 * columns + 1.6 * (columns == 1), 0.5 + 3.0 * rows
    figure = Figure(figsize=(width, height))  # fixed margins draw in half the time of an automatic layout
    figure.subplots_adjust(0.95 / width, 0.55 / height, 1 - 0.2 / width, 1 - 0.6 / height, 0.36, 0.33)
    figure.suptitle(title + (f" (the first {shown} of {count})" if shown < count else ""), fontsize=11)
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(shown)]
    for axis in axes:
        axis.locator_params("x", nbins=5)  # or long numbers run into each other
    return figure, axes


def labelled(axis: Any, across: str, up: str, title: str = "") -> None:
    axis.set_xlabel(across, parse_math=False)
    axis.set_ylabel(up, parse_math=False)
    axis.set_title(title, parse_math=False, fontsize=10)


def legend(axis: Any) -> None:
    for text in axis.legend(fontsize=8).get_texts():
        text.set_parse_math(False)


def by_state(axis: Any, game: Game, times: Array, values: Array, labels: list[str], up: str) -> None:
    """Draw `values [times, states]` as lines, or in the long run as bars."""
    if game.at_rest:
        axis.bar(range(len(labels)), values.mean(0), color=BLUE)
        ticks = spaced(values[0], MOST_STATES)
        axis.set_xticks(ticks, [labels[at].partition("= ")[2] for at in ticks], parse_math=False)
        return labelled(axis, labels[0].partition(" =")[0], up)
    for at, colour in zip(spaced(values[0], MOST_STATES), COLOURS, strict=False):
        axis.plot(times, values[:, at], color=colour, label=labels[at])
    labelled(axis, "t", up)
    axis.update_datalim([(times[0], 0)])  # or a share that hardly moves would fill the panel
    legend(axis)
