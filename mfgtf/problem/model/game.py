"""A game as its solvers see it: with its clock, its bounds and any closed form of its control."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import (
    TIME,
    ZERO,
    Node,
    apply,
    degree,
    number,
    substituted,
    total,
    variable,
    variables,
)
from mfgtf.problem.model import clock, scales
from mfgtf.problem.model.clock import Clock
from mfgtf.problem.model.scales import PROBES, Measured

BRAKING = 256  # an agent may close on a bound without noise no faster than to reach it in the duration over this
BRIEF = 8  # relaxation times, which stand for the duration in that where they are shorter
NEAR = 1e-5  # of a length: a distance from a bound at which motion shows how it fades there
ALIKE = 0.03  # of a control, or of a length: the least by which agents count as differing

Guess = Callable[[Array], Array]  # from times to the statistics that a search for the equilibrium is to start from


class Game(Measured):
    @cached_property
    def clock(self) -> Clock:
        return clock.of(self)

    @cached_property
    def steady_steps(self) -> int:
        return clock.steady_steps(self)

    @property
    def brake(self) -> float:
        return self.braking or BRAKING * max(1 / self.duration, max(self.scales.pace, self.discount) / BRIEF)

    @cached_property
    def least_spreads(self) -> Array:
        """What each statistic's spread counts as, at least, where all agents are in one place."""
        found = np.zeros(len(self.statistics))
        for index in range(len(self.players)):
            known = scales.scattered(self, self.probes(index), self.scales.lengths) | {TIME: 0.0}
            known |= dict(zip(variables("u", len(first := self.first_control(index))), first, strict=True))
            for at, statistic in enumerate(self.statistics):
                weight, formula = statistic.means.get(index, (0.0, ZERO))
                values = arrays.stacked([formula], known, (PROBES,))
                found[at] += ALIKE * abs(weight) * np.std(values[np.isfinite(values)])
        return found

    def wavering(self, index: int, formula: Node) -> Node:
        """Return what a little less steering changes in a formula. That is its spread where all agents choose alike."""
        idle = self.players[index].idle
        less = {
            own: own * (1 - ALIKE) + ALIKE * rest for own, rest in zip(variables("u", len(idle)), idle, strict=True)
        }
        return formula - substituted([formula], less)[0]

    @cached_property
    def mirrors(self) -> list[Array]:
        """For each population `[2, d]`: the lower and the upper bounds where agents reflect.

        Those have noise that no agent can avoid by doing nothing, or an exit, which nobody need brake for.
        """
        found = []
        for index, player in enumerate(self.players):
            known, noisy = self.probes(index), np.zeros((2, self.dim), bool)
            idle = dict(zip(variables("u", len(player.controls)), player.idle, strict=True))
            for side, axis in np.argwhere(self.walls):
                there = known | idle | {variable("x", axis): (self.space.low, self.space.high)[side][axis]}
                at, near = (np.max(arrays.evaluate([player.covariance(axis, axis)], k)[0]) for k in (there, known))
                forced = player.events.forced
                leaves = forced and forced.margin and np.min(arrays.evaluate([forced.margin], there)[0]) >= 0
                noisy[side, axis] = leaves or at > 1e-20 * near
            found.append(noisy)
        return found

    @cached_property
    def geometric(self) -> Array:
        """`[d]`: the axes with a lower bound alone, where all motion fades in proportion, as that of wealth does."""
        found = self.walls[0] & ~self.walls[1]
        for index, player in enumerate(self.players):
            known = self.probes(index)
            for axis in np.flatnonzero(found).tolist():
                motion, gap = [player.drift[axis], player.covariance(axis, axis)], NEAR * self.scales.lengths[axis]
                near, far = (
                    np.abs(arrays.stacked(motion, known | {variable("x", axis): self.space.low[axis] + own}, (PROBES,)))
                    for own in (gap, 2 * gap)
                )
                found[axis] = far[1].any() and np.allclose(far, [[2], [4]] * near, 0.01, 0)
        return found

    @property
    def floors(self) -> Array:
        """`[d]`: the bounds of the `geometric` axes, and zero for the others."""
        return np.where(self.geometric, self.space.low, 0)

    @cached_property
    def braked(self) -> list[list[Node]]:
        """For each population, its controls after one Newton step to those that keep it within bounds without noise.

        The list is empty if there are no such bounds.
        """
        return [self._braked_at(index, number(self.brake)) for index in range(len(self.players))]

    @cached_property
    def braked_by(self) -> list[list[Node]]:
        """The same, at whatever rate the variable `brake` has."""
        return [self._braked_at(index, variable("brake")) for index in range(len(self.players))]

    def _braked_at(self, index: int, rate: Node) -> list[Node]:
        player, hard, units = self.players[index], self.walls & ~self.mirrors[index], self.scales.controls[index]
        controls = variables("u", len(player.controls))
        steps: list[list[Node]] = [[] for _ in controls]
        for axis in np.flatnonzero(hard.any(0)):
            drift, x = player.drift[axis], variable("x", int(axis))
            ends = self.tunable.bounds[axis] if self.tunable else (self.space.low[axis], self.space.high[axis])
            speed = self.scales.lengths[axis] / self.scales.time
            pushes = [
                apply("max" if side == 0 else "min", (x - end) * -rate - drift, 0)
                for side, end in enumerate(ends)
                if hard[side, axis]
            ]
            slopes = {
                at: _rise(drift, controls[at], units[at]) / speed for kind, at in sorted(drift.reads) if kind == "u"
            }
            size = total([1e-30, *(slope**2 for slope in slopes.values())])
            for at, slope in slopes.items():
                steps[at].append(total(pushes) * (slope / size) * (units[at] / speed))
        return [total([own, *step]) for own, step in zip(controls, steps, strict=True)] if any(steps) else []

    @cached_property
    def inverse_prices(self) -> list[Array | None]:
        """For each population R⁻¹, if its best control is −R⁻¹ ∂H/∂u at u = 0, clipped to its bounds."""
        return [self._inverse_price(index) for index in range(len(self.players))]

    @cached_property
    def quadratic_in_controls(self) -> list[bool]:
        """For each population, whether it has `inverse_prices`, or an R that is diagonal though it varies."""
        each = zip(self.inverse_prices, self._prices, strict=True)
        return [
            inverse is not None or (own is not None and np.count_nonzero(own) == own.size // own.shape[1])
            for inverse, own in each
        ]

    @cached_property
    def _prices(self) -> list[Array | None]:
        return [self._price(index) for index in range(len(self.players))]

    def _price(self, index: int) -> Array | None:
        """Return R at some probes, `[n, m, m]`, if the Hamiltonian is quadratic and bends up in each control."""
        player, count = self.players[index], len(self.players[index].controls)
        if player.steers_events:
            return None
        if degree([player.running], "u") != 2 or degree(player.drift, "u") > 1 or degree(player.shocks, "u"):
            return None
        known = {name: np.ravel(value)[:8, None] for name, value in self.probes(index).items()}
        known |= {
            variable("level", at): own + (abs(own) or 1) * np.linspace(0, 0.1, 8)[:, None]
            for at, own in enumerate(self.first_levels)
        }
        hessians = arrays.quadratic(player.running, variables("u", count), known)[..., :-1, :-1]
        hessians = hessians.reshape(-1, count, count)
        return hessians if (np.diagonal(hessians, axis1=1, axis2=2) > 0).all() else None

    def _inverse_price(self, index: int) -> Array | None:
        player, hessians = self.players[index], self._prices[index]
        if hessians is None:
            return None
        sizes = np.sqrt(np.outer(np.diag(hessians[0]), np.diag(hessians[0])))
        hessians, slack = hessians / sizes, 1e-7
        price = hessians[0]
        coupled = np.abs(price - np.diag(np.diag(price))).max() > slack and (player.bounded or self.braked[index])
        if coupled or not np.abs(hessians - price).max() <= slack or np.linalg.eigvalsh(price).min() <= slack:
            return None
        return np.linalg.inv(price) / sizes


def _rise(formula: Node, control: Node, unit: float) -> Node:
    """Return a formula's rise over a unit of a control. It is exact where the formula is linear in the controls."""
    share, part = 1.0 if degree([formula], "u") <= 1 else 1e-3, scales.part_reading(formula, control)
    return (substituted([part], {control: control + share * unit})[0] - part) / share
