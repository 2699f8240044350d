"""What each row will become, or once was: the labels of the rows that it lands among."""

from typing import Any, NamedTuple

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.io.tables import annotated, rows, timeline
from mfgtf.serve.live import LiveModel

NEIGHBOURS, MOST_LABELS = 15, 100


class Fates(NamedTuple):
    """For each row, its likeliest `fate` and the `share` of its neighbours that have it.

    `transitions` is a data frame: for each time and label, the number of `rows` and the share of their mass that ends
    with each label at `time`.
    """

    fate: Array
    share: Array
    transitions: Any
    time: float

    def figure(self) -> Any:
        """Return the transitions as a matplotlib figure."""
        from mfgtf.serve.figures import transitions

        return transitions.draw(self.transitions, self.time)


def of_frame(live: LiveModel, data: Any, label: str, t1: float | None) -> Fates:
    problem = live.problem
    frame = data.obs if annotated.is_annotated(data) else rows.as_frame(data)
    if frame is None:
        raise InputError("data must be a frame or an AnnData, with a column of times and one of labels.")
    names, time = [str(name) for name in frame.columns], getattr(problem, "clock", {}).get("column", "t")
    times, labels = (frame.iloc[:, rows.find("data", names, name)] for name in (time, label))
    points = rows.queried("data", data, problem.names, bool(problem.columns))
    moments = timeline.read(f"data: column {time}", times, getattr(problem, "clock", {}).get("labels"))[0]
    return of_rows(live, points, moments, labels, t1)


def of_rows(live: LiveModel, points: Array, times: Array, labels: Any, t1: float | None) -> Fates:
    """`labels` is a pandas column. A row without a label gets a fate, but lends none."""
    import pandas as pd
    from sklearn.neighbors import KNeighborsClassifier

    end = float(checks.times("t1", live.problem.span[1] if t1 is None else t1, 1, live.problem.span)[0])
    known, names = labels.notna().to_numpy(), labels.astype(object).fillna("(none)").astype(str).to_numpy(str)
    seen = known & np.isclose(times, end, rtol=2e-7, atol=1e-6 * live.problem.horizon)
    if not seen.any():
        listed = ", ".join(f"{time:g}" for time in np.unique(times[known])[:12]) or "none"
        raise InputError(f"No row with a label is at time {end:g}. Set t1 to a time that has some ({listed}).")
    if (count := len(set(names))) > MOST_LABELS:
        raise InputError(f"The labels take {count:,} values. Name a column of up to {MOST_LABELS} kinds.")
    voters = KNeighborsClassifier(min(NEIGHBOURS, int(seen.sum()))).fit(points[seen], names[seen])
    moved = live.query("transport", points, times, end)
    shares = voters.predict_proba(moved["position"])
    shares[seen] = names[seen, None] == voters.classes_
    # Forward, a row counts for all its offspring. Backward, each has one ancestor.
    mass = np.exp(np.where(times < end, moved.get("log_growth", 0.0), 0.0))
    index = pd.MultiIndex.from_arrays([times, names], names=["time", "label"])
    groups = pd.DataFrame(shares * mass[:, None], index, voters.classes_)[~seen].groupby(level=[0, 1])
    transitions = (totals := groups.sum()).div(totals.sum(axis=1), axis=0)
    transitions.insert(0, "rows", groups.size(), allow_duplicates=True)
    return Fates(voters.classes_[shares.argmax(1)], shares.max(1), transitions, end)
