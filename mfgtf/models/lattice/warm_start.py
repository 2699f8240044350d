"""The answer to a like game, as the start of a search on a lattice."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.models.lattice.chain import Chain
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.newton import Newton
from mfgtf.models.policies.answer import Answer
from mfgtf.problem.model.game import Game


class WarmStart(NamedTuple):
    answer: Answer

    def chain(self, game: Game, starts: list[Array]) -> Chain | None:
        """Return a game's chain on the answer's lattice and with its tables, if that is laid out as the game needs."""
        arrays = self.answer.arrays
        if self.answer.kind != "table" or _layout(game) != _layout(self.answer.game):
            return None
        knots = [arrays[f"axis{axis}"] for axis in range(game.dim)]
        if any(
            (own.min(0) < [k[0] for k in knots]).any() or (own.max(0) > [k[-1] for k in knots]).any()
            for own in starts
            if not game.before
        ):
            return None
        lattice = Lattice(game.space, knots, np.zeros(1) if game.long_run else arrays["times"])
        chain, count = Chain(game, lattice, starts), len(lattice.times)

        def read(name: str) -> Array:
            table = arrays[name].T.reshape(-1, len(arrays["times"]), *map(len, knots)).astype(float)
            return table[:, :count, *map(slice, lattice.shape)].reshape(len(table), count, -1)

        for index, own in enumerate(chain.populations):
            own.control = np.clip(
                read(f"{index}.control"), own.player.low[:, None, None], own.player.high[:, None, None]
            )
            own.phi, own.mass = read(f"{index}.phi")[0], read(f"{index}.density")[0] * lattice.volumes
            own.eagerness = read(f"{index}.eagerness")[0] if own.events.optional else own.eagerness
        chain.crowd["levels"], chain.newton = arrays["levels"][:count].clip(*game.ranges), Newton.of(arrays)
        chain.crowd |= {"roots": chain.roots()} if "roots" in chain.crowd else {}
        chain.hold_ends()
        return chain

    @property
    def effort(self) -> int:
        return int(self.answer.arrays.get("effort", 0))


def _layout(game: Game) -> list[object]:
    space, people = game.space, [(own.controls, bool(own.events.optional)) for own in game.players]
    axes = [space.low.tolist(), space.high.tolist(), space.periodic.tolist()]
    states = {axis: own.values.tolist() for axis, own in space.states.items()}
    return [game.horizon, axes, states, people, game.width, [own.name for own in game.statistics], game.guess]
