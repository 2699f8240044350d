"""A table of transitions between labels, as one bar for each time and label."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

MOST_BARS = 80


def draw(table: Any, time: float) -> Figure:
    """`table` is a `Fates.transitions`. With many bars, those of the most rows are drawn."""
    table = table.iloc[np.sort(np.argsort(-table.iloc[:, 0].to_numpy(), kind="stable")[:MOST_BARS])]
    counts, shares = table.iloc[:, 0], table.iloc[:, 1:].to_numpy()
    figure = Figure(figsize=(8, 1.4 + 0.28 * max(len(table), shares.shape[1])), layout="constrained")
    axis, colours = figure.subplots(), colormaps["tab10" if shares.shape[1] <= 10 else "tab20"]
    bars: list[Any] = [
        axis.barh(range(len(table)), shares[:, k], left=shares[:, :k].sum(1), color=colours(k % colours.N))
        for k in range(shares.shape[1])
    ]
    names = [f"{label[:30]} at {start:g} ({count:,})" for (start, label), count in counts.items()]
    axis.set_yticks(range(len(table)), names, parse_math=False)
    axis.set(xlim=(0, 1), xlabel="share", title=f"Labels at time {time:g}, by label, time and number of rows")
    axis.invert_yaxis()
    for text in figure.legend(bars, [f" {name[:30]}" for name in table.columns[1:]], loc="outside right upper").texts:
        text.set_parse_math(False)
    return figure
