"""How a controlled agent jumps between nodes, and its two linear equations: Kolmogorov's and Fokker-Planck.

Differences are central. Where the noise is too weak for that, just enough is added to keep every rate positive, which
without noise is the upwind scheme. Steps in time are BDF2's, solved along one axis after another, and then
for the leaps.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgtsv
from scipy.sparse.linalg import LinearOperator, bicgstab, splu
from scipy.special import exprel

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.leaps import Leaps

DIRECT_DIM = 2  # with more, a factorisation of the long run's equations fills in
FORGETTING = 1e-7  # of the discount: the rate at which the long run's crowd is put back at its start
STABLE_RATIO = 2.4
AT_ONCE = 1e6  # times a node's other rates: that of an exit at once
LEAPT, MOST_LEAPS = 1e-4, 400  # the share of a step's change that may be left to leap again; and the leaps in a step
TIE = 1e-13  # of the costs: a gain by leaving that is only rounding

Term = tuple[Array, Any]


class Inflow(NamedTuple):
    """Newcomers land on the nodes by the shares `at`. For each time, as in `events.Entry`."""

    at: Array
    rate: Array
    replacing: Array


def enough_variance(variance: Any, drift: Array, gaps: Array) -> Array:
    return np.maximum(variance, np.maximum(drift * gaps[1], -drift * gaps[0]))


class Generator:
    """`drifts` and `variances` have an array `[T, N]` for each axis.

    Each of the `crossings` of two axes is such an array with a matrix, and is taken explicitly. `hazard` is the rate at
    which agents leave, if any do.

    Φ's steps are of the second order on the nodes where `core` is 1. Far from the crowd it may flatten within a step,
    where those would overshoot and turn its slope, and a control would then run off without end.
    """

    def __init__(
        self,
        lattice: Lattice,
        drifts: list[Array],
        variances: list[Array],
        crossings: list[Term],
        leaps: list[Leaps],
        core: Array,
    ) -> None:
        self.lattice, self.drifts, self.leaps, stencils = lattice, drifts, leaps, lattice.stencils
        self.crossings, self.core = crossings, core
        self.hazard: Array | None = None
        self.halves = [
            enough_variance(v, b, own.gaps) / 2 for v, b, own in zip(variances, drifts, stencils, strict=True)
        ]
        self.leaping = sum((own.rates.sum(0) for own in leaps), np.zeros((len(lattice.times), 1)))
        self.parts = [
            *((drifts[axis], stencils[axis].first) for axis in lattice.space.smooth),
            *((self.halves[axis], stencils[axis].second) for axis in lattice.space.smooth),
            *crossings,
        ]

    def applied(self, values: Array) -> Array:
        """Map Φ `[T, N]` to its expected rate of change."""
        found = sum((factor * (matrix @ values.T).T for factor, matrix in self.parts), -self.leaping * values)
        for own in self.leaps:
            found += [own.landed(at, row) for at, row in enumerate(values)]
        return found if self.hazard is None else found - self.hazard * values

    def paces(self, discount: float) -> Array:
        """Return the rate at which anything happens on each node, `[T, N]`."""
        times = self.lattice.times
        least = discount + (1 / np.gradient(times)[:, None] if len(times) > 1 else 0) + 0 * self.drifts[0]
        return sum((self.rates(slice(None), axis).sum(0) for axis in self.lattice.space.smooth), self.leaping + least)

    def values(self, running: Array, terminal: Array, discount: float, guess: Array, at_rest: bool = False) -> Array:
        """Return the cost to go, `[T, N]`. The long run has no `terminal` cost, and starts from a `guess`.

        A terminal cost that is `at_rest` stays exactly as it is, for as long as nothing else changes.
        """
        if len(times := self.lattice.times) == 1:
            return self._solver(discount, False)(running[0], guess[0])[None]
        # What is alike everywhere is discounted exactly, so that a large constant adds no error.
        level, last = (own[np.abs(own).argmin()] * (self.hazard is None) for own in (running[0], terminal))
        level = discount * last if at_rest else level
        values, left, running = np.empty(running.shape), times[-1] - times, running - level
        values[-1] = terminal - last
        for at, memory, length in self._steps_back():
            values[at] = self._step_back(at, memory, length, values, running[at], discount)
        return values + (level * left * exprel(-discount * left) + last * np.exp(-discount * left))[:, None]

    def stopped(
        self, running: Array, terminal: Array, discount: float, guess: Array, cost: Array, eagerness: Array
    ) -> tuple[Array, Array]:
        """Return the cost to go of agents who may leave for a `cost`, and what staying for one more move would lose.

        The long run is solved by Howard's iteration from some `eagerness`. Over time it is by Ikonen and Toivanen's
        splitting, which carries that loss from one step to the next.
        """
        tie = TIE * np.abs(guess).max()
        if len(self.lattice.times) == 1:
            paces, values, hazard = self.paces(discount), guess, self.hazard
            for _ in range(2 * sum(self.lattice.shape)):
                leaving = AT_ONCE * paces * (eagerness > 0)
                self.hazard = leaving if hazard is None else hazard + leaving
                values, self.hazard = self.values(running + leaving * cost, terminal, discount, values), hazard
                losing = (running + self.applied(values) - discount * values) * (leaving > 0)
                if (((eagerness := values - cost + losing / paces - tie) > 0) == (leaving > 0)).all():
                    break
            return values, eagerness
        values, eagerness, losing = np.empty(cost.shape), np.empty(cost.shape), 0.0
        values[-1] = np.minimum(terminal, cost[-1])
        for at, memory, length in self._steps_back():
            share = length / (1 + length * (discount + (0 if self.hazard is None else self.hazard[at])))
            staying = self._step_back(at, memory, length, values, running[at] - losing, discount) + share * losing
            values[at], eagerness[at] = np.minimum(staying, cost[at]), staying - cost[at] - tie
            losing = (staying - values[at]) / share
        eagerness[-1] = np.where(np.abs(terminal - cost[-1]) > tie, terminal - cost[-1], eagerness[-2])
        return values, eagerness

    def masses(self, start: Array, discount: float, guess: Array, inflow: Inflow | None = None) -> Array:
        """Return the crowd's mass on each node, `[T, N]`: the solution of the Fokker-Planck equation."""
        if len(times := self.lattice.times) == 1:
            forgetting = FORGETTING * discount
            return self._renewed(start, forgetting, guess, inflow) if inflow else self.visits(start, forgetting, guess)
        masses, leaving = np.empty((len(times), self.lattice.size)), 0.0
        masses[0], flows = start, [(own, matrix.T.tocsr()) for own, matrix in self.parts]
        for at, (memory, length) in enumerate(self._steps(np.diff(times)), 1):
            earlier, hazard = masses[at - 1], 0.0 if self.hazard is None else self.hazard[at]
            rate = (inflow.rate[at] + inflow.replacing[at] * leaving) * inflow.at if inflow else 0.0
            fade = 1 + length * hazard
            if self.lattice.monotone:
                masses[at] = self._implicit(at, length / fade, earlier + length * rate, True) / fade
            else:
                trend = memory * (earlier - masses[at - 2]) if memory else 0 * earlier
                rate += sum(matrix @ (factor[at] * earlier) for factor, matrix in flows)
                if self.leaps or self.hazard is not None:
                    rate += sum(own.arrived(at, earlier) for own in self.leaps) - (self.leaping[at] + hazard) * earlier
                masses[at] = earlier + self._implicit(at, length / fade, trend + length * rate, True) / fade
            if inflow:  # those who replace more than were foreseen, so that no mass is lost
                before, leaving = leaving, np.sum(hazard * masses[at])
                masses[at] += length * inflow.replacing[at] * (leaving - before) * inflow.at
        return _shares(masses) * (1 if self.hazard is None and not inflow else masses.sum(1, keepdims=True).clip(0))

    def visits(self, start: Array, rate: float, guess: Array) -> Array:
        """In the long run, return the shares `[1, N]` of a crowd that is put back at its start at this rate."""
        return _shares(self._solver(rate, True)(rate * start, guess[0])[None])

    def _renewed(self, start: Array, rate: float, guess: Array, inflow: Inflow) -> Array:
        """The crowd is what is left of the start, and all that a lifetime's newcomers make."""
        solve, replacing = self._solver(rate, True), inflow.replacing[0]
        turnover = np.sum(guess * (0 if self.hazard is None else self.hazard))
        left, lives = solve(rate * start, 0 * start), solve(inflow.at, guess[0] / turnover if turnover else 0 * start)
        if (lost := 1 - replacing + replacing * rate * lives.sum()) <= 0:
            raise SolverError("The crowd grows for ever: entry.rate is more than those who leave. Give a lower rate.")
        return np.maximum(left + (inflow.rate[0] + replacing * rate * (1 - left.sum())) / lost * lives, 0)[None]

    def _steps_back(self) -> Iterator[tuple[int, Any, Any]]:
        """Yield each step's time, its memory and its implicit length. Outside the core they are Euler's."""
        lengths, core = np.diff(self.lattice.times), self.core
        for at, (memory, length) in zip(reversed(range(len(lengths))), self._steps(lengths[::-1]), strict=True):
            yield at, core * memory, lengths[at] + core * (length - lengths[at])

    def _step_back(self, at: int, memory: Any, length: Any, values: Array, running: Array, discount: float) -> Any:
        """In the core this is Douglas's splitting. Elsewhere each axis's part waits for its own solve, as in Lie's."""
        later, fading = values[at + 1], discount if self.hazard is None else discount + self.hazard[at]
        fade, core = 1 + fading * length, self.core
        if self.lattice.monotone:
            return self._implicit(at, length / fade, (later + length * running) / fade, False)
        trend, waiting = memory * (later - values[min(at + 2, len(values) - 1)]), {}
        rate = running - fading * later + sum(factor[at] * (matrix @ later) for factor, matrix in self.crossings)
        if self.leaps:
            rate += sum(own.landed(at, later) for own in self.leaps) - self.leaping[at] * later
        for axis in self.lattice.space.smooth:
            stencil = self.lattice.stencils[axis]
            along = self.drifts[axis][at] * (stencil.first @ later) + self.halves[axis][at] * (stencil.second @ later)
            rate += core * along
            waiting[axis] = length / fade * (1 - core) * along
        return later + self._implicit(at, length / fade, (trend + length * rate) / fade, False, waiting)

    def _steps(self, lengths: Array) -> list[tuple[float, float]]:
        """Return for each of BDF2's steps the share of the last one's change that it keeps, and its implicit length.

        The first step is Euler's, and so is one that is so much longer than the last that BDF2 would be unstable.
        """
        ratios = np.append(0, lengths[1:] / lengths[:-1])
        ratios[(ratios > STABLE_RATIO) | self.lattice.monotone] = 0
        return list(zip(ratios**2 / (1 + 2 * ratios), lengths * (1 + ratios) / (1 + 2 * ratios), strict=True))

    def rates(self, at: int | slice, axis: int) -> Array:
        """Return the rates of jumps down and up an axis, `[2, N]`, or `[2, T, N]` for a slice of the times."""
        first, second = self.lattice.stencils[axis].weights
        first, second = (first[:, None], second[:, None]) if isinstance(at, slice) else (first, second)
        return self.drifts[axis][at] * first + self.halves[axis][at] * second

    def _implicit(
        self, at: int, length: Any, right: Array, transposed: bool, waiting: dict[int, Any] | None = None
    ) -> Array:
        """Solve (1 − length·L) y = right, with the product over the leaps and the axes in place of the sum.

        What is `waiting` for an axis joins the right side just before its solve.
        """
        shape = self.lattice.shape
        if len(self.leaps) == 1 and (band := self.leaps[0].band):
            along, more = [self.rates(at, axis) for axis in self.lattice.space.smooth], sum((waiting or {}).values())
            return band.solve(self.leaps[0].rates[:, at], along, length, right + more, transposed)
        if self.leaps and not transposed:
            right = self._leapt(at, length, right, False)
        for axis in self.lattice.space.smooth[:: 1 if transposed else -1]:
            right = right + waiting[axis] if waiting else right
            jumps = (length * self.rates(at, axis)).reshape(2, *shape).swapaxes(axis + 1, -1)
            lines = right.reshape(shape).swapaxes(axis, -1)
            solved = _tridiagonal(
                jumps.reshape(2, -1, shape[axis]), lines, transposed, self.lattice.space.periodic[axis]
            )
            right = solved.reshape(lines.shape).swapaxes(axis, -1).ravel()
        return self._leapt(at, length, right, True) if self.leaps and transposed else right

    def _leapt(self, at: int, length: Any, right: Array, transposed: bool) -> Array:
        """Sum over the number of leaps within the step. After the last one counted, an agent stays where it is."""
        chances = length * self.leaping[at]
        staying, most = 1 / (1 + chances), chances.max()
        count = min(int(np.log(LEAPT) / np.log(most / (1 + most) * (1 - 1e-12) + 1e-300)) + 1, MOST_LEAPS)
        found = 0 * right if transposed else right
        for _ in range(count):
            if transposed:
                found = found + (settled := staying * right)
                right = np.sum([own.arrived(at, length * settled) for own in self.leaps], 0)
            else:
                found = staying * (right + length * sum(own.landed(at, found) for own in self.leaps))
        return found + right if transposed else found

    @cached_property
    def _matrix(self) -> Any:
        """The long run's, without its hazard."""
        parts = [sparse.diags(factor[0]) @ own for factor, own in self.parts] + [own.matrix(0) for own in self.leaps]
        return sum(parts, -sparse.diags(self.leaping[0] + np.zeros(self.lattice.size)))

    def _solver(self, rate: float, transposed: bool) -> Callable[[Array, Array], Array]:
        """Return what solves (rate − L) y = right in the long run, from the right side and a guess."""
        hazard = np.zeros(self.lattice.size) if self.hazard is None else self.hazard[0]
        matrix, smooth = sparse.diags(rate + hazard) - self._matrix, self.lattice.space.smooth
        matrix = matrix.T if transposed else matrix
        if len(smooth) <= DIRECT_DIM:
            try:
                factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
            except RuntimeError:  # it is singular, since some rates leave nothing of the discount
                raise SolverError(
                    "A control grows without end. Give it bounds, or a cost that curves upward."
                ) from None
            return lambda right, _: factors.solve(right)
        # One long implicit step is the preconditioner. It is exact along the quickest axis, and keeps the mass.
        paces = sorted(np.median(self.rates(0, axis).sum(0)) for axis in smooth)
        length = 2 / max(paces[-2], 1e-3 * paces[-1], rate)
        fade = 1 + length * hazard
        rows, columns = (1.0, fade) if transposed else (fade, 1.0)  # so that an exit's equation counts as any other
        matrix = (matrix if transposed else sparse.diags(1 / fade) @ matrix).tocsr()
        inverse = LinearOperator(
            matrix.shape, lambda own: length * self._implicit(0, length / fade, own, transposed) / columns, dtype=float
        )

        def solve(right: Array, guess: Array) -> Array:
            floor = 1e-9 * np.linalg.norm(guess - guess.mean()) / length
            left = right / rows - matrix @ guess
            return guess + bicgstab(matrix, left, rtol=1e-4, atol=floor, maxiter=400, M=inverse)[0]

        return solve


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
    return masses / (masses.sum(1, keepdims=True) + 1e-300)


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
