"""Fit the network of a control that has no closed form, to one Newton step on the Hamiltonian from where it stands."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfgtf.backend import Array, Tensor, tf, total
from mfgtf.core.devices import Kernel
from mfgtf.models import improvement
from mfgtf.models.networks.fitting import Batch, Fitting, Mixed, softening
from mfgtf.models.policies import hjb
from mfgtf.models.policies.interface import Given
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.network import Network

FIRST_STRIDE = 0.1  # of its unit: how far a control may move from zero


class Actor(Fitting):
    def step(self, points: list[Array], rng: np.random.Generator, settling: bool) -> float:
        """`points` are those of a batch, and those held out."""
        batch, held_out = (self._batch(own, rng) for own in points)
        return self.descend(batch, held_out, settling)

    def _batch(self, points: Array, rng: np.random.Generator) -> Batch:
        """Each point has one row, which joins its controls' errors with random signs."""
        player, units = self.game.players[self.index], self.game.scales.controls[self.index]
        count, (low, high) = len(units), (own[:, None] for own in (player.low, player.high))

        def asked(control: Array) -> list[Array]:
            return np.split(self.run(self._slopes, [points, control]).astype(float), 2)

        control = asked(np.zeros((count, points.shape[1])))[1]
        size = np.sqrt(np.mean(control**2, 1, keepdims=True)) + FIRST_STRIDE * np.minimum(units[:, None], high - low)
        reach = np.minimum(
            np.abs(control) + size, np.where(np.isinf(high - low), np.minimum(control - low, high - control), np.inf)
        )
        bend = improvement.curvature(lambda own: asked(own)[0], control, player.high, units)
        least, most = np.maximum(0.6 * (low - control), -reach), np.minimum(0.6 * (high - control), reach)
        target = control + improvement.move(np.nan_to_num(asked(control)[0]), bend, least, most)

        def mixing(errors: Array) -> Mixed:
            weights = softening(errors).astype(self.packing.dtype)
            return lambda rows: (rows * weights).T

        return Batch([points, target, rng.choice([-1, 1], target.shape) / size / np.sqrt(count)], mixing)

    def compile_ahead(self, columns: Sequence[Array]) -> None:
        control = np.zeros((len(self.game.players[self.index].controls), columns[0].shape[1]))
        self.job.devices.compile_ahead(self._slopes, [self.packing.packed()], self._placed([*columns, control]))
        super().compile_ahead([*columns, control, control])

    def row(self, network: Network, given: Given, motion: Tensor, *more: Tensor) -> Tensor:
        target, signs = more
        return total(signs * (network.control(given) - target))

    @cached_property
    def _slopes(self) -> Kernel:
        def slopes(packed: Tensor, points: Tensor, control: Tensor) -> Tensor:
            """Return the Hamiltonian's gradient at a control, and under it the network's own control."""
            network, given, motion = self.read(packed, points)
            jet = Jet(network, given)
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(control)
                paid = hjb.hamiltonian(jet, given | {"u": control}, motion)
            return tf.concat([tape.gradient(paid, control), network.control(given, jet)], 0)

        return Kernel(slopes)
