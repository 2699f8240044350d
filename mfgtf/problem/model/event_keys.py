"""The keys `jump`, `draws`, `exit` and `entry`, read as one population's `Events`."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

from mfgtf import checks
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.external import as_distribution
from mfgtf.problem.formulas.nodes import ZERO, Node, apply, degree, substituted, summands, total, variable, variables
from mfgtf.problem.model import states
from mfgtf.problem.model.events import Draw, Entry, Events, Jump, Stop, outcomes
from mfgtf.problem.model.statement import Statement

MOST_EVENTS, MOST_DRAWS = 200, 3  # tables of each kind; and draws that one jump reads
COST_POINTS = 64  # at which the mean of a jump's cost over its draws is taken
SURELY = 1e15  # the margin of a condition that no small move can change
WAYS = ("rate", "where", "optional")
READERS = {
    "draw": ("one of draws", "a jump's to and cost"),
    "leaving": ("leaving", "entry.rate"),
    "phi": ("phi", "entry.rate"),
}


class EventKeys:
    """`cost` is the mean rate at which the jumps, and the exits at a rate, make an agent pay."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.cost, self.names = statement, ZERO, statement.problem.names
        self.distributions: dict[str, Distribution] = {}  # by their places in a description
        given = statement.keys.get("draws") or {}
        self.draws = {statement.nodes[name]: self._draw(f"draws.{name}", own) for name, own in given.items()}
        jumps = [self._jump(key, table) for key, table in self._tables("jump")]
        hazards, stops = self._exits()
        forced, optional = [own for own in stops if own.margin], [own for own in stops if not own.margin]
        entry = statement.keys.get("entry")
        self.events = Events(
            jumps,
            hazards,
            reduce(_deeper, forced) if forced else None,
            reduce(_cheaper, optional) if optional else None,
            None if entry is None else self._entry(entry),
        )

    def _tables(self, key: str) -> Iterator[tuple[str, Any]]:
        given = self.statement.keys.get(key) or []
        tables = list(given) if isinstance(given, list | tuple) else [given]
        if len(tables) > MOST_EVENTS:
            raise InputError(f"{key} has {len(tables):,} tables, and may have {MOST_EVENTS}. Join some in a formula.")
        return ((f"{key}[{at}]", own) for at, own in enumerate(tables))

    def _formula(self, key: str, given: Any, *allowed: str) -> Node:
        require_plain(key, node := self.statement.formula(key, given), *allowed)
        return node

    def _draw(self, key: str, given: Any) -> Draw:
        own = self.distributions[key] = as_distribution(key, given, may_be_pinned=True)
        if own.dim != 1:
            raise InputError(f"{key} has {own.dim} dimensions. Give a distribution of one number.")
        return Draw.of(own)

    def _jump(self, key: str, given: Any) -> Jump:
        table, to = checks.table(key, given, ["rate", "to"], ["cost"]), variables("x", len(self.names))
        if not isinstance(table["to"], Mapping) or not table["to"]:
            raise InputError(f"{key}.to must be a table, with a formula for each axis that jumps.")
        for name, own in self.statement.by_axis(table["to"]).items():
            if name not in self.names:
                raise InputError(f"{key}.to.{name} names no axis. {suggestion(name, self.names)}")
            to[self.names.index(name)] = self._formula(f"{key}.to.{name}", own, "draw")
        rate = self._formula(f"{key}.rate", table["rate"])
        cost = self._formula(f"{key}.cost", table.get("cost", 0), "draw")
        read = {name: own for name, own in self.draws.items() if any(name.data in f.reads for f in (*to, cost))}
        if len(read) > MOST_DRAWS:
            raise InputError(f"{key} reads {len(read)} draws, and may read {MOST_DRAWS}. Draw their sum, or use fewer.")
        each = outcomes([cost], read, 2 if degree([cost], "draw") <= 3 else COST_POINTS)
        self.cost += rate * total([own for _, (own,) in each], [chance for chance, _ in each])
        return Jump(key, rate, to, read)

    def _exits(self) -> tuple[dict[str, Node], list[Stop]]:
        hazards, stops = {}, []
        for key, given in self._tables("exit"):
            table = checks.table(key, given, [], [*WAYS, "cost"])
            if not isinstance(table.get("optional", False), bool):
                raise InputError(f"{key}.optional is {table['optional']!r}. Give true or false.")
            if len(ways := [way for way in WAYS if table.get(way, False) is not False]) != 1:
                raise InputError(f"{key} needs just one of rate, where and optional = true. Give each its own table.")
            cost = self._formula(f"{key}.cost", table.get("cost", 0))
            if ways == ["rate"]:
                hazards[key] = self._formula(f"{key}.rate", table["rate"])
                self.cost += hazards[key] * cost
                continue
            where = self._formula(f"{key}.where", table["where"]) if ways == ["where"] else None
            for part, own in (("where", where), ("cost", cost)):
                if own and own.uses("u"):
                    raise InputError(f"{key}.{part} reads a control, and one who leaves at once has none. Use a rate.")
            stops.append(Stop(cost, cost, where and self._margin(where)))
        return hazards, stops

    def _margin(self, condition: Node) -> Node:
        """Return what is zero or more just where a condition holds, and changes smoothly across its edge."""
        smooth = {("x", axis) for axis in self.statement.space.smooth} | {("t", 0)}
        if smooth & condition.reads:
            constant, terms = summands(condition)
            if condition.op in ("<", "<="):
                return condition.parts[1] - condition.parts[0]
            if condition.op == "==":
                return -apply("abs", condition.parts[1] - condition.parts[0])
            either = condition.op == "sum" and not constant and min(weight for _, weight in terms) > 0
            if (either or condition.op in ("*", "min", "max")) and all(map(_is_truth, condition.parts)):
                join = "max" if either or condition.op == "max" else "min"
                return reduce(lambda a, b: apply(join, a, b), map(self._margin, condition.parts))
        return apply("where", condition, SURELY, -SURELY)

    def _entry(self, given: Any) -> Entry:
        table, statement = checks.table("entry", given, ["rate"], ["at", "states"]), self.statement
        rate = self._formula("entry.rate", table["rate"], "leaving", "phi")
        if rate.uses("x", "u", "density"):
            raise InputError("entry.rate reads an axis, a control or the density, but is everyone's. Use an aggregate.")
        shares = checks.table("entry.states", table.get("states", {}), [], list(statement.states))
        among = statement.states | {
            name: statement.states[name].among(f"entry.states.{name}", own) for name, own in shares.items()
        }
        initial = statement.problem.initial
        at = states.joined("entry.at", table.get("at", getattr(initial, "whole", initial)), among, self.names)
        if "at" in table:
            self.distributions["entry.at"] = getattr(at, "whole", at)
        leaving = variable("leaving")
        none, one = (substituted([rate], {leaving: own})[0] for own in (0, 1))
        if degree([rate], "leaving") > 1 or (one - none).uses("phi"):
            return Entry(rate, ZERO, at)
        return Entry(none, one - none, at)


def require_plain(key: str, formula: Node, *allowed: str) -> None:
    """Refuse a formula that reads what only some others may."""
    for kind, (name, readers) in READERS.items():
        if kind not in allowed and formula.uses(kind):
            raise InputError(f"{key} reads {name}, which only {readers} may. Leave it out.")


def _is_truth(node: Node) -> bool:
    return node.op in ("<", "<=", "==") or (node.op in ("*", "min", "max", "sum") and all(map(_is_truth, node.parts)))


def _deeper(first: Stop, second: Stop) -> Stop:
    cost = apply("where", apply("<", first.margin, second.margin), second.cost, first.cost)
    return Stop(cost, cost, apply("max", first.margin, second.margin))


def _cheaper(first: Stop, second: Stop) -> Stop:
    return Stop(cost := apply("min", first.cost, second.cost), cost)
