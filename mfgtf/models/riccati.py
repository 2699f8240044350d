"""The closed form of any linear-quadratic `Game`: Riccati's equation for given levels, and the levels that that makes.

Its coefficients may change in time, by a series or by the levels. With z = ((x − center)/lengths, 1) and w = (z, u),
the drift is Aw and each cost is ½ wᵀQw. In the axes' own lengths a matrix exponential keeps its digits in any units.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov

from mfgtf.backend import Array
from mfgtf.core.optimize import anderson
from mfgtf.models.policies import mixture
from mfgtf.models.policies.answer import Answer
from mfgtf.problem.distributions import Mixture
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, Node, substituted, variables
from mfgtf.problem.model.game import Game, Guess

STEPS, FEW_AXES = 512, 16  # with more axes there are half as many
TOLERANCE, TURNS = 1e-7, 120
STEP = 1e-3  # of a level's unit, in a planner's derivatives
MOST_STEPS, LONGEST = 4096, 2  # times the axes, unless a clock has more events; and relaxation times in a step
FEWEST_PARTS = 6  # of each step of the clock
TOO_LONG = 20  # a step times the quickest rate, past which a matrix exponential loses its digits
FAILURES = (FloatingPointError, np.linalg.LinAlgError, ValueError)


class Regulated(NamedTuple):
    """At each time: Φ's `curvature`, the `gain`, the closed loop's `flow` from the start, and the noise's `spread`."""

    curvature: Array
    gain: Array
    flow: Array
    spread: Array
    moments: Array  # E w wᵀ


def solved(game: Game, guess: Guess | None = None, rough: bool = False) -> Answer | None:
    """Return the answer, or nothing if the levels do not settle or the cost has no floor.

    A `rough` one has other and fewer steps, and shows the error of the usual ones.
    """
    times = times_of(game)
    times = np.unique(np.r_[times[::3], times[1::3], times[-1]]) if rough else times
    levels, count = np.tile(game.first_levels, (len(times), 1)), len(game.statistics)
    low, high = game.ranges

    def change(levels: Array) -> Array:
        return turn(players, levels)

    try:
        with np.errstate(all="raise", under="ignore"):
            players = [Population(game, index, times) for index in range(len(game.players))]
            if guess:
                levels[:, :count] = guess(times)[:, :count]
                levels[:, count:] += change(levels)[:, count:]
            first, gains = change(levels), np.ones(game.width)
            for at in game.prices:
                shapes, step = np.cos(np.outer([0, 7 * np.pi], np.linspace(0, 1, len(times)))), game.scales.prices[at]
                moves = (np.outer(own, np.eye(game.width)[at]) * STEP * step for own in shapes)
                effects = np.array([change(levels + own)[:, at] - first[:, at] for own in moves])
                gains[at] = -np.sign((effects * shapes).sum()) * STEP * step / np.sqrt((effects**2).mean(1).max())
            units = _units(game, levels, gains, first, sum(own.cost for own in players)) * np.sqrt(len(times))

            def residual(point: Array) -> Array:
                levels[:] = point.reshape(levels.shape) * units
                return (gains * change(levels) / units).ravel()

            left = anderson.settle(residual, (levels / units).ravel(), lambda own: own, TOLERANCE, TURNS)
    except FAILURES:
        return None
    if left > 1000 * TOLERANCE or (levels < low).any() or (levels > high).any():
        return None
    twice = 1 + game.long_run
    found = {"times": np.array([0, game.duration]) if game.long_run else times, "levels": levels.repeat(twice, 0)}
    for index, own in enumerate(players):
        found |= {f"{index}.{name}": value for name, value in own.weights(found["times"]).items()}
    return Answer(game, "regulator", found | game.clock.stored())


def turn(players: list["Population"], levels: Array) -> Array:
    """Return what agents who expect some levels make of them, less those."""
    made = np.zeros_like(levels)
    for own in players:
        own.respond(levels)
        made += own.contribution(levels)
    return made - levels * ~players[0].game.priced


def times_of(game: Game) -> Array:
    if game.long_run:
        return np.zeros(1)
    clock, steps = game.clock, STEPS // 2 if game.dim > FEW_AXES else STEPS
    if clock.plain:
        return game.horizon * (1 - np.cos(np.linspace(0, np.pi, steps + 1))) / 2
    wanted = max(min(steps / 32 * clock.steps, MOST_STEPS // game.dim), FEWEST_PARTS * clock.steps)
    times = clock.times(int(wanted), 0.0)
    parts = np.ceil(np.diff(times) * game.scales.sure_pace / LONGEST).clip(1).astype(int)
    return np.interp(np.arange(parts.sum() + 1), np.r_[0, parts.cumsum()], times)


def _units(game: Game, levels: Array, gains: Array, change: Array, cost: float) -> Array:
    """Return the size by which each level's error counts. That of a toll is at least a cost over its aggregate's."""
    count = len(game.statistics)
    units = np.abs(gains * change).max(0) + 1e-6 * np.abs(levels).max(0) + 1e-300
    units[:count] += np.abs(gains[:count]) * game.least_spreads
    if game.planned:
        units[count:] += 1e-3 * np.outer([cost / game.duration, cost], 1 / np.maximum(units[:count], 1e-100)).ravel()
    return units


class Population:
    def __init__(self, game: Game, index: int, times: Array) -> None:
        self.game, self.index, self.times, self.player = game, index, times, game.players[index]
        (self.center, self.cov), self.lengths = self.player.initial.moments(), game.scales.lengths
        self.dim, self.axes = game.dim, variables("x", game.dim)
        self.inputs = [*self.axes, *variables("u", len(self.player.controls))]
        self.order = np.r_[: game.dim, len(self.inputs), game.dim : len(self.inputs)]
        self.cost = 1.0  # the unit of Q, and then that of moving a length
        first = self._coefficients(times[:1], np.tile(game.first_levels, (len(times), 1)))
        self.cost = 1 / (np.abs(first[1]).max() * game.scales.time or 1.0)
        self.state: Regulated

    def _known(self, times: Array, levels: Array) -> arrays.Known:
        at = [np.interp(times, self.times, own)[:, None] for own in levels.T]
        return {TIME: times[:, None]} | dict(zip(variables("level", len(at)), at, strict=True))

    def _centred(self, formulas: list[Node]) -> list[Node]:
        places = zip(self.axes, self.lengths, self.center, strict=True)
        return substituted(formulas, {axis: axis * length + center for axis, length, center in places})

    def _form(self, formula: Node, times: Array, levels: Array) -> Array:
        """Return Q for w at each time."""
        matrix = arrays.quadratic(self._centred([formula])[0], self.inputs, self._known(times, levels)) / self.cost
        return np.broadcast_to(matrix[..., self.order, :][..., self.order], (len(times), *matrix.shape[-2:]))

    def _motion(self, times: Array, levels: Array) -> tuple[Array, Array]:
        """Return A and the noise's covariance, each with a row of zeros for the 1 of z."""
        known, player, count = self._known(times, levels), self.player, len(times)
        matrix = arrays.affine(self._centred(player.drift), self.inputs, known)[..., self.order] / self.lengths[:, None]
        shocks = (player.noise, *player.shared)
        noise, *columns = (arrays.stacked(own, known, (count, 1))[..., 0].T / self.lengths for own in shocks)
        covariance = noise[:, None] ** 2 * np.eye(self.dim) + sum(own[:, None] * own[:, :, None] for own in columns)
        matrix = np.broadcast_to(matrix, (count, *matrix.shape[-2:]))
        return np.pad(matrix, [(0, 0), (0, 1), (0, 0)]), np.pad(covariance, [(0, 0), (0, 1), (0, 1)])

    def _coefficients(self, times: Array, levels: Array) -> tuple[Array, ...]:
        """Return them with the cross terms taken out: u = −(`offset` + `steering`·P)z."""
        n = self.dim + 1
        motion, noise = self._motion(times, levels)
        form = self._form(self.player.running, times, levels)
        np.linalg.cholesky(price := form[:, n:, n:])  # which fails where the cost has no floor
        offset, steering = (np.linalg.solve(price, own) for own in (form[:, n:, :n], motion[:, :, n:].swapaxes(1, 2)))
        drift, cost = motion[:, :, :n] - motion[:, :, n:] @ offset, form[:, :n, :n] - form[:, :n, n:] @ offset
        return drift, motion[:, :, n:] @ steering, cost, noise, offset, steering

    def respond(self, levels: Array) -> None:
        curvature, flow, spread = (self._settled if self.game.long_run else self._swept)(levels)
        *_, offset, steering = self._coefficients(self.times, levels)
        gain, start = -offset - steering @ curvature, np.pad(self.cov / np.outer(self.lengths, self.lengths), (0, 1))
        start[-1, -1] = 1
        lift = np.concatenate([np.broadcast_to(np.eye(self.dim + 1), curvature.shape), gain], 1)
        moments = lift @ (flow @ start @ flow.swapaxes(1, 2) + spread) @ lift.swapaxes(1, 2)
        self.state = Regulated(curvature, gain, flow, spread, moments)

    def _swept(self, levels: Array) -> tuple[Array, Array, Array]:
        """Step Riccati's equation by the exponential of its Hamiltonian, which is exact for fixed coefficients."""
        n, times, discount = self.dim + 1, self.times, self.game.discount
        drift, mobility, cost, noise, *_ = self._coefficients((times[1:] + times[:-1]) / 2, levels)
        faded = drift - discount / 2 * np.eye(n)
        system = np.block([[faded, -mobility], [-cost, -faded.swapaxes(1, 2)]]) * np.diff(times)[:, None, None]
        if np.abs(np.linalg.eigvals(system[np.diff(times).argmax()])).max() > TOO_LONG:
            raise FloatingPointError
        curvatures, moves = [self._form(self.player.terminal, times[-1:], levels)[0, :n, :n]], []
        for back, length, own in zip(expm(-system)[::-1], np.diff(times)[::-1], noise[::-1], strict=True):
            place, costate = np.split(back[:, :n] + back[:, n:] @ curvatures[-1], 2)
            if np.linalg.slogdet(place)[0] <= 0:
                raise FloatingPointError  # Φ has gone to −∞
            moves.append(np.exp(discount * length / 2) * (move := np.linalg.inv(place)))
            new = (costate @ move + move.T @ costate.T) / 2
            new[-1, -1] += length * (own * (new + np.exp(-discount * length) * curvatures[-1])).sum() / 2
            curvatures.append(new)
        curvature, flows, spreads = np.array(curvatures[::-1]), [np.eye(n)], [np.zeros((n, n))]
        closed = (drift - mobility @ (curvature[1:] + curvature[:-1]) / 2) * np.diff(times)[:, None, None]
        loan = expm(np.block([[-closed, noise * np.diff(times)[:, None, None]], [0 * closed, closed.swapaxes(1, 2)]]))
        for move, own in zip(moves[::-1], loan, strict=True):
            flows.append(move @ flows[-1])
            spreads.append(move @ spreads[-1] @ move.T + own[n:, n:].T @ own[:n, n:])  # Van Loan's integral
        return curvature, np.array(flows), np.array(spreads)

    def _settled(self, levels: Array) -> tuple[Array, Array, Array]:
        dim, discount = self.dim, self.game.discount
        drift, mobility, cost, noise = (own[0] for own in self._coefficients(self.times, levels)[:4])
        values, axes = np.linalg.eigh(mobility)
        faded, root = drift - discount / 2 * np.eye(dim + 1), axes * np.sqrt(np.maximum(values, 0))
        curvature = solve_continuous_are(faded, root, (cost + cost.T) / 2, np.eye(dim + 1))
        curvature[-1, -1] += (noise * curvature).sum() / discount
        closed, flow = drift - mobility @ curvature, np.zeros_like(drift)
        if np.linalg.eigvals(closed[:dim, :dim]).real.max() > -1e-9 * discount:
            raise FloatingPointError  # no one crowd is left in the end
        flow[:, -1] = [*-np.linalg.solve(closed[:dim, :dim], closed[:dim, -1]), 1]
        spread = np.pad(solve_continuous_lyapunov(closed[:dim, :dim], -noise[:dim, :dim]), (0, 1))
        return curvature[None], flow[None], spread[None]

    def contribution(self, levels: Array) -> Array:
        """Return this population's part of each statistic, and of each toll."""
        game, state, n, made = self.game, self.state, self.dim + 1, np.zeros_like(levels)

        def mean(formula: Node, levels: Array) -> Array:
            return (self._form(formula, self.times, levels) * state.moments).sum((1, 2)) / 2

        def paid(levels: Array) -> Array:
            motion, noise = self._motion(self.times, levels)
            moving = (state.curvature @ motion * state.moments[:, :n]).sum((1, 2)) + (noise * state.curvature).sum(
                (1, 2)
            ) / 2
            return np.array(
                [mean(self.player.running, levels) + moving, mean(self.player.terminal, levels)[-1] + 0 * moving]
            )

        for at, statistic in enumerate(game.statistics):
            if self.index in statistic.means:
                made[:, at] = statistic.means[self.index][0] * mean(statistic.means[self.index][1], levels)
            if game.planned and not statistic.price_range:
                step = STEP * (game.least_spreads[at] or np.abs(levels[:, at]).max() or 1)
                ahead, behind = (paid(levels + sign * step * np.eye(game.width)[at]) for sign in (1, -1))
                made[:, len(game.statistics) + at :: len(game.statistics)] = (
                    self.player.mass * (ahead - behind) / (2 * step)
                ).T
        return made * self.cost

    def weights(self, times: Array) -> dict[str, Array]:
        """Return the arrays of `models.policies.regulator`, and of the crowd's mixture."""
        state, dim, twice = self.state, self.dim, 1 + self.game.long_run
        stride = max(len(times) // (self.game.clock.steps * (4 if dim <= FEW_AXES else 1)), 1)
        kept = np.arange(2) * 0 if self.game.long_run else np.r_[: len(times) - 1 : stride, len(times) - 1]
        shares, means, covs = self._start()
        units = np.append(self.lengths, 1)
        flow = (units[:, None] * state.flow / units)[kept, None, :dim]
        spread = (units[:, None] * state.spread * units)[kept, None, :dim, :dim]
        moved = (flow[..., :dim] @ (means - self.center)[..., None])[..., 0] + flow[..., dim] + self.center
        covs = flow[..., :dim] @ covs @ flow[..., :dim].swapaxes(-1, -2) + spread
        least = 1e-10 * np.maximum(np.diagonal(covs, axis1=-2, axis2=-1), np.diag(self.cov))
        shown = times if self.game.long_run else times[kept]
        crowd = mixture.weights_of(shown, np.tile(shares, (len(kept), 1)), moved, covs + least[..., None] * np.eye(dim))
        tables = {"curvature": self.cost * state.curvature / np.outer(units, units), "gain": state.gain / units}
        tables = {name: own.reshape(len(self.times), -1).repeat(twice, 0) for name, own in tables.items()}
        return crowd | tables | {"center": self.center[:, None]}

    def _start(self) -> tuple[Array, Array, Array]:
        start = self.player.initial
        if isinstance(start, Mixture):
            return start.weights, start.means, np.broadcast_to(start.covs, (len(start.means), self.dim, self.dim))
        fit = mixture.fitted(np.zeros(1), self.game.starts(self.index, 8192, np.random.default_rng(0))[None])
        roots = np.linalg.inv(fit["whiteners"].reshape(-1, self.dim, self.dim))
        return fit["shares"][0], fit["means"].reshape(-1, self.dim), roots @ roots.swapaxes(1, 2)
