"""A settled chain, as one of several `models.equilibria`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.models.lattice.chain import Chain, Crowd

UNSETTLED = 0.01


class OnALattice(NamedTuple):
    """`settle` finds the equilibrium near a chain's crowd."""

    chain: Chain
    settle: Callable[[Chain], Chain]

    @property
    def levels(self) -> Array:
        return self.chain.crowd["levels"]

    @property
    def spreads(self) -> Array:
        return self.chain.spreads

    @property
    def paid(self) -> float:
        return sum(own.player.mass * own.paid for own in self.chain.populations)

    def ends(self, at: int) -> Array:
        chain, found = self.chain, np.zeros(2)
        for who, (weight, formula) in chain.game.statistics[at].means.items():
            own = chain.populations[who]
            field = weight * own.fields([formula], chain.known(chain.crowd))[0] * own.mass.sum(1).max()
            found += field.max(), min(field.min(), 0) if own.events.open else field.min()
        return found

    def learner(self) -> Callable[[Array], Array]:
        chain = self.chain.on(self.chain.lattice)
        return lambda levels: (
            chain.turn(Crowd(chain.crowd | {"levels": levels}))["levels"] + chain.crowd["levels"] - levels
        )

    def settled(self, levels: Array) -> "OnALattice | None":
        chain = self.chain.on(self.chain.lattice)
        chain.crowd["levels"] = levels
        chain = self.settle(chain)
        return self._replace(chain=chain) if chain.unsettled < UNSETTLED else None
