"""Assess a closed form by the equations that it must solve, with nothing to compile.

Every cost and every residual is quadratic, so a few agents with the start's exact moments give each mean. A Φ whose HJB
residual is r lets nobody save more than the mean of r along their own paths less that along their best ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mfgtf.backend import Array, tf
from mfgtf.core.evidence.optimum import bounded, costs, excess, stake_of, withheld
from mfgtf.core.finding import SIZE, Error, Finding
from mfgtf.games.populations import couplings, play
from mfgtf.potential.flow.dynamics import Flow, Instant, State
from mfgtf.potential.networks import clock
from mfgtf.potential.served.model import LEVEL_POINTS, SolutionModel
from mfgtf.potential.served.trust import LARGEST_PUSH
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System

NODES, LAPSE = 56, 1e-6  # of the quadrature over time; and the step of a difference in time


class Player(NamedTuple):
    """One population, in the user's units but for Φ's `level`.

    Attributes:
        parts: its share of the objective's; and `cost`, all that an agent pays, with the error of its `quadrature`.
        residual: the mean size of the HJB residual along the paths, and `far_residual` that beside them, as a share.
        flow_error: by how much the closed form of the flow misses the true one, in spreads or in log-density.
    """

    parts: Array
    cost: float
    quadrature: float
    scale: float
    residual: float
    far_residual: float
    flow_error: float
    level: Array

    @property
    def saving(self) -> float:
        return 2 * self.residual + self.quadrature


def players(problem: Problem, models: Sequence[SolutionModel], seed: int, nodes: int | None = None) -> list[Player]:
    rng, warp = np.random.default_rng([seed, 5]), min(own.potential.guide_warp or 1 for own in models)
    crowds = [_Crowd(own, nodes or NODES, warp, rng) for own in models]
    seen = {name: own.seen(problem.masses_by_name[name]) for name, own in zip(problem.members, crowds, strict=True)}
    return [own.assessed(name, seen) for name, own in zip(problem.members, crowds, strict=True)]


def finding(problem: Problem, each: Sequence[Player], nodes: int | None = None) -> Finding:
    masses = np.array(list(problem.masses_by_name.values()))
    worst = max(each, key=lambda own: own.saving / own.scale)
    found, share = costs(masses @ [own.parts for own in each]), float(np.max([own.saving / own.scale for own in each]))
    found |= {"standard_error": 0.0, "time_step_error": float(masses @ [own.quadrature for own in each])}
    found |= {"hjb": worst.residual, "agents": _agents(problem.dim), "steps": nodes or NODES}
    saved = {"exploitability": worst.saving, "exploitability_error": 0.0}
    if problem.task == "game":
        found |= saved | bounded(found["objective"], worst.saving, 0.0) | {"lower_bound_error": worst.quadrature}
        return Finding(found, [excess(0.0, share, "its closed form")])
    blank = {"standard_error": 0.0, "exploitability_error": 0.0, "blurring": 0.0, "through_walls": None}
    found["populations"] = {
        name: {"mass": float(mass), "cost": own.cost, "scale": own.scale, "exploitability": own.saving} | blank
        for name, mass, own in zip(problem.members, masses, each, strict=True)
    }
    error = Error(f"An agent could save {SIZE} of its cost, by the closed form", most=share)
    return Finding(withheld("an equilibrium minimises no objective") | found | saved, [error])


def _agents(dim: int) -> int:
    return 2 * max(dim, 16)


class _Crowd:
    """Arrays are `[times, agents]`, at Gauss's nodes on a warped clock and then at the horizon."""

    def __init__(self, model: SolutionModel, nodes: int, warp: float, rng: np.random.Generator) -> None:
        self.model, self.units, self.warp = model, model.units, warp
        self.system = System(play.alone(model.problem), self.units)
        self.flow = Flow(self.system, model.potential, model.potential.tensors())
        self.nodes, self.weights = legendre.leggauss(nodes)
        self.times = np.append(clock.warped((self.nodes + 1) / 2, 1 / warp), 1)
        self.lengths = self.weights / 2 / np.asarray(clock.warp_rate(self.times[:-1], warp))
        (mean, cov), self.count = self.system.initial.moments(), _agents(self.system.dim)
        white = np.linalg.qr(rng.normal(size=(self.count // 2, len(mean))))[0].T * np.sqrt(self.count / 2)
        self.white, (values, axes) = np.c_[white, -white], np.linalg.eigh(cov)
        self.spread = np.sqrt(np.diag(cov))[:, None]
        self.starts = np.tile(mean[:, None] + axes * np.sqrt(np.abs(values)) @ self.white, len(self.times))
        self.when = self.times.repeat(self.count)[None]
        self.places = self._carried(self.starts, 0 * self.when, self.when)[0]
        self.now = self._instant(self.places)

    def seen(self, mass: float) -> couplings.Seen:
        velocity = self._rows(self.units.inverse @ self.now.flow_velocity.numpy() / self.units.time)
        return couplings.Seen(self._in_user_units(self.places), velocity, np.full(self.count, mass / self.count))

    def assessed(self, name: str, seen: dict[str, couplings.Seen]) -> Player:
        now, unit = self.now, self.units.cost
        (met, shared), off = self._residuals(now, self.places, name, seen)
        own = self._joined(now.running, now.terminal)
        effort = self._table(now.transport + now.density_bias)[:-1].mean(1) @ self.lengths
        paid, whole = (own + shared).mean(1), (own + met).mean(1)
        parts = unit * np.array([effort, paid[:-1] @ self.lengths, paid[-1]])
        cost = unit * float(effort + whole[:-1] @ self.lengths + whole[-1])
        far = self.places + LARGEST_PUSH * self.spread * np.tile(self.white, len(self.times))
        pushed = self._instant(far)
        far_off, levels = self._residuals(pushed, far, name, seen)[1], off.mean(1, keepdims=True)
        rates = legendre.legfit(self.nodes, levels[:-1, 0] * self.lengths / self.weights, len(self.nodes) - 1)
        clocked = 2 * clock.warped(np.linspace(0, 1, LEVEL_POINTS), self.warp) - 1
        scale = stake_of(cost, parts, np.zeros(3), unit)
        return Player(
            parts,
            cost,
            unit * float(np.abs(rates[-2:]).sum()),
            scale,
            unit * self._size(off - levels),
            self._size(far_off - levels) / (scale / unit + np.abs(pushed.phi).mean()),
            self._flow_error(),
            -legendre.legval(clocked, legendre.legint(rates, lbnd=1)) - levels[-1],
        )

    def _residuals(
        self, now: Instant, places: Array, name: str, seen: dict[str, couplings.Seen]
    ) -> tuple[Array, Array]:
        """Return what agents pay for the crowds, with the objective's share of that, and the HJB residual."""
        problem = self.model.problem
        points = self._in_user_units(places)
        met = np.zeros((2, len(self.times), self.count))
        for terms, rows, factor in ((problem.running, np.s_[:-1], self.units.time), (problem.terminal, np.s_[-1:], 1)):
            for term in filter(couplings.is_coupling, terms):
                felt = [seen[other] for other in term.of or (name,)]
                felt = [couplings.Seen(own.position[rows], own.velocity[rows], own.weight) for own in felt]
                paid = (
                    (term.weight or 0) * factor / self.units.cost * couplings.paid(term, points[rows], felt, 0).numpy()
                )
                met[:, rows] += [paid, couplings.share_of_potential(term) * paid]
        return met, self._joined(now.hjb_residual, now.terminal_residual) + met[0] * np.where(self.times < 1, 1, -1)[
            :, None
        ]

    def _flow_error(self) -> float:
        """Hold its rate against the velocity, its way back against the start, and any score against the agents."""
        now, places = self.now, self._rows(self.places).numpy()
        (before, less), (after, more) = (
            self._carried(self.starts, 0 * self.when, self.when + lapse) for lapse in (-LAPSE, LAPSE)
        )
        spreads = np.maximum(places.std(1), 0.1 * self.spread.T).repeat(self.count, 0).T
        slip = np.abs(((after - before) / (2 * LAPSE) - now.flow_velocity.numpy()) / spreads).max(0)
        swelling = self._table((more - less) / (2 * LAPSE) + now.slope.log_mass)[:-1, 0] * self.lengths
        errors = [self._table(slip)[:-1].mean(1) @ self.lengths, np.abs(swelling.cumsum()).max() / self.system.dim]
        errors.append(
            np.abs((self._carried(self.places, self.when, 0 * self.when)[0] - self.starts) / self.spread).max()
        )
        if self.system.diffusion:
            scores = self._rows(now.jet.neg_log_density.gradient).numpy()  # type: ignore[attr-defined]
            products = (places - places.mean(1, keepdims=True)).mT @ scores / self.count
            errors.append(np.abs(products - np.eye(self.system.dim)).max((1, 2))[:-1] @ self.lengths)
        return float(np.max(errors))

    def _carried(self, places: Array, start: Array, end: Array) -> list[Array]:
        moved = self.model.potential.displace(self.flow.prepared, *map(tf.constant, (places, start, end)))
        return [part.numpy() for part in moved]

    def _instant(self, places: Array) -> Instant:
        return self.flow.at(tf.constant(self.when), State(tf.constant(places), tf.zeros_like(self.when)))

    def _size(self, values: Array) -> float:
        return float(np.abs(values).mean(1) @ np.append(self.lengths, 1))

    def _joined(self, running: Any, terminal: Any) -> Array:
        return np.vstack([self._table(running)[:-1], self._table(terminal)[-1:]])

    def _table(self, values: Any) -> Array:
        return (np.asarray(values) + 0 * self.when).reshape(-1, self.count)

    def _rows(self, columns: Any) -> Any:
        return tf.reshape(tf.transpose(columns), [len(self.times), self.count, -1])

    def _in_user_units(self, places: Array) -> Any:
        return self._rows(self.units.user_points(places.T).T)
