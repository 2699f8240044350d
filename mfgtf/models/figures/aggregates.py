"""The aggregates and the prices with their errors: over time, as responses from rest, and against each parameter."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgtf.backend import Array
from mfgtf.models.figures.panels import BLUE, RED, labelled, legend, panels
from mfgtf.models.figures.portrait import Portrait
from mfgtf.serve import frames


def draw(portrait: Portrait, report: dict[str, Any]) -> dict[str, Figure]:
    game, judged, figures = portrait.game, report.get("aggregates") or {}, {}
    if sweeps := (report.get("parameters") or {}).get("aggregates"):
        figures["parameters"] = _against_parameters(sweeps, judged, game.long_run)
    if game.stated and not game.long_run:
        figures["aggregates"] = _over_time(portrait, judged)
    if based := [at for at in game.stated if frames.is_a_base(judged.get(game.statistics[at].name, {}))]:
        figures["responses"] = _responses(portrait, based, judged)
    return figures


def _banded(axis: Any, across: Array, values: Array, error: float | None, colour: str = BLUE, label: str = "") -> None:
    axis.plot(across, values, color=colour, label=label)
    if error:
        axis.fill_between(across, values - error, values + error, color=colour, alpha=0.2, linewidth=0)


def _over_time(portrait: Portrait, judged: dict[str, Any]) -> Figure:
    game = portrait.game
    kinds = (
        "Aggregates"
        if not game.prices
        else "Prices"
        if len(game.prices) == len(game.stated)
        else "Aggregates and prices"
    )
    more = f"in {len(portrait.levels)} draws of the common noise" if game.common else "within their errors"
    figure, axes = panels(len(game.stated), f"{kinds}, {more}")
    for axis, at in zip(axes, game.stated, strict=False):
        name = game.statistics[at].name
        if portrait.foreseen is None:
            axis.plot(portrait.times, portrait.levels[:, :, at].T, color=BLUE, alpha=0.45, linewidth=1)
        else:
            _banded(axis, portrait.course_times, portrait.foreseen[:, at], judged.get(name, {}).get("error"))
        labelled(axis, "t", name)
    return figure


def _responses(portrait: Portrait, based: list[int], judged: dict[str, Any]) -> Figure:
    """They have no band. Most of an error is in the level at rest too, and so falls out."""
    assert portrait.foreseen is not None
    figure, axes = panels(len(based), "Responses, in per cent of the level at rest")
    for axis, at in zip(axes, based, strict=False):
        rest = judged[name := portrait.game.statistics[at].name]["at_rest"]
        axis.axhline(0, color="#888", linewidth=0.7)
        axis.plot(portrait.course_times, 100 * (portrait.foreseen[:, at] - rest) / abs(rest), color=BLUE)
        labelled(axis, "t", f"{name} (%)")
    return figure


def _against_parameters(sweeps: dict[str, Any], judged: dict[str, Any], endless: bool) -> Figure:
    each = [(name, parameter) for name in judged for parameter in sweeps]
    others = ", with the others mid-range" if len(sweeps) > 1 else ""
    figure, axes = panels(len(each), f"Each aggregate against each parameter{others}")
    for axis, (name, parameter) in zip(axes, each, strict=False):
        own, error = sweeps[parameter], judged[name]["error"]
        _banded(axis, own["values"], np.array(own["mean"][name]), error, BLUE, "on average")
        if not endless:
            _banded(axis, own["values"], np.array(own["last"][name]), error, RED, "at the end")
            legend(axis)
        labelled(axis, parameter, name)
    return figure
