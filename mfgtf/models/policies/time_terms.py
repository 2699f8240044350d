"""The functions of time by which a network weighs its units. Each is zero at the horizon."""

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf

WAVES = np.arange(1.0, 15)  # half periods over the horizon
LAYERS = np.array([3.0, 9, 27, 81])  # rates of decay back from the horizon, over it
COUNT = 2 + len(WAVES) + len(LAYERS)  # the share of the horizon that is left, its square, the waves and the layers
FIRST_LAYER = COUNT - len(LAYERS)
LIKELIEST = (0, 17, 1, 18, 2, 16, 3, 19, *range(4, 16))  # a matrix with fewer columns has the first of these


def chosen(count: int) -> Array:
    """Return the places, among all the terms, of those that a matrix with so many columns has."""
    return np.sort(LIKELIEST[:count]).astype(int)


class TimeTerms:
    """At some times `[1, N]`. Each method gives the rows for a matrix of `count` columns."""

    def __init__(self, t: Tensor, horizon: float) -> None:
        self.left, self.horizon, self._made = 1 - t / horizon, horizon, dict[tuple[int, bool], Tensor]()

    def values(self, count: int) -> Tensor:
        return self._rows(count, False)

    def rates(self, count: int) -> Tensor:
        """Return their derivatives in time."""
        return self._rows(count, True)

    def with_one(self, count: int) -> Tensor:
        return tf.concat([self.values(count - 1), tf.ones_like(self.left)], 0)

    def _rows(self, count: int, rates: bool) -> Tensor:
        if (count, rates) not in self._made:
            places, left = chosen(count), self.left
            rows = [[tf.ones_like(left), 2 * left][at] if rates else left ** (at + 1) for at in places[places < 2]]
            if len(waves := WAVES[places[(places >= 2) & (places < FIRST_LAYER)] - 2]):
                angles = column(np.pi * waves, left) * left
                rows.append(np.pi * tf.cos(angles) if rates else tf.sin(angles) / column(waves, left))
            if len(layers := LAYERS[places[places >= FIRST_LAYER] - FIRST_LAYER]):
                decays, sizes = tf.exp(-column(layers, left) * left), np.sqrt(3 / layers)
                rows.append(column(sizes * layers, left) * decays if rates else column(sizes, left) * (1 - decays))
            self._made[count, rates] = tf.concat(rows, 0) / (-self.horizon if rates else 1)
        return self._made[count, rates]


class Timeless(TimeTerms):
    """In the long run every term is one."""

    def _rows(self, count: int, rates: bool) -> Tensor:
        return tf.tile(0 * self.left + float(not rates), [count, 1])


def tabulated(shares: Array) -> Array:
    """Return all the terms at some shares of the horizon, `[N, COUNT]`."""
    return TimeTerms(tf.constant(shares[None]), 1.0).values(COUNT).numpy().T
