"""All the populations on one lattice, and the search for the crowd that their best responses bring about."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.optimize import brentq

from mfgtf.backend import Array, tf
from mfgtf.core.optimize import anderson
from mfgtf.models import arrivals, equilibria
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.newton import MOST_LEVELS, Newton
from mfgtf.models.lattice.population import NotFinite, Population
from mfgtf.problem.formulas.arrays import Known
from mfgtf.problem.formulas.nodes import Node, variable, variables
from mfgtf.problem.model.game import Game, Guess

AGENTS = 1 << 17  # that stand for a start
FAINT = 1e-9  # of an even density over the lattice: the least that a formula is given
STEP = 1e-4  # of a level's spread or of the density, in a planner's derivatives
BRACKETS = 14
AT_REST, REST_TURNS = 1e-6, 40  # a tolerance under which no path would show a response


class Crowd(dict[str, Array]):
    """What agents take as given.

    `levels [T, K]`; each population's `roots [P, T, N]` of its density, if that is felt; and then a planner's
    `tolls [P, T, N]` on it, of which the last is the terminal one.
    """


class Chain:
    """`spreads` are those of each statistic among the agents, by which its errors count."""

    def __init__(self, game: Game, lattice: Lattice, starts: list[Array]) -> None:
        self.game, self.lattice, self.starts = game, lattice, starts
        self.populations = [Population(game, index, lattice, own) for index, own in enumerate(starts)]
        self.crowd = Crowd(levels=np.tile(game.first_levels, (len(lattice.times), 1)))
        if game.uses("density", "pair"):
            self.crowd["roots"] = self.roots()
        if game.planned and game.uses("density"):
            self.crowd["tolls"] = np.zeros_like(self.crowd["roots"])
        self.last = np.zeros(lattice.size)  # the cost to go at rest, where the game ends with that
        self.rests: dict[int, Chain] = {}  # by the place of their time, once they have been settled
        self.newton: Newton | None = None
        self.effort, self.equilibria = 0, dict[str, Array]()  # of a finished one: see `models.equilibria`
        self.young = False  # whether its crowd is only a first guess
        self.spreads, self.gains = np.ones(game.width), np.ones(game.width)
        self.unsettled, self.change = np.inf, self.crowd  # the size of the last turn's change, and that itself

    @classmethod
    def starting(cls, game: Game, rng: np.random.Generator) -> list[Array]:
        return [game.starts(index, AGENTS, rng) for index in range(len(game.players))]

    def on(self, lattice: Lattice, outside: float = 1.0) -> "Chain":
        """Return this chain's state as a first guess on another lattice.

        Past the present ends, the crowd is `outside` times as dense as at those.
        """
        ends = np.array([own[[0, -1]] for own in self.lattice.knots])
        kept = np.where(((lattice.nodes >= ends[:, :1]) & (lattice.nodes <= ends[:, 1:])).all(0), 1.0, outside)
        other, moved = Chain(self.game, lattice, self.starts), partial(self.lattice.resampled, other=lattice)
        for new, old in zip(other.populations, self.populations, strict=True):
            new.control, new.phi, new.scale = moved(old.control), moved(old.phi), old.scale
            new.eagerness = moved(old.eagerness) if old.events.optional else new.eagerness
            mass = moved(old.mass / self.lattice.volumes) * lattice.volumes * kept + 1e-300
            whole = self.lattice.retimed(old.mass.sum(1, keepdims=True), lattice.times) if old.events.open else 1
            new.mass = whole * mass / mass.sum(1, keepdims=True)
        other.crowd = Crowd({name: moved(own) for name, own in self.crowd.items() if name != "levels"})
        other.crowd["levels"], other.gains = self.lattice.retimed(self.crowd["levels"], lattice.times), self.gains
        if "roots" in other.crowd:
            other.crowd["roots"] *= np.sqrt(kept)
        other.spreads, other.newton = self.spreads, self.newton
        still = Lattice(lattice.space, lattice.knots, np.zeros(1))
        other.rests = {at: own.on(still, outside) for at, own in self.rests.items()}
        other.hold_ends()
        return other

    def hold_ends(self) -> None:
        """Take the present first crowd and last cost to go for any that are at rest."""
        own = self.populations[0]
        own.start, self.last = own.mass[0].copy() if self.game.before else own.start, own.phi[-1].copy()

    def anchor(self, late: Callable[[], bool]) -> None:
        """Settle the start and the end at rest on these very nodes, and move the path as they move."""
        game, times, own = self.game, self.lattice.times, self.populations[0]
        ends = {at: rest for at, rest in ((0, game.before), (-1, game.after)) if rest}
        for at, rest in ends.items():
            chain = self.rests.get(at) or self._resting(rest, at)
            (there,), levels = chain.populations, chain.crowd["levels"].copy()
            control, phi = there.control.copy(), there.phi.copy()
            chain.settle(AT_REST, REST_TURNS, late)
            share = (np.abs(1 + at - times / times[-1]) if len(ends) > 1 else 1 + 0 * times)[:, None]
            self.crowd["levels"] = self.crowd["levels"] + share * (chain.crowd["levels"] - levels)
            bounds = (end[:, None, None] for end in (own.player.low, own.player.high))
            own.control = np.clip(own.control + share * (there.control - control), *bounds)
            own.phi, self.rests[at] = own.phi + share * (there.phi - phi), chain
            own.start, self.last = (own.start, there.phi[0]) if at else (there.mass[0], self.last)

    def _resting(self, game: Game, at: int) -> "Chain":
        """Return a long run's chain, which is first guessed to be as this one is at the time `at`."""
        chain = Chain(game, Lattice(game.space, self.lattice.knots, np.zeros(1)), self.starts)
        chain.young = self.young
        for new, old in zip(chain.populations, self.populations, strict=True):
            new.control, new.phi, new.mass = old.control[:, [at]], old.phi[[at]], old.mass[[at]]
        chain.crowd = Crowd({name: own[..., [at], :] for name, own in self.crowd.items()})
        return chain

    def _linearised(self, change: Crowd) -> Crowd:
        """Find the `newton` of a path between ends at rest, if it has only a few aggregates."""
        game, crowd, count = self.game, self.crowd, len(self.game.statistics)
        if game.prices or not 0 < count * len(self.lattice.times) <= MOST_LEVELS:
            return change

        def residual(change: Array) -> Array:
            levels = crowd["levels"] + np.pad(change, [(0, 0), (0, game.width - count)])
            return self.turn(Crowd(crowd | {"levels": levels}))["levels"][:, :count]

        self.newton = Newton.measured(self.lattice.times, residual, self.spreads[:count].copy())
        return self.turn(crowd)

    def begin_at(self, guess: Guess) -> None:
        """Take these statistics for the crowd's, with a planner's tolls that go with them."""
        count = len(self.game.statistics)
        self.crowd["levels"][:, :count] = guess(self.lattice.times)[:, :count]
        self.crowd["levels"][:, count:] += self.turn(self.crowd)["levels"][:, count:]

    def roots(self) -> Array:
        return np.sqrt([own.mass / self.lattice.volumes for own in self.populations])

    def known(self, crowd: Crowd) -> Known:
        game, lattice = self.game, self.lattice
        known = lattice.places | dict(zip(variables("level", game.width), crowd["levels"].T[:, :, None], strict=True))
        known[variable("rest")] = self.last
        if "roots" in crowd:
            densities = crowd["roots"] ** 2 + FAINT / lattice.volumes.sum()
            known |= dict(zip(variables("density", len(densities)), densities, strict=True))
            for at, (pairs, kernel) in enumerate(zip(game.pairs, self._kernels, strict=True)):
                mass = sum(weight * densities[who] * lattice.volumes for who, weight in pairs.weights.items())
                known[variable("pair", at)] = mass @ kernel.T
        return known

    @cached_property
    def _kernels(self) -> list[Array]:
        nodes = self.lattice.nodes.T

        def rows(kernel: Callable[..., Array], some: Array) -> Array:
            pairs = np.repeat(some, len(nodes), 0), np.tile(nodes, (len(some), 1))
            return np.nan_to_num(np.reshape(kernel(*map(tf.constant, pairs)), (len(some), -1)), posinf=0, neginf=0)

        pieces = np.array_split(nodes, -(-len(nodes) // 128))
        return [np.concatenate([rows(own.kernel, some) for some in pieces]) for own in self.game.pairs]

    def turn(self, crowd: Crowd, respond: bool = True) -> Crowd:
        """Let everyone answer a crowd, or keep their controls. Return the crowd that they make, less the given one.

        For a price that is the excess of what it clears.
        """
        self.crowd, known, levels = crowd, self.known(crowd), np.zeros_like(crowd["levels"])
        for index, own in enumerate(self.populations):
            own.tolls = crowd["tolls"][index] if "tolls" in crowd else None
            if respond:
                own.respond(known)
            elif self.game.planned:
                own.evaluate(known)
            self._move(own, known, levels, respond)
        spreads, flows = self.spreads.copy(), slice(self.game.tolled_width, None)
        spreads[flows] = np.where(levels.any(0), np.abs(levels).max(0), spreads)[flows]
        for at, statistic in enumerate(self.game.statistics):
            sizes = 0.0
            for who, (weight, formula) in statistic.means.items():
                own = self.populations[who]
                field, wavering = own.fields([formula, self.game.wavering(who, formula)], known)
                mean = (field * own.mass).sum(1)
                if own.events.open:  # a sum is as wide as it is large
                    field, wavering = mean[:, None], field * np.sqrt(own.mass.sum(1, keepdims=True))
                levels[:, at] += weight * mean
                sizes += abs(weight) * np.sqrt((((field - mean[:, None]) ** 2 + wavering**2) * own.mass).sum(1).mean())
            spreads[at] = max(sizes, self.game.least_spreads[at]) or spreads[at]
        self.spreads = spreads
        made = Crowd(levels=levels) | ({"roots": self.roots()} if "roots" in crowd else {})
        if self.game.planned:
            # At the density that is made. Where the given one is far fainter, a toll on its logarithm has no bound.
            self._add_tolls(self.known(Crowd(crowd | made | {"levels": crowd["levels"]})), made)
        crowd["levels"] = np.where(arrivals.fed_back(self.game), crowd["levels"], levels)
        change = Crowd({name: made[name] - own for name, own in crowd.items()})
        for at in self.game.prices:
            change["levels"][:, at] = levels[self._clearing_times(at), at]
        return change

    def _move(self, own: Population, known: Known, levels: Array, respond: bool) -> None:
        """Move a population, and write its flows into the `levels`. Unless they `respond`, newcomers come as given."""
        if not (flows := self.game.flows.get(own.index)):
            return own.move(known)
        phi, given = own.phi @ own.newcomers, self.crowd["levels"]
        arriving = given[:, flows.arriving] * bool(own.events.entry)
        if own.events.entry and respond:
            size = float((np.abs(own.phi) @ own.newcomers).mean())
            arriving = arrivals.following(self.game, own.index, self.lattice.times, given, phi, size)
        own.move(known | {variable("level", flows.arriving): arriving[:, None]})
        levels[:, list(flows)] = np.transpose([own.mass.sum(1), arriving, own.leaving.sum(1), phi])

    def _clearing_times(self, at: int) -> Array:
        """Nobody steers at the horizon, and no price moves the start. There a price goes with its neighbour."""
        count, of_state = len(self.lattice.times), at in self.game.stock_prices
        return np.minimum(np.arange(count), max(count - 2, 0)) + (of_state and count > 1)

    def _add_tolls(self, known: Known, made: dict[str, Array]) -> None:
        """A toll is what more of an aggregate, or of a density, adds to the Hamiltonians of all."""

        def marginal(name: Node, step: Array | float) -> tuple[Array, Array]:
            running, terminal = np.zeros(self.populations[0].shape), np.zeros(self.lattice.size)
            for own in self.populations:
                for sign in (1, -1):
                    other = known | {name: known[name] + sign * step}
                    running += sign * own.player.mass * own.mass * own.hamiltonian(other)
                    terminal += sign * own.player.mass * own.mass[-1] * own.terminal(other)
                    if entry := own.events.entry:
                        rate = entry.rate + entry.replacing * variable("level", self.game.flows[own.index].leaving)
                        running += sign * own.player.mass * own.newcomers * own.phi * own.fields([rate], other)[0]
            return running / (2 * step), terminal / (2 * (step[-1] if np.ndim(step) else step))  # type: ignore[index]

        count, levels = len(self.game.statistics), made["levels"]
        for at in self.game.order:
            running, terminal = marginal(variable("level", at), STEP * self.spreads[at])
            levels[:, count + at], levels[:, 2 * count + at] = running.sum(1), terminal.sum()
        self.spreads[count:] = np.where(levels.any(0), np.abs(levels).max(0), self.spreads)[count:]
        if "tolls" in self.crowd:
            made["tolls"] = np.zeros_like(self.crowd["tolls"])
            for index, own in enumerate(self.populations):
                running, terminal = marginal(name := variable("density", index), STEP * known[name])
                running[-1] = running[-1] if self.game.long_run else terminal
                made["tolls"][index] = running / (own.player.mass * self.lattice.volumes)

    def settle(self, tolerance: float, turns: int, late: Callable[[], bool], respond: bool = True) -> None:
        """Find the equilibrium, and keep in `unsettled` what is left of its residual.

        Without `respond` the controls and the prices stay, and this finds the crowd that they make.
        """
        game, prices = self.game, self.game.prices
        if respond:
            self.anchor(late)
        change = self.turn(self.crowd, respond)
        if self.young:
            change, self.young = self._grown(change, late), False
        if respond and self.rests and not self.newton:
            change = self._linearised(change)
        if respond and game.long_run:
            for at in (*game.order, *prices):
                change = self._bracket(at, change, tolerance)
        elif respond and (self.gains[prices] == 1).any():
            change = self._measure_gains(change)
        low, high = game.ranges
        entering = np.isin(range(game.width), [own.arriving for own in game.flows.values()]) & game.long_run
        gains = np.where(game.priced & (not respond), 0, self.gains)
        units = {"levels": self.spreads * np.abs(self.gains) * np.sqrt(len(self.lattice.times))}
        if "roots" in change:
            units["roots"] = np.sqrt(len(self.lattice.times) / self.lattice.volumes)
        if "tolls" in change:
            size = np.sqrt((np.square(change["tolls"] + self.crowd["tolls"]) * self.lattice.volumes).sum()) + 1e-300
            units["tolls"] = size / np.sqrt(self.lattice.volumes)
        shapes = {name: self.crowd[name].shape for name in units}

        def flat(crowd: dict[str, Array]) -> Array:
            return np.concatenate([(crowd[name] / unit).ravel() for name, unit in units.items()])

        def whole(point: Array) -> Crowd:
            pieces = np.split(point, np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1])
            crowd = Crowd(
                {name: piece.reshape(shapes[name]) * units[name] for name, piece in zip(units, pieces, strict=True)}
            )
            crowd["levels"] = np.clip(crowd["levels"], np.where(entering, self.crowd["levels"] / 3, low), high)
            crowd["levels"][-1, prices] = crowd["levels"][-min(2, len(crowd["levels"])), prices]
            if "roots" in crowd:
                crowd["roots"] = np.abs(crowd["roots"])
            return crowd

        first = [change]

        def residual(point: Array) -> Array:
            self.change = first.pop() if first else self.turn(whole(point), respond)
            levels, step = self.crowd["levels"], gains * self.change["levels"]
            if self.newton and respond:
                step[:, : len(game.statistics)] = self.newton.step(self.lattice.times, step[:, : len(game.statistics)])
            return flat(self.change | {"levels": np.clip(levels + step, low, high) - levels})

        self.unsettled = anderson.settle(
            residual,
            flat(self.crowd),
            lambda own: flat(whole(own)),
            tolerance,
            turns,
            late,
            1.0 if self.newton else 0.5,
        )

    def _grown(self, change: Crowd, late: Callable[[], bool]) -> Crowd:
        """Where the crowd sets its own rates, as in an epidemic or by free entry, follow it until it hardly changes.

        The residual first grows with the crowd, which Anderson's method would take for a wrong way.
        """
        game = self.game
        rates = [rate for own in game.players for rate in own.events.rates.values()]
        rates += [own.events.entry.rate for own in game.players if own.events.entry]
        read = [at for at in game.order if any(("level", at) in own.reads for own in rates)]
        read += [own.arriving for own in game.flows.values() if arrivals.fed_back(game)[own.arriving]]

        least = np.pad(game.least_spreads, (0, game.width - len(game.statistics)), constant_values=np.inf)

        def step(share: float) -> Array:
            most = np.abs(self.crowd["levels"]) + least if game.long_run else np.inf  # where nobody left, all pile up
            levels = self.crowd["levels"] + np.clip(share * change["levels"] * ~game.priced, -most, most)
            change.update(self.turn(Crowd(self.crowd | {"levels": levels})))
            return (change["levels"] / self.spreads)[:, read]

        equilibria.follow(step, (change["levels"] / self.spreads)[:, read], late)
        return change

    def _with_level(self, at: int, level: Array | float) -> Crowd:
        levels = self.crowd["levels"].copy()
        levels[:, at] = level
        return Crowd(self.crowd | {"levels": levels})

    def _measure_gains(self, change: Crowd) -> Crowd:
        """Find by how much each price must move to clear a unit of excess, and which way."""
        self.gains = self.gains.copy()
        for at in self.game.prices:
            level, (low, high) = self.crowd["levels"][:, at].copy(), self.game.ranges[:, at]
            size = 0.02 * min(high - low, max(np.abs(level).max(), self.game.scales.prices[at]))
            shapes = np.cos(np.outer([0, 7 * np.pi], np.linspace(0, 1, len(level))))
            effects = [
                self.turn(self._with_level(at, level + size * own))["levels"][:, at] - change["levels"][:, at]
                for own in shapes
            ]
            strength = max(
                np.linalg.norm(own) / np.linalg.norm(shape) for own, shape in zip(effects, shapes, strict=True)
            )
            self.gains[at] = -np.sign((np.array(effects) * shapes).sum() or -1) * size / (strength or self.spreads[at])
            change = self.turn(self._with_level(at, level))
        return change

    def _bracket(self, at: int, change: Crowd, tolerance: float) -> Crowd:
        """In the long run a level's effect is far from linear. Step out until its residual changes sign."""
        start, tried = self.crowd["levels"][0, at], {self.crowd["levels"][0, at]: change["levels"][0, at]}
        low, high = self.game.ranges[:, at]
        latest = [change]

        def excess(level: float) -> float:
            if level not in tried:
                latest[0] = self.turn(self._with_level(at, level))
                tried[level] = latest[0]["levels"][0, at]
            return 0.0 if abs(tried[level]) <= tolerance * self.spreads[at] / 2 else tried[level]

        size = self.spreads[at] + abs(start)
        if at in self.game.prices:
            size = min(high - low, max(abs(start), self.game.scales.prices[at]))
        first = np.clip(1.3 * self.gains[at] * tried[start], -0.1 * size, 0.1 * size)
        for step in (first, -first) if excess(start) else ():
            near, crossed = start, False
            for _ in range(BRACKETS):
                try:
                    crossed = excess(far := float(np.clip(near + step, low, high))) * tried[start] <= 0
                except NotFinite:
                    step /= 4
                    continue
                if crossed or far == near:
                    break
                near, step = far, 2 * step
            if crossed:
                brentq(excess, near, far, xtol=1e-7 * size)
                break
        best, *others = sorted(tried, key=lambda level: abs(tried[level]))
        if others and (rise := tried[others[0]] - tried[best]) and len(tried) > 2:
            self.gains = np.where(np.arange(len(self.gains)) == at, (best - others[0]) / rise, self.gains)
        return latest[0] if self.crowd["levels"][0, at] == best else self.turn(self._with_level(at, best))
