"""The one-line way in for point clouds and time courses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError, within
from mfgtf.io.tables import annotated, rows, timeline
from mfgtf.problem.course import LEAST_ROWS, MOST_TIMES, Course, checked_growth
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import KL


def snapshots(
    clouds: Any,
    times: Any = None,
    *,
    time: str | None = None,
    growth: float | str | None = None,
    diffusion: float = 0.0,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    obsm: str | None = None,
) -> Problem:
    """Return the problem of passing through some clouds in turn.

    Args:
        clouds: a list of two or more arrays, frames or `Points`; or one frame or AnnData, with the column `time`.
        times: the time of each cloud in a list (evenly from 0 to 1), or a dict from the column's labels to times.
        growth: δ, or `"auto"`, to let mass follow the clouds' sizes. Moving about 2δ costs as much as dying and being
            born again.
        diffusion: ν, for agents that follow dX = v dt + √(2ν) dW.
        columns, weights: a frame's coordinate columns, and its column of weights.
        obsm: an AnnData's coordinates (`X_pca`).
    """
    checked_growth(growth)
    if not isinstance(clouds, list | tuple):
        return _of_frame(clouds, times, time, growth, diffusion, columns, weights, obsm)
    if len(clouds) < 2 or time is not None:
        raise InputError(
            "clouds is a list, so it needs two or more arrays, frames or mfgtf.Points, and no time column."
        )
    found = []
    headers = [[str(name) for name in frame] for frame in map(rows.as_frame, clouds) if frame is not None]
    for header in headers if columns else ():  # `columns` would rename a frame that has none of them
        rows.require_same("A frame", header, headers[0], "give arrays in one order")
    for index, cloud in enumerate(clouds):
        with within(f"clouds[{index}]: "):
            frame, names = annotated.as_frame(cloud, obsm) if annotated.is_annotated(cloud) else (cloud, None)
            found.append(cloud if isinstance(cloud, Points) else Points(frame, weights, columns or names))
    if len(found) == 2 and times is None and growth is None and not diffusion:
        return Problem(found[0], terminal=[KL(found[1])])
    moments = np.linspace(0, 1, len(found)) if times is None else checks.numbers("times", times, (1,))
    if len(moments) != len(found) or len(set(moments)) != len(found):
        raise InputError(f"times must be {len(found)} different numbers: one for each cloud.")
    _require_enough("clouds", moments, [cloud.rows for cloud in found])
    return Course([found[index] for index in moments.argsort()], np.sort(moments), growth, diffusion)


def by_time(
    owner: str, table: rows.Rows, times: Array, weights: Array | None, labels: Any
) -> tuple[list[Points], Array]:
    """Return a cloud for each time, and those times. `labels` name the rows."""
    moments, counts = np.unique(times, return_counts=True)
    _require_enough(owner, moments, counts)
    clouds = []
    for moment in moments:
        own = times == moment
        with within(f"{owner}, at time {moment:g}: "):
            clouds.append(Points(table.values[own], None if weights is None else weights[own], table.names))
        clouds[-1].stray_rows = [str(labels[own][int(row)]) for row in clouds[-1].stray_rows]
    return clouds, moments


def _of_frame(
    data: Any, times: Any, time: str | None, growth: Any, diffusion: float, columns: Any, weights: Any, obsm: Any
) -> Course:
    frame, names = annotated.as_frame(data, obsm) if annotated.is_annotated(data) else (rows.as_frame(data), None)
    if frame is None or time is None or not isinstance(times, Mapping | None):
        raise InputError(
            "clouds must be a list of arrays, or one frame or AnnData with time='COLUMN'. With a column, times is a "
            "dict from its labels to numbers."
        )
    own = [str(label) for label in frame.columns]
    apart = [rows.find("clouds", own, name) for name in (time, weights) if name is not None]
    moments, labels = timeline.read(f"clouds: column {time}", frame.iloc[:, apart[0]], times or None)
    shares = None if weights is None else rows.read("weights", frame.iloc[:, apart[1:]], [weights]).values[:, 0]
    rest = frame.iloc[:, [index for index in range(len(own)) if index not in apart]]
    for name in columns or ():
        rows.find("clouds", own, name)
    table = rows.read("clouds", rest, columns or names)
    clock = {"column": own[apart[0]], "labels": labels}
    return Course(*by_time("clouds", table, moments, shares, frame.index), growth, diffusion, clock)


def _require_enough(owner: str, times: Array, counts: Any) -> None:
    if len(times) < 2:
        raise InputError(
            f"{owner} has only one time, {times[0]:g}. Give rows from two or more, or another time column."
        )
    if len(times) > MOST_TIMES:
        raise InputError(
            f"{owner} has {len(times):,} different times, and the limit is {MOST_TIMES}. Round them into bins."
        )
    if min(counts) < LEAST_ROWS:
        raise InputError(
            f"{owner} has too few rows at time {times[np.argmin(counts)]:g}: {min(counts)}, where a "
            f"snapshot needs {LEAST_ROWS}. Remove that time, or merge it with a neighbour."
        )
