"""How a controlled agent jumps between nodes, and its two linear equations: Kolmogorov's and Fokker-Planck.

Differences are central. Where the noise is too weak for that, just enough is added to keep every rate positive, which
without noise is the upwind scheme. Steps in time are BDF2's, solved along one axis after another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgtsv
from scipy.sparse.linalg import LinearOperator, bicgstab, splu
from scipy.special import exprel

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models.lattice.lattice import Lattice

DIRECT_DIM = 2  # with more, a factorisation of the long run's equations fills in
FORGETTING = 1e-7  # of the discount: the rate at which the long run's crowd is put back at its start
STABLE_RATIO = 2.4

Term = tuple[Array, Any]


def enough_variance(variance: Any, drift: Array, gaps: Array) -> Array:
    return np.maximum(variance, np.maximum(drift * gaps[1], -drift * gaps[0]))


class Generator:
    """`drifts` and `variances` have an array `[T, N]` for each axis.

    Each of the `crossings` of two axes and of the `leaps` is such an array with a matrix. Those are taken explicitly.
    """

    def __init__(
        self, lattice: Lattice, drifts: list[Array], variances: list[Array], crossings: list[Term], leaps: list[Term]
    ) -> None:
        self.leaps = leaps
        self.lattice, self.drifts, stencils = lattice, drifts, lattice.stencils
        self.halves = [
            enough_variance(v, b, own.gaps) / 2 for v, b, own in zip(variances, drifts, stencils, strict=True)
        ]
        self.parts = [
            *((drift, own.first) for drift, own in zip(drifts, stencils, strict=True)),
            *((half, own.second) for half, own in zip(self.halves, stencils, strict=True)),
            *crossings,
            *leaps,
        ]

    def applied(self, values: Array) -> Array:
        """Map Φ `[T, N]` to its expected rate of change."""
        return sum(factor * (matrix @ values.T).T for factor, matrix in self.parts)  # type: ignore[return-value]

    def values(self, running: Array, terminal: Array, discount: float, guess: Array) -> Array:
        """Return the cost to go, `[T, N]`. The long run has no `terminal` cost, and starts from a `guess`."""
        if len(times := self.lattice.times) == 1:
            return self._stationary(discount, running[0], guess[0], False)[None]
        values, steps = np.empty((len(times), self.lattice.size)), self._steps(np.diff(times)[::-1])
        # What is alike everywhere is discounted exactly, so that a large constant adds no error.
        level, last = (own[np.abs(own).argmin()] for own in (running[0], terminal))
        left = times[-1] - times
        values[-1], running = terminal - last, running - level
        for at, (memory, length) in zip(range(len(times) - 2, -1, -1), steps, strict=True):
            later, fade = values[at + 1], 1 + discount * length
            if self.lattice.monotone:
                rate = running[at] + sum(factor[at] * (matrix @ later) for factor, matrix in self.leaps)
                values[at] = self._implicit(at, length / fade, (later + length * rate) / fade, False)
                continue
            trend = memory * (later - values[at + 2]) if memory else 0.0
            rate = running[at] - discount * later + sum(factor[at] * (matrix @ later) for factor, matrix in self.parts)
            values[at] = later + self._implicit(at, length / fade, (trend + length * rate) / fade, False)
        return values + (level * left * exprel(-discount * left) + last * np.exp(-discount * left))[:, None]

    def masses(self, start: Array, discount: float, guess: Array) -> Array:
        """Return the crowd's share on each node, `[T, N]`: the solution of the Fokker-Planck equation."""
        if len(times := self.lattice.times) == 1:
            return self.visits(start, FORGETTING * discount, guess)
        masses, flows = np.empty((len(times), self.lattice.size)), [(own, m.T.tocsr()) for own, m in self.parts]
        masses[0] = start
        for at, (memory, length) in enumerate(self._steps(np.diff(times)), 1):
            earlier = masses[at - 1]
            if self.lattice.monotone:
                leaping = sum(matrix.T @ (factor[at] * earlier) for factor, matrix in self.leaps)
                masses[at] = self._implicit(at, length, earlier + length * leaping, True)
                continue
            trend = memory * (earlier - masses[at - 2]) if memory else 0 * earlier
            rate = sum(matrix @ (factor[at] * earlier) for factor, matrix in flows)
            masses[at] = earlier + self._implicit(at, length, trend + length * rate, True)
        return _shares(masses)

    def visits(self, start: Array, rate: float, guess: Array) -> Array:
        """In the long run, return the shares `[1, N]` of a crowd that is put back at its start at this rate."""
        return _shares(self._stationary(rate, rate * start, guess[0], True)[None])

    def _steps(self, lengths: Array) -> list[tuple[float, float]]:
        """Return for each of BDF2's steps the share of the last one's change that it keeps, and its implicit length.

        The first step is Euler's, and so is one that is so much longer than the last that BDF2 would be unstable.
        """
        ratios = np.append(0, lengths[1:] / lengths[:-1])
        ratios[(ratios > STABLE_RATIO) | self.lattice.monotone] = 0
        return list(zip(ratios**2 / (1 + 2 * ratios), lengths * (1 + ratios) / (1 + 2 * ratios), strict=True))

    def _rates(self, at: int, axis: int) -> Array:
        """Return the rates of jumps down and up an axis, `[2, N]`."""
        first, second = self.lattice.stencils[axis].weights
        return self.drifts[axis][at] * first + self.halves[axis][at] * second

    def _implicit(self, at: int, length: float, right: Array, transposed: bool) -> Array:
        """Solve (1 − length·L) y = right, with the product over the axes in place of the sum."""
        shape = self.lattice.shape
        for axis in range(len(shape))[:: 1 if transposed else -1]:
            jumps = (length * self._rates(at, axis)).reshape(2, *shape).swapaxes(axis + 1, -1)
            lines = right.reshape(shape).swapaxes(axis, -1)
            solved = _tridiagonal(
                jumps.reshape(2, -1, shape[axis]), lines, transposed, self.lattice.space.periodic[axis]
            )
            right = solved.reshape(lines.shape).swapaxes(axis, -1).ravel()
        return right

    def _stationary(self, rate: float, right: Array, guess: Array, transposed: bool) -> Array:
        size = self.lattice.size
        matrix = rate * sparse.identity(size) - sum(sparse.diags(factor[0]) @ own for factor, own in self.parts)
        matrix = matrix.T if transposed else matrix
        if len(self.lattice.shape) <= DIRECT_DIM:
            try:
                return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)
            except RuntimeError:  # it is singular, since some rates leave nothing of the discount
                raise SolverError(
                    "A control grows without end. Give it bounds, or a cost that curves upward."
                ) from None
        # One long implicit step is the preconditioner. It is exact along the quickest axis, and keeps the mass.
        paces = sorted(np.median(self._rates(0, axis).sum(0)) for axis in range(len(self.lattice.shape)))
        length = 2 / max(paces[-2], 1e-3 * paces[-1], rate)
        step: Callable[[Array], Array] = lambda own: length * self._implicit(0, length, own, transposed)  # noqa: E731
        matrix, left = matrix.tocsr(), right - matrix @ guess
        floor = 1e-9 * np.linalg.norm(guess - guess.mean()) / length
        inverse = LinearOperator(matrix.shape, step, dtype=float)
        return guess + bicgstab(matrix, left, rtol=1e-4, atol=floor, maxiter=400, M=inverse)[0]


def crossed(lattice: Lattice, first: int, second: int) -> Any:
    """Return the mixed difference, which is zero at the ends, where agents are mirrored."""
    stencils = [lattice.stencils[axis] for axis in (first, second)]
    return (
        sparse.diags(1.0 * ((stencils[0].outward == 0) & (stencils[1].outward == 0)))
        @ stencils[0].first
        @ stencils[1].first
    )


def _shares(masses: Array) -> Array:
    masses = np.maximum(masses, 0)
    return masses / masses.sum(1, keepdims=True)


def _tridiagonal(jumps: Array, right: Array, transposed: bool, periodic: bool) -> Array:
    """Solve for many lines at once. `jumps [2, lines, n]` are the chances of a move down and up."""
    middle = 1 + jumps[0] + jumps[1]
    below, above = (-np.roll(jumps[1], 1, 1), -np.roll(jumps[0], -1, 1)) if transposed else -jumps
    if not periodic:
        return dgtsv(below.ravel()[1:], middle.ravel(), above.ravel()[:-1], right.ravel())[3]
    # Sherman and Morrison's formula, for the two corners that close each line.
    first, last, pivot, corner = below[:, 0].copy(), above[:, -1].copy(), -middle[:, 0], np.zeros_like(middle)
    below[:, 0], above[:, -1], corner[:, 0], corner[:, -1] = 0, 0, pivot, last
    middle[:, 0] -= pivot
    middle[:, -1] -= first * last / pivot
    sides = np.c_[right.ravel(), corner.ravel()]
    plain, extra = dgtsv(below.ravel()[1:], middle.ravel(), above.ravel()[:-1], sides)[3].T.reshape(2, *middle.shape)
    ends = [own[:, 0] + first / pivot * own[:, -1] for own in (plain, extra)]
    return plain - extra * (ends[0] / (1 + ends[1]))[:, None]
