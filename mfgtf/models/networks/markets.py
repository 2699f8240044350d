"""The prices that clear a stock. None moves its stock at once, so how each does is measured by trying it."""

from collections.abc import Callable

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.model.game import Game

SHAPES = 6  # polynomials in time, of which such a price is a sum
MEASURED_AT = (8, 24)  # steps
PROBING = 0.1  # of a price's range, or of its size
FAINT = 0.003  # of the strongest answer to a shape: one that is not followed


class Markets:
    """`inverse` maps their excesses `[times, prices]`, flattened, to the change of the prices that undoes those.

    `gains` are how far each price must move, at all times alike, for a unit of its own excess.
    """

    def __init__(self, game: Game, times: Array) -> None:
        self.game, self.stocks, self.shape = game, game.stock_prices, (len(times), len(game.stock_prices))
        self.shapes = np.polynomial.chebyshev.chebvander(2 * times / times[-1] - 1, SHAPES - 1).T
        self.shapes = self.shapes[:1] if game.long_run else self.shapes
        self.inverse, self.gains = np.zeros((np.prod(self.shape),) * 2), game.scales.prices[self.stocks]

    def due(self, steps: int) -> bool:
        """Say whether to measure, so many steps after the networks started afresh."""
        return bool(self.stocks) and (steps in MEASURED_AT or (steps > MEASURED_AT[0] and not self.inverse.any()))

    def measure(self, levels: Array, made: Callable[[Array], Array]) -> None:
        """`made` maps a change of the `levels [times, K]` to what agents who have answered it make of them."""
        first, changes, answers = self._excess(made(0 * levels)), [], []
        for place, at in enumerate(self.stocks):
            (low, high), price = self.game.ranges[:, at], levels[:, at]
            size = high - low if np.isfinite(high - low) else np.abs(price).max() + self.game.scales.prices[at]
            size *= PROBING if high - price.mean() >= price.mean() - low else -PROBING
            for shape in self.shapes:
                changes.append(size * np.outer(shape, np.eye(self.game.width)[at]))
                answers.append(self._excess(made(changes[-1])) - first)
            self.gains[place] = abs(size) / (np.sqrt(np.mean(answers[-len(self.shapes)][:, place] ** 2)) + 1e-300)
        units = np.sqrt(np.mean(np.square(answers), (0, 1))) + 1e-300
        shares = np.linalg.pinv((answers / units).reshape(len(answers), -1).T, FAINT) / np.tile(units, len(levels))
        self.inverse = -np.array(changes)[:, :, self.stocks].reshape(len(changes), -1).T @ shares

    @property
    def sensitivity(self) -> Array:
        """The most by which each price may be off at any time, for a unit of excess."""
        return np.maximum(np.abs(self.inverse).sum(1).reshape(self.shape).max(0, initial=0), self.gains)

    def clearing(self, made: Array) -> Array:
        """Return the change of those prices, `[times, prices]`, from the statistics that agents have `made`."""
        return (self.inverse @ self._excess(made).ravel()).reshape(self.shape)

    def _excess(self, made: Array) -> Array:
        """A long run's is where it would be after one more such walk. A price that waited for it would overshoot."""
        own = made[:, self.stocks]
        return 2 * own[-1] - own[0] + 0 * own if self.game.long_run else own
