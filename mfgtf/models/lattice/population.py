"""One population on a lattice: what its control costs, a better control, and where that takes it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models.lattice import exits, leaps
from mfgtf.models.lattice.band import Band
from mfgtf.models.lattice.generator import FORGETTING, Generator, Inflow, crossed
from mfgtf.models.lattice.hamiltonian import Hamiltonian
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.leaps import Landings, Leaps
from mfgtf.models.process import Process
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.arrays import Known
from mfgtf.problem.formulas.nodes import ZERO, Node, total, variable, variables
from mfgtf.problem.model.events import Stop
from mfgtf.problem.model.game import Game

CHUNK = 1 << 14  # nodes whose controls are searched at once, which then fit in the cache
MOST_TURNS, LATER_TURNS = 30, 6  # of a first response, and of one that starts from the last
BRAKINGS = 3  # Newton steps towards a control that keeps agents within bounds
UNREACHED = 1e-6  # of the crowd


class NotFinite(SolverError):
    """A formula that is not finite on some node."""


class _Exit(NamedTuple):
    """One at once: its `rate [T, N]`, and the nodes that are `inside` it."""

    stop: Stop
    rate: Array
    inside: Array


class Population:
    """Holds the `control [m, T, N]`, and `[T, N]` the cost to go `phi`, the `mass` and the `eagerness` to leave.

    Its methods take what the formulas read of the crowd as `known`.
    """

    def __init__(self, game: Game, index: int, lattice: Lattice, starts: Array) -> None:
        self.game, self.index, self.player, self.lattice = game, index, game.players[index], lattice
        self.shape, player = (len(lattice.times), lattice.size), self.player
        self.start = lattice.deposit(starts)
        self.control = np.tile(game.first_control(index)[:, None, None], self.shape)
        self.phi, self.mass = np.zeros(self.shape), np.tile(self.start, (self.shape[0], 1))
        self.events, self.eagerness = player.events, np.zeros(self.shape)
        self.newcomers = np.zeros(lattice.size)
        if self.events.entry:
            newcomers = self.events.entry.at.sample(len(starts), np.random.default_rng(0), "sobol")
            self.newcomers = lattice.deposit(game.space.folded_rows(newcomers))
        self.scale = np.minimum(player.high - player.low, game.scales.controls[index])
        self.average = 0.0
        self.tolls: Array | None = None  # a planner's, on its density
        self.fresh = True  # whether the control has yet to be searched for widely
        self._moving: Generator | None = None  # that of the last `move`, and what it knew
        self._known: Known = {}
        self.stops = [self._stops(axis) for axis in range(game.dim)]
        rates = Process(game, index).rates
        self.drifts, self.variances = list(rates.drifts.values()), [rates.covariances[at, at] for at in range(game.dim)]
        # Each of these is a formula, with the matrix that it multiplies.
        mixed = {(a, b): own for (a, b), own in rates.covariances.items() if a != b and own is not ZERO}
        self.crossings = [(own, crossed(lattice, *pair)) for pair, own in mixed.items()]
        self.hazard, self.landings = rates.hazard, [Landings(own, lattice) for own in rates.jumps]
        self._fixed = [own for own in self.landings if own.jump.fixed]
        self._fixed_matrix = leaps.stacked(self._fixed, lattice.places) if self._fixed else None
        self._band = Band.of(lattice, self._fixed_matrix) if self._fixed else None

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        motions = list(zip(self.drifts, self.variances, self.stops, strict=True))
        return Hamiltonian(self.player, self.lattice, motions, self.crossings, self.landings)

    def _stops(self, axis: int) -> Array:
        """Return −1 and 1 on the lower and the upper end, unless agents reflect there. No noise moves them on those."""
        ends, space = self.lattice.knots[axis][[0, -1]], self.game.space
        mirrors = self.game.mirrors[self.index][:, axis] & (ends == [space.low[axis], space.high[axis]])
        outward = self.lattice.stencils[axis].outward
        return outward * ~np.where(outward < 0, *mirrors)

    def fields(self, formulas: list[Node], known: Known) -> list[Array]:
        """Return each formula under the present control, `[T, N]`."""
        controls = dict(zip(variables("u", len(self.control)), self.control, strict=True))
        return [np.broadcast_to(own, self.shape) for own in self._finite(arrays.evaluate(formulas, known | controls))]

    def generator(self, known: Known) -> Generator:
        """Return it without any exit at once."""
        others = [*(formula for formula, _ in self.crossings), *(own.jump.rate for own in self.landings)]
        fields = iter(self.fields([*self.drifts, *self.variances, *others, self.hazard], known))
        drifts, variances = [next(fields) for _ in self.drifts], [next(fields) * (own == 0) for own in self.stops]
        crossings = [(next(fields), matrix) for _, matrix in self.crossings]
        rates = {own: np.maximum(next(fields), 0) for own in self.landings}
        steered = known | dict(zip(variables("u", len(self.control)), self.control, strict=True))
        each = [Leaps(rates[own][None], own.matrices(steered, self.shape[0])) for own in rates if not own.jump.fixed]
        if self._fixed:
            each.append(Leaps(np.array([rates[own] for own in self._fixed]), [self._fixed_matrix], self._band))
        found = Generator(self.lattice, drifts, variances, crossings, each, self._core)
        found.hazard = np.maximum(next(fields), 0) if self.events.exits else None
        return found

    def faintest(self, share: float) -> Array:
        """Return for each time the density under which this share of the crowd lies."""
        order = np.argsort(density := self.mass / self.lattice.volumes, 1)
        before = np.take_along_axis(self.mass, order, 1).cumsum(1)
        return np.take_along_axis(density, order, 1)[range(len(order)), (before > share * before[:, -1:]).argmax(1)]

    @cached_property
    def _core(self) -> Array:
        """1 on the nodes that the first guess of the crowd ever reaches."""
        return 1.0 * (self.mass / self.lattice.volumes >= self.faintest(UNREACHED)[:, None]).any(0)

    def _with_exits(self, known: Known, stops: list[Stop], softly: bool = False) -> tuple[Generator, list[_Exit]]:
        """Return the generator with these exits at once. A forced one comes first."""
        generator, found = self.generator(known), list[_Exit]()
        paces = generator.paces(self.game.discount) if stops else self.phi
        for stop in stops:
            if stop.margin:
                exact = dict(zip(variables("x", self.game.dim), self.lattice.nodes, strict=True))
                (margin,) = self.fields([stop.margin], known | exact)
                found.append(_Exit(stop, exits.forced(generator, margin, paces), margin >= 0))
            else:
                eagerness = np.where(found[0].inside, 0, self.eagerness) if found else self.eagerness
                found.append(_Exit(stop, exits.chosen(self.lattice, eagerness, paces, softly), eagerness > 0))
            generator.hazard = generator.hazard + found[-1].rate
        return generator, found

    def _paid(self, known: Known, leaving: list[_Exit], counted: bool = False) -> tuple[Array, Array]:
        """Return the rate at which agents pay, and what they pay at the horizon."""
        player = self.player
        running, terminal = (total(player.counted[:2]), player.counted[2]) if counted else (player.running, None)
        rate, last = self.fields([running], known)[0], self.terminal(known, terminal)
        if self.tolls is not None and not counted:
            rate, last = rate + self.tolls, last + self.tolls[-1]
        for own in leaving:
            (cost,) = self.fields([own.stop.counted if counted else own.stop.cost], known)
            rate, last = rate + own.rate * cost, np.where(own.inside[-1], cost[-1], last)
        return rate, last

    def terminal(self, known: Known, formula: Node | None = None) -> Array:
        last = {name: own[-1] if np.ndim(own) == 2 else own for name, own in known.items()}
        return np.broadcast_to(self._finite(arrays.evaluate([formula or self.player.terminal], last))[0], self.shape[1])

    def hamiltonian(self, known: Known) -> Array:
        generator, leaving = self._with_exits(known, self.events.stops, softly=True)
        paid = self.fields([self.player.running, *(own.stop.cost for own in leaving)], known)
        found = paid[0] + generator.applied(self.phi)
        return found + sum(own.rate * cost for own, cost in zip(leaving, paid[1:], strict=True))

    def cost(self, known: Known, counted: bool = False) -> Array:
        """Return the cost to go under the present control: the one that is minimised, or else the objective's.

        Where that is an average for ever, this keeps the `average`, and returns what a start adds to the crowd's.
        """
        generator, leaving = self._with_exits(known, self.events.stops)
        rate, last = self._paid(known, leaving, counted)
        if not self.game.averaged:
            return generator.values(rate, last, self.game.discount, self.phi, bool(self.game.after))
        mass = generator.masses(self.start, self.game.fading, self.mass)
        self.average = float(np.sum(mass * rate))
        found = generator.values(rate - self.average, last, FORGETTING * self.game.fading, self.phi)
        return found - np.sum(mass * found)

    def evaluate(self, known: Known) -> None:
        self.phi = self.cost(known)

    def choose(self, known: Known) -> float:
        """Find where it is best to leave, and return by what share of the worth of staying that has changed Φ."""
        if not self.events.optional:
            return 0.0
        generator, leaving = self._with_exits(known, self.events.stops[:-1])
        (cost,), before = self.fields([self.events.optional.cost], known), self.phi
        cost = np.where(leaving[0].inside, np.maximum(cost, before + np.ptp(before)), cost) if leaving else cost
        rate, last = self._paid(known, leaving)
        self.phi, self.eagerness = generator.stopped(rate, last, self.game.discount, before, cost, self.eagerness)
        change, worth = (np.abs(own - self.phi)[0] @ (self.start + self.newcomers) for own in (before, cost))
        return float(change / (worth + 1e-300))

    def brake(self, known: Known) -> None:
        """Keep the control from taking agents past a bound without noise, as the served one is kept."""
        braked = self.game.braked[self.index]
        for _ in range(BRAKINGS if braked else 0):
            ends = (own[:, None, None] for own in (self.player.low, self.player.high))
            self.control = np.clip(self.fields(braked, known), *ends)

    def move(self, known: Known) -> None:
        """Those who leave at once are no part of the first crowd, though any who replace them are."""
        (self._moving, leaving), self._known = self._with_exits(known, self.events.stops, softly=True), known
        start, inflow = self.start, self.inflow(known)
        if leaving and not self.game.long_run:
            start = start * ~np.any([own.inside[0] for own in leaving], 0)
            start = start + (inflow.replacing[0] * (self.start - start).sum() * inflow.at if inflow else 0)
        if self.game.passing:
            self.mass = self._moving.visits(start, self.game.discount, self.mass)
        else:
            self.mass = self._moving.masses(start, self.game.fading, self.mass, inflow)
        vars(self).pop("presence", None)

    def inflow(self, known: Known) -> Inflow | None:
        if not self.events.entry:
            return None
        rates = [variable("level", self.game.flows[self.index].arriving), self.events.entry.replacing]
        return Inflow(self.newcomers, *arrays.stacked(rates, known, (self.shape[0], 1))[..., 0].clip(0))

    @property
    def paid(self) -> float:
        """What an agent from the start minimises."""
        return self.average if self.game.averaged else float(self.phi[0] @ self.start)

    @property
    def leaving(self) -> Array:
        """The rate at which agents leave from each node, `[T, N]`."""
        return 0 * self.mass if not self._moving or self._moving.hazard is None else self._moving.hazard * self.mass

    @property
    def shares(self) -> Array:
        """The mass, as a share of the most that there is at any time."""
        return self.mass / (self.mass.sum(1).max() + 1e-300) if self.events.open else self.mass

    def entrants(self, known: Known, start: Array) -> Array:
        """Return `[T, N]`: a `start`, and the discounted mass that arrives about each time."""
        found, times, discount = np.zeros(self.shape), self.lattice.times, self.game.discount
        if inflow := self.inflow(known):
            lengths = 1 / discount if self.game.long_run else np.gradient(times) * np.exp(-discount * times)
            found += np.outer(lengths * (inflow.rate + inflow.replacing * self.leaving.sum(1)), inflow.at)
        found[0] += start
        return found

    @cached_property
    def presence(self) -> Array:
        """Where the answer must hold, `[T, N]`. In the long run that is also at the start, and on the way from it."""
        if not (self.game.long_run and self._moving):
            return self.shares
        way = self._moving.visits(self.start, self.game.fading, self.start[None])
        return (6 * self.shares + self.start + way) / 8

    def weighty(self) -> Array:
        """Return the shares `[T, N]` of what the costs vary by. Under a long tail, few agents bear most of that."""
        if not self._moving:
            return self.mass
        (paid,) = self.fields([self.player.running], self._known)
        shares = self.shares * np.abs(paid - (self.shares * paid).sum(1, keepdims=True))
        return shares / (shares.sum(1).max() + 1e-300)

    def respond(self, known: Known, tolerance: float = 0.02) -> None:
        """Find the best response by Howard's iteration, which squares the control's error at each turn."""
        for _ in range(MOST_TURNS if self.fresh else LATER_TURNS):
            self.evaluate(known)
            if self.improve(known) < tolerance:
                return

    def improve(self, known: Known) -> float:
        """Minimise the Hamiltonian at every node, and return by what share of itself the control has changed."""
        before, rows = self.control.copy(), max(CHUNK // self.shape[1], 1)
        count = max(self.shape[0] - 1, 1)  # nobody steers at the horizon
        for first in range(0, 0 if self.player.unsteered else count, rows):
            some = slice(first, min(first + rows, count))
            now = {name: own[some] if np.ndim(own) == 2 else own for name, own in known.items()}
            self.control[:, some] = self._hamiltonian.minimum(
                now, self.phi[some], before[:, some], self.scale, self.fresh
            )
        self.control[:, -1], self.fresh = self.control[:, count - 1], False
        mass = (self.shares + self.start) / 2 if self.game.long_run else self.shares
        weight = mass / len(mass) + 1e-4 / mass.size  # the crowd may yet go anywhere
        size, change = (np.sqrt((own**2 * weight).sum((1, 2))) for own in (self.control, self.control - before))
        self.scale = np.where(
            size > 0,
            np.clip(np.sqrt((self.control**2 * mass).mean(1).sum(1)), 1e-3 * self.scale, None),
            self.scale,
        )
        return max(float(np.max(change / np.maximum(size, 1e-300))), self.choose(known))

    def _finite(self, fields: list[Array]) -> list[Array]:
        for own in (own for own in fields if not np.isfinite(own).all()):
            node = self.lattice.nodes[:, np.argwhere(~np.isfinite(np.broadcast_to(own, self.shape)))[0, 1]]
            place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.game.names, node, strict=True))
            raise NotFinite(
                f"A formula is not finite at {place}, which agents may reach. Give bounds that keep the state, the "
                "controls and the prices where every formula is defined."
            )
        return fields
