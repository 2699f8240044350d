"""The HJB equation of a network, under its own control."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Tensor, tf, total
from mfgtf.formulas.nodes import ZERO
from mfgtf.formulas.tensors import Rows
from mfgtf.policies.interface import Given
from mfgtf.policies.network import Jet, Network
from mfgtf.policies.strategy import admissible


class Residual(NamedTuple):
    """`value` is ∂Φ/∂t − discount·Φ + `hamiltonian`, which is the running cost and Φ's expected change by moving."""

    value: Tensor
    hamiltonian: Tensor
    control: Tensor
    jet: Jet


def of(network: Network, given: Given, motion: Tensor = None) -> Residual:
    """`motion` is that of the aggregates under common noise, as in `simulator.Step`."""
    game, jet = network.game, Jet(network, given)
    control = admissible(game, network.index, given, network.control(given, jet))
    if game.inverse_prices[network.index] is not None:
        control = tf.stop_gradient(control)  # it is the minimum, so the Hamiltonian has no slope along it
    paid = hamiltonian(jet, given | {"u": control}, motion)
    return Residual(jet.rate + paid - (game.discount * jet.value if game.discount else 0), paid, control, jet)


def hamiltonian(jet: Jet, given: Given, motion: Tensor = None) -> Tensor:
    game, player, rows = jet.network.game, jet.network.player, Rows(given)
    drift, columns = rows(player.drift), [rows(own) for own in player.columns]
    if game.common and game.width:
        own, *noises = tf.split(motion, 1 + game.common)
        columns += [0 * drift] * (game.common - len(player.common))
        drift = tf.concat([drift, own], 0)
        columns = [tf.concat(pair, 0) for pair in zip(columns, [*[0 * own] * len(player.shared), *noises], strict=True)]
    noise = rows(player.noise) if np.any([own is not ZERO for own in player.noise]) else None
    return rows([player.running]) + total(drift * jet.gradient) + jet.diffusion(noise, columns)
