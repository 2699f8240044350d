"""The HJB equation of a network, under its own control."""

from typing import NamedTuple

from mfgtf.backend import Tensor, tf
from mfgtf.models.policies import hjb
from mfgtf.models.policies.interface import Given
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.network import Network
from mfgtf.models.policies.strategy import admissible


class Residual(NamedTuple):
    value: Tensor
    control: Tensor
    jet: Jet


def of(network: Network, given: Given, motion: Tensor = None, held: bool = True, brake: Tensor = None) -> Residual:
    """`motion` is the aggregates' under common noise, as in a `Step`. A `held` control has no gradient.

    Any `brake` is as in `admissible`.
    """
    game, jet = network.game, Jet(network, given)
    control = admissible(game, network.index, given, network.control(given, jet), brake)
    control = tf.stop_gradient(control) if held else control
    return Residual(hjb.residual(jet, given | {"u": control}, motion), control, jet)
