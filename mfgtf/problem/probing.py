"""Find by trial the few directions that a user's cost depends on, so that the others can be solved directly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, Tensor, tf

PROBES = 2048
REACH = 100  # of the start's spread
TOLERANCE = 1e-4  # which a function that computes in float32 can meet


class Dependence(NamedTuple):
    """c(x, t, log ρ) = c₀(directions · x, t) + entropy · log ρ, for orthonormal rows `directions`."""

    directions: Array
    entropy: float


def probes(mean: Array, spread: Array, count: int, rng: np.random.Generator) -> Array:
    """Return points about a crowd at every distance, from within it to far beyond."""
    return mean + spread * np.geomspace(0.5, REACH, count)[:, None] * rng.standard_normal((count, len(mean)))


def dependence(cost: Callable[..., Tensor], mean: Array, spread: Array, span: tuple[float, float]) -> Dependence | None:
    """Return what the cost's gradients span, if it then holds on fresh points too. `None` means anything."""
    rng, count = np.random.default_rng(0), max(PROBES, 4 * len(mean))
    x, t, level = (
        tf.constant(v) for v in (probes(mean, spread, count, rng), rng.uniform(*span, count), rng.normal(-2, 3, count))
    )
    with tf.GradientTape() as tape:
        tape.watch([x, level])
        values = cost(x, t, level)
    try:
        slopes, by_level = (slope.numpy() for slope in tape.gradient(values, [x, level], unconnected_gradients="zero"))
    except LookupError:
        return None
    lengths, entropy = np.linalg.norm(slopes, axis=1), float(np.median(by_level))
    if not (np.isfinite(lengths).all() and lengths.any() and entropy >= 0 and np.ptp(by_level) <= TOLERANCE * entropy):
        return None
    felt = lengths > 1e-12 * lengths.max()
    _, sizes, axes = np.linalg.svd(slopes[felt] / lengths[felt, None], full_matrices=False)
    directions = axes[sizes > TOLERANCE * sizes[0]]
    # A step has no gradient to show, but it does change the value.
    fresh = probes(mean, spread, count, rng)
    whole, projected = (
        cost(tf.constant(v), t, level).numpy() for v in (fresh, mean + (fresh - mean) @ directions.T @ directions)
    )
    holds = np.abs(whole - projected) <= 10 * TOLERANCE * (np.abs(whole) + np.abs(whole).mean())
    return Dependence(directions, entropy) if holds.all() else None
