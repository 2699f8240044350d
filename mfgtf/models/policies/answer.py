"""An answer as plain arrays: what a stage gives, a checkpoint keeps and a model stores."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.models.policies.interface import Ask, Strategy
from mfgtf.models.policies.strategy import KINDS, Blend, Equilibrium
from mfgtf.problem.model import long_run, pinning
from mfgtf.problem.model.game import BRAKING, Game


@dataclass(frozen=True, eq=False)
class Answer:
    """The equilibrium of one game. `kind` names its policy, among `KINDS`."""

    game: Game
    kind: str
    arrays: dict[str, Array]
    _made: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.game.calibrated:
            object.__setattr__(
                self, "game", pinning.pinned(self.game, self.arrays["pinned"][0], self.arrays["pinned"][1:])
            )
        if self.game.before:
            object.__setattr__(self, "game", long_run.started(self.game, self.arrays))

    def strategy(self, dtype: str, parameters: Tensor = None) -> Strategy:
        if dtype not in self._made:
            with tf.init_scope():  # outside any graph, so that all the signatures of an export share them
                tensors = {name: tf.constant(np.asarray(value, dtype)) for name, value in self.arrays.items()}
            self._made[dtype] = Equilibrium(self.game, self.kind, tensors)
        return self._made[dtype]

    def levels(self, times: Array, observed: Array | None = None) -> Array:
        """Return the statistics that it foresees, `[times, width]`, under common noise from those `observed`."""
        return _levels(self, times, observed)

    def first_guess(self, game: Game, times: Array) -> Array:
        """Return the levels `[times, width]` of another game, with this answer's for those of the same names."""
        found, names = np.tile(game.first_levels, (len(times), 1)), [own.name for own in self.game.statistics]
        for at in (at for at in game.stated if game.statistics[at].name in names and at not in game.guess):
            own = self.arrays["levels"][:, names.index(game.statistics[at].name)]
            found[:, at] = np.interp(times, self.arrays["times"], own).clip(*game.ranges[:, at])
        return found

    @property
    def nearest(self) -> "Answer":
        """The equilibrium whose lattice, if it has one, suits this answer best."""
        return self

    def flat(self) -> dict[str, Array]:
        return self.arrays | {"kind": np.array(list(KINDS).index(self.kind)), "brake": np.array(self.game.brake)}

    @classmethod
    def of(cls, game: Game, flat: Mapping[str, Array]) -> "Answer":
        arrays = {name: flat[name] for name in flat if name not in ("kind", "brake")}
        return cls(_braked(game, flat), list(KINDS)[int(flat["kind"])], arrays)


@dataclass(frozen=True, eq=False)
class FamilyAnswer:
    """The `members` are the equilibria at the `nodes`. With `fixed` parameters, `game` is that one game."""

    game: Game
    members: list[Answer]
    nodes: Array
    ranges: Array
    fixed: Array | None = None

    def strategy(self, dtype: str, parameters: Tensor = None) -> Strategy:
        rows = parameters if self.fixed is None else tf.constant(self.fixed[:, None], dtype)
        return Blend(self.game, [own.strategy(dtype) for own in self.members], self.nodes, self.ranges, rows)

    def levels(self, times: Array, observed: Array | None = None) -> Array:
        return _levels(self, times, observed)

    @property
    def nearest(self) -> Answer:
        place = self.ranges.mean(0) if self.fixed is None else self.fixed
        return self.members[np.square((self.nodes - place) / np.ptp(self.ranges, axis=0)).sum(1).argmin()]

    def at(self, game: Game, values: Array) -> "FamilyAnswer":
        return replace(self, game=replace(game, braking=self.game.brake), fixed=values)

    def flat(self) -> dict[str, Array]:
        each = {f"{at}/{name}": value for at, own in enumerate(self.members) for name, value in own.flat().items()}
        whole = {"nodes": self.nodes, "brake": np.array(self.game.brake)}
        return each | whole | ({} if self.fixed is None else {"fixed": self.fixed})

    @classmethod
    def of(cls, problem: Any, flat: Mapping[str, Array]) -> "FamilyAnswer":
        """`problem` is the whole family's."""
        ranges, members = problem.ranges, []
        for at, node in enumerate(flat["nodes"]):
            own = {name.partition("/")[2]: flat[name] for name in flat if name.startswith(f"{at}/")}
            members.append(Answer.of(problem.at(ranges.named(node)).game, own))
        whole = cls(_braked(problem.game, flat), members, flat["nodes"], np.array([ranges.low, ranges.high]))
        return whole.at(problem.at(ranges.named(flat["fixed"])).game, flat["fixed"]) if "fixed" in flat else whole


AnyAnswer = Answer | FamilyAnswer


def _braked(game: Game, flat: Mapping[str, Array]) -> Game:
    """Return the game with a stored answer's brake. Before format 5 that went by the horizon or the discount alone."""
    return replace(
        game, braking=float(flat.get("brake", BRAKING * (game.discount if game.long_run else 1 / game.horizon)))
    )


def _levels(answer: AnyAnswer, times: Array, observed: Array | None) -> Array:
    rows, seen = tf.constant(times[None], "float64"), None if observed is None else tf.constant(observed.T, "float64")
    return answer.strategy("float64").levels(Ask(rows, rows, seen)).numpy().T.copy()
