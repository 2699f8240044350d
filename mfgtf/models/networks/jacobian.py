"""Each point's own gradient by the weights, from what goes into each product with a matrix and the adjoint of that."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.models.policies.interface import Weights
from mfgtf.models.policies.jet import Layers

Shares = Callable[[Tensor], dict[str, Tensor]]  # from a product's adjoint to its part of each matrix's `[m, n, N]`


class Recorder(Layers):
    """`trained` marks the entries of each matrix that are trained."""

    def __init__(self, weights: Weights, trained: Mapping[str, Array], tape: Any) -> None:
        super().__init__(weights)
        self.rows = {name: 1 + int(np.flatnonzero(mask.any(1))[-1]) for name, mask in trained.items()}  # up to the last
        self.trained, self.tape, self.products = trained, tape, list[tuple[Tensor, Shares]]()

    def jacobian(self, row: Tensor) -> Tensor:
        """Return `[trained weights, N]` for a `row [1, N]`, each of whose entries depends on its own column alone."""
        adjoints, parts = self.tape.gradient(row, [own for own, _ in self.products]), dict[str, list[Tensor]]()
        for (_, shares), adjoint in zip(self.products, adjoints, strict=True):
            for name, share in ({} if adjoint is None else shares(_finite(adjoint))).items():
                parts.setdefault(name, []).append(share)
        found = []
        for name, mask in self.trained.items():
            kept, whole = mask[: self.rows[name]], tf.reshape(sum(parts[name]), [-1, row.shape[1]])
            found.append(whole if kept.all() else tf.gather(whole, np.flatnonzero(kept)))
        return tf.concat(found, 0)

    def forward(self, name: str, columns: Tensor) -> Tensor:
        return self._kept(name, super().forward(name, columns), lambda own: self._outer(name, own, _finite(columns)))

    def backward(self, name: str, columns: Tensor) -> Tensor:
        return self._kept(name, super().backward(name, columns), lambda own: self._outer(name, _finite(columns), own))

    def squared(self, variances: Tensor, partners: list[int] | None = None) -> Tensor:
        def shares(adjoint: Tensor) -> dict[str, Tensor]:
            twice = 2 * self.partnered(partners)[: self.rows["wide"], :, None]
            return {"wide": twice * self._outer("wide", adjoint, _finite(variances))["wide"]}

        return self._kept("wide", super().squared(variances, partners), shares)

    def through(self, slopes: Tensor) -> Tensor:
        def shares(adjoint: Tensor) -> dict[str, Tensor]:
            count, sound = self.rows["wide"], _finite(slopes)
            by_wide = tf.einsum("ju,kjn->ukn", self.weights["narrow"][:, :count], adjoint)
            by_narrow = tf.einsum("uk,kjn->jun", self.weights["wide"], adjoint)
            return {"wide": by_wide * sound[:count, None], "narrow": by_narrow * sound}

        return self._kept("wide", super().through(slopes), shares)

    def _kept(self, name: str, product: Tensor, shares: Shares) -> Tensor:
        if name in self.trained:
            self.tape.watch(product)
            self.products.append((product, shares))
        return product

    def _outer(self, name: str, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        return {name: left[: self.rows[name], None] * right}


def _finite(values: Tensor) -> Tensor:
    return tf.where(tf.math.is_finite(values), values, tf.zeros_like(values))
