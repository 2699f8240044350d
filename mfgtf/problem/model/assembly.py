"""Any problem as a `Game`: its formulas, its built-in terms and its way of steering, over all its populations."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.errors import InputError, suggestion, within
from mfgtf.problem.formulas.nodes import (
    TIME,
    ZERO,
    Node,
    apply,
    called,
    number,
    substituted,
    total,
    variable,
    variables,
)
from mfgtf.problem.hamiltonian import Costate, Stated
from mfgtf.problem.impact import Impact
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.model.event_keys import require_plain
from mfgtf.problem.model.events import Events
from mfgtf.problem.model.formula import Formula
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.long_run import LongRun, at_rest
from mfgtf.problem.model.rules import Pairs, Player, Statistic
from mfgtf.problem.model.statement import OF_ENTRY, Statement
from mfgtf.problem.model.tunable import Ends, Tunable
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Congestion, Crowd, Quadratic, Term
from mfgtf.units import Units

MAX_DIM = 256
POINT = 1e-5  # of an axis's length: the spread that stands for a start at a point, whose density must be served


def obstacle(problem: Problem) -> str | None:
    """Return the key of one population that a `Game` cannot hold, if it has one."""
    steering = problem.steering
    found = {
        "domain": problem.domain,
        "proposal": problem.proposal,
        "one max_speed for several controls": steering
        and isinstance(steering.max_speed, float)
        and len(steering.weight) > 1,
        "an impact function": any(isinstance(term, Impact) and term.function for term in problem.terms),
        "a cost that calls Python": any(
            not getattr(getattr(t, "function", None), "portable", True) for t in problem.terms
        ),
        f"more than {MAX_DIM} dimensions": problem.dim > MAX_DIM,
    }
    return next((key for key, has in found.items() if has), None)


def game_of(problem: Problem) -> Game:
    game = _widened(_Assembly(problem).game())
    earlier, ends = getattr(problem, "earlier", None), any(isinstance(term, LongRun) for term in problem.terminal)
    if not (earlier or ends):
        return game
    return replace(
        game, before=earlier and at_rest(earlier.game, 0.0), after=at_rest(game, game.horizon) if ends else None
    )


def _widened(game: Game) -> Game:
    if not any(player.initial.pinned for player in game.players):
        return game
    starts: list[Any] = [player.initial for player in game.players]
    starts = [own.widened(POINT * game.scales.lengths) if own.pinned else own for own in starts]
    return replace(game, players=[replace(own, initial=start) for own, start in zip(game.players, starts, strict=True)])


class _Assembly:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.members, self.names = problem, list(problem.members.values()), list(problem.members)
        self.masses, self.planned = list(problem.masses_by_name.values()), problem.kind == "control"
        self.statements: list[Statement] = [
            getattr(own, "statement", None) or Statement(own, {}, {}) for own in self.members
        ]
        self.x, self.statistics, self.pairs = variables("x", problem.dim), list[Statistic](), list[Pairs]()
        self.tolls: list[list[tuple[str, Node]]] = [[] for _ in self.members]  # a planner's, on the pairs
        self.renamed: list[dict[Node, Node]] = [
            {variable("density"): variable("density", i)} for i in range(len(self.members))
        ]

    def game(self) -> Game:
        for name, member in self.problem.members.items():
            if key := "hamiltonian" if self.problem.general and "hamiltonian" in member.functions else obstacle(member):
                raise InputError(
                    f"{name}{': ' if name else ''}Formulas and their keys do not go with {key}. Leave one out."
                )
        self._name_statistics()
        self.motions = [self._motion(index) for index in range(len(self.members))]
        players = [self._player(index) for index in range(len(self.members))]
        first, ranges = self.statements[0], self.problem.ranges
        game = Game(
            self.problem.names,
            first.space,
            self.problem.horizon,
            first.discount,
            players,
            self.statistics,
            self.pairs,
            self.planned,
            any(own.keys.get("common_noise") for own in self.statements),
            ranges.middle if ranges else np.zeros(0),
            tunable=self._tunable(),
            guess={
                self.renamed[index][own.nodes[name]].data[1]: value
                for index, own in enumerate(self.statements)
                for name, value in own.guess.items()
            },
        )
        return replace(game, players=[self._tolled(game, at) for at in range(len(players))]) if self.planned else game

    def _tunable(self) -> Tunable | None:
        def renamed(index: int, ends: list[Ends]) -> list[Ends]:
            return [(low, high) for low, high in (self._global(index, pair) for pair in ends)]

        each = [
            (self._global(at, [own.tunable.discount])[0], renamed(at, own.tunable.bounds))
            for at, own in enumerate(self.statements)
        ]
        if any(own != each[0] for own in each):
            raise InputError(
                "The discount or the bounds read a definition that differs between populations. Give all the same."
            )
        controls = [
            renamed(
                at,
                own.tunable.controls[0] or [(number(low), number(high)) for low, high in self.motions[at][0].values()],
            )
            for at, own in enumerate(self.statements)
        ]
        found = Tunable(*each[0], controls)
        return found if any(own.reads for own in found.formulas) else None

    def _global(self, index: int, nodes: Sequence[Node]) -> list[Node]:
        for own in nodes:
            require_plain("A cost, a motion or a mean", own)
        return substituted(nodes, self.renamed[index])

    def _events(self, index: int) -> tuple[Events, Node]:
        """Return a population's, and the mean rate at which they make it pay."""
        if not (keys := getattr(self.members[index], "event_keys", None)):
            return Events(), ZERO
        events = keys.events.changed(lambda own: substituted([own], self.renamed[index])[0])
        return events, self._global(index, [keys.cost])[0]

    def _smooth(self, motion: Iterable[Node]) -> list[Node]:
        """Return a motion that leaves the states as they are."""
        return [ZERO if axis in self.statements[0].space.states else own for axis, own in enumerate(motion)]

    def _is_unsteered(self, index: int) -> bool:
        statement = self.statements[index]
        return not statement.controls and (
            not statement.space.smooth or bool(statement.keys.get("controls") == {} and self._events(index)[0])
        )

    def _among(self, key: str, index: int, of: Sequence[str]) -> dict[int, float]:
        """Return the masses of the populations that are named, or else that of the agent's own."""
        for name in set(of) - set(self.names):
            advice = suggestion(name, self.names) if any(self.names) else "State the problem among populations."
            raise InputError(f"{key}.of names {name!r}, which is no population. {advice}")
        return {at: self.masses[at] for at in ([self.names.index(name) for name in of] or [index])}

    def _name_statistics(self) -> None:
        """An aggregate is its population's own, unless it says whose it is. A price is everyone's who names it."""
        places: dict[Any, int] = {}
        for index, statement in enumerate(self.statements):
            for name, (given, of) in statement.aggregates.items():
                key, among = f"aggregates.{name}", self._among(f"aggregates.{name}", index, of)
                place = key + (".mean" if of else "")
                means = {
                    at: (mass / sum(among.values()), self._mean(place, given, index, at)) for at, mass in among.items()
                }
                if (known := (name, *sorted(means.items(), key=lambda pair: pair[0]))) not in places:
                    places[known] = len(self.statistics)
                    self.statistics.append(Statistic(self._label(name, index), means))
                self.renamed[index][statement.nodes[name]] = variable("level", places[known])
        for index, statement in enumerate(self.statements):
            for name, (clears, ends) in statement.prices.items():
                if name not in places:
                    places[name] = len(self.statistics)
                    self.statistics.append(Statistic(name, {}, ends))
                if self.statistics[places[name]].price_range != ends:
                    raise InputError(f"prices.{name}.range differs between populations. Give all the same.")
                self.statistics[places[name]].means[index] = (self.masses[index], clears)
                self.renamed[index][statement.nodes[name]] = variable("level", places[name])
        for statistic in self.statistics:
            statistic.means.update({at: (w, self._global(at, [own])[0]) for at, (w, own) in statistic.means.items()})

    def _mean(self, key: str, given: Any, asker: int, among: int) -> Node:
        """Return an aggregate's formula, in the terms of the population that it is taken among."""
        with within(suffix=f" It is read among the population {self.names[among]!r}." if asker != among else ""):
            node = self.statements[among].formula(key, given)
        if callable(given):
            self.statements[asker].readings[key] = self.statements[among].readings[key]
        return node

    def _label(self, name: str, index: int) -> str:
        taken = any(own.name == name for own in self.statistics)
        return f"{self.names[index]}.{name}" if taken else name

    def _motion(self, index: int) -> tuple[dict[str, tuple[float, float]], list[Node], Node]:
        """Return a population's controls with their bounds, its drift, and the price of its motion."""
        member, statement = self.members[index], self.statements[index]
        drift = self._global(index, list(statement.field("drift")))
        if member.state_matrix is not None:
            drift = [total(self.x, row) for row in member.state_matrix]
        elif member.drift:
            drift = self._called(member.drift, len(self.x))
        drift = self._smooth(drift)
        if statement.controls:
            return statement.controls, drift, ZERO
        if self._is_unsteered(index):  # every stage wants a control
            return {"none": (-1.0, 1.0)}, drift, variable("u") ** 2
        steering = member.steering
        if steering and steering.hamiltonian:
            *pushes, price = self._responses(Stated(steering.hamiltonian, Units.identity(len(self.x))))
            costates = {f"costate_{name}": (-np.inf, np.inf) for name in self.problem.names}
            return costates, [own + push for own, push in zip(drift, pushes, strict=True)], price
        smooth = statement.space.smooth
        weight = steering.weight if steering else member.transport_weight[np.ix_(smooth, smooth)]
        matrix = np.eye(len(self.x))[:, smooth] if member.control is None else member.control
        u = variables("u", len(weight))
        if callable(matrix):
            entries = np.array(self._called(matrix, len(self.x) * len(u))).reshape(len(self.x), len(u))
            pushes = [total(entry * own for entry, own in zip(row, u, strict=True)) for row in entries]
        else:
            pushes = [total(u, row) for row in matrix]
        price = _form(u, weight) / 2
        if steering and steering.power != 2:
            price = (_form(u, np.eye(len(u))) + 1e-20) ** (steering.power / 2) * (weight[0, 0] / steering.power)
        limits = np.broadcast_to(steering.limit if steering and steering.limit is not None else np.inf, len(u))
        names = [self.problem.names[axis] for axis in smooth] if member.control is None else range(1, len(u) + 1)
        controls = {f"control_{name}": (-limit, limit) for name, limit in zip(names, limits, strict=True)}
        return controls, [own + push for own, push in zip(drift, pushes, strict=True)], price

    def _responses(self, hamiltonian: Stated) -> list[Node]:
        """Return the velocity and then its price, as functions of the costate."""
        dim = len(self.x)

        def rows(given: Tensor) -> Tensor:
            effort = hamiltonian.at(given[:dim], given[-1:], Costate(given[dim:-1]))
            return tf.concat([effort.steering, effort.price], 0)

        return called(rows, [*self.x, *variables("u", dim), TIME], dim + 1)

    def _called(self, function: Any, results: int) -> list[Node]:
        def rows(given: Tensor) -> Tensor:
            return tf.transpose(tf.reshape(function(tf.transpose(given[:-1]), given[-1]), [-1, results]))

        return called(rows, [*self.x, TIME], results)

    def _player(self, index: int) -> Player:
        member, statement, name = self.members[index], self.statements[index], self.names[index]
        (controls, drift, price), paid, counted = self.motions[index], {}, {}
        with within(f"population {name!r}: " if name else ""):
            for role in ("running", "terminal"):
                each = [self._term(index, role, at, term) for at, term in enumerate(getattr(member, role))]
                paid[role], counted[role] = (total(own[part] for own in each) for part in (0, 1))
            noise, common = (statement.field(key) for key in ("noise", "common_noise"))
        own = [number(np.sqrt(2 * member.diffusion))] * len(self.x)
        if noise.ndim == 1 and not member.diffusion:
            own = self._global(index, list(noise))
        own, (events, toll) = self._smooth(own), self._events(index)

        def columns(matrix: Array) -> list[list[Node]]:
            return [self._global(index, self._smooth(column)) for column in matrix.reshape(len(self.x), -1).T]

        common_columns, (low, high) = columns(common), np.array(list(controls.values()), float).T
        return Player(
            name,
            self.masses[index],
            member.initial,
            list(controls),
            low,
            high,
            drift=drift,
            noise=own,
            shared=columns(noise) if noise.ndim == 2 else [],
            common=common_columns if any(entry is not ZERO for column in common_columns for entry in column) else [],
            running=price + paid["running"] + toll,
            terminal=paid["terminal"],
            counted=[price, counted["running"] + toll, counted["terminal"]],
            by_costate="hamiltonian" in member.functions,
            events=events,
            unsteered=self._is_unsteered(index),
            definitions={
                name: substituted([own], self.renamed[index])[0]
                for name, own in statement.definitions.items()
                if own.uses("x", "u", "density") and not own.uses("draw", *OF_ENTRY)
            },
        )

    def _term(self, index: int, role: str, at: int, term: Term) -> tuple[Node, Node]:
        """Return what an agent pays for a term, and what it adds to the objective."""
        key, weight = f"{role}[{at}]", term.weight or 0.0
        if isinstance(term, LongRun):
            return variable("rest"), variable("rest")
        if isinstance(term, Formula):
            cost = self._global(index, [self.statements[index].formula(f"{key}.cost", term.cost)])[0]
            if role == "terminal" and cost.uses("u"):
                raise InputError(
                    f"{key}.cost reads a control, and there is none at the horizon. Make it a running cost."
                )
            return cost, cost
        if isinstance(term, Quadratic):
            cost = _form([x - center for x, center in zip(self.x, term.center, strict=True)], term.form) * (weight / 2)
            return cost, cost
        among, alone = self._among(key, index, term.of), len(self.members) == 1 and not self.planned
        if isinstance(term, Congestion):
            cost = total([variable("density", who) for who in among], among.values()) ** term.power * weight
            return cost, cost / (term.power + 1 if alone else 1)
        if isinstance(term, Interaction):
            cost = self._interaction(index, role, term, among) * weight
            return cost, cost / (2 if alone else 1)
        if isinstance(term, Impact):
            means = [
                self._hidden({who: (m, self.motions[who][1][axis]) for who, m in among.items()})
                for axis in range(len(self.x))
            ]
            cost = total(x * mean for x, mean in zip(self.x, means, strict=True)) * weight
            return cost, cost
        cost, marginal = self._priced(index, term)
        return (cost if self.planned or not term.feels_density else marginal) * weight, cost * weight

    def _interaction(self, index: int, role: str, term: Interaction, among: dict[int, float]) -> Node:
        if term.quadratic:
            means = [self._hidden({who: (mass, x) for who, mass in among.items()}) for x in self.x]
            square = total(x**2 for x in self.x)
            cross = total(x * mean for x, mean in zip(self.x, means, strict=True))
            return (square * sum(among.values()) + self._hidden({w: (m, square) for w, m in among.items()})) / 2 - cross
        for who in among if self.planned else ():
            self.pairs.append(Pairs(lambda x, y: term.between(y, x), {index: self.masses[index]}))
            self.tolls[who].append((role, variable("pair", len(self.pairs) - 1) * term.weight))
        self.pairs.append(Pairs(term.between, among))
        return variable("pair", len(self.pairs) - 1)

    def _hidden(self, means: dict[int, tuple[float, Node]]) -> Node:
        if (statistic := Statistic("", means, stated=False)) not in self.statistics:
            self.statistics.append(statistic)
        return variable("level", self.statistics.index(statistic))

    def _priced(self, index: int, term: Term) -> list[Node]:
        """Return the cost and the marginal cost of a term that prices itself."""
        dim, price = len(self.x), term.price(Units.identity(len(self.x)), self.planned)

        def rows(given: Tensor) -> Tensor:
            return tf.concat(
                price(Crowd(given[:dim], given[dim : dim + 1], given[-1:], tf.ones_like(given[:1])))[:2], 0
            )

        return called(
            rows, [*self.x, TIME, apply("log", variable("density", index)) if term.feels_density else ZERO], 2
        )

    def _tolled(self, game: Game, index: int) -> Player:
        """Charge each agent what its share of each aggregate, and of each pair, costs everyone.

        One who leaves is also charged for those who replace it.
        """
        count, costs, player = len(self.statistics), {}, game.players[index]
        for offset, role in enumerate(("running", "terminal"), 1):
            tolls = [toll for own, toll in self.tolls[index] if own == role]
            for at, statistic in enumerate(self.statistics):
                weight, formula = statistic.means.get(index, (0.0, ZERO))
                if not statistic.price_range and not (role == "terminal" and formula.uses("u")):
                    tolls.append(variable("level", offset * count + at) * formula * (weight / player.mass))
            costs[role] = total([getattr(player, role), *tolls])
        events = player.events
        if events.entry:
            toll = events.entry.replacing * variable("level", game.flows[index].phi)
            forced, optional = (own and replace(own, cost=own.cost + toll) for own in (events.forced, events.optional))
            costs["running"] += events.hazard * toll
            events = replace(events, forced=forced, optional=optional)
        return replace(player, running=costs["running"], terminal=costs["terminal"], events=events)


def _form(nodes: Sequence[Node], matrix: Array) -> Node:
    """Return zᵀ(matrix)z."""
    if np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)):
        return total((node**2 for node in nodes), np.diag(matrix))
    values, axes = np.linalg.eigh(matrix)
    return total((total(nodes, axis) ** 2 for axis in axes.T), values)
