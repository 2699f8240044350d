"""A smooth density along one axis, from agents."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mfgtf.backend import Array

BINS = 160
WIDTH = 1.3  # times Silverman's, since a figure's roughness is worse than its blur


def density(
    x: Array, low: float = -np.inf, high: float = np.inf, periodic: bool = False, span: Array | None = None
) -> tuple[Array, Array]:
    """Return places and heights, within the bounds. They reach over the `span`, or else over nearly all the agents."""
    first, lower, upper, last = np.quantile(x, [0.001, 0.25, 0.75, 0.999])
    width = WIDTH * 0.9 * (min(x.std(), (upper - lower) / 1.34) or x.std()) * len(x) ** -0.2 + 1e-9 * (
        abs(first) + 1e-30
    )
    ends = (
        (low, high) if periodic else np.clip([first - 3 * width, last + 3 * width] if span is None else span, low, high)
    )
    counts, edges = np.histogram(x.astype(float), BINS, (ends[0], ends[1]))
    step = edges[1] - edges[0]
    heights = gaussian_filter1d(counts / len(x) / step, max(width / step, 0.7), mode="wrap" if periodic else "reflect")
    return (edges[1:] + edges[:-1]) / 2, heights
