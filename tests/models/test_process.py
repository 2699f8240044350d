"""A new kind of motion is one class: here, a jump by a fixed amount at a fixed rate.

With the costs u²/2 and x²/2 at the end, it acts as a drift of rate × size and a variance of rate × size².
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.models import riccati, stages
from mfgtf.models.policies.answer import Answer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.process import Leap, Part, Rates
from mfgtf.models.simulator import Simulator
from mfgtf.problem.formulas.nodes import number, variable
from mfgtf.settings import Settings
from tests.textbook import judged

RATE, SIZE, NOISE, MEAN, VARIANCE = 2.0, 0.4, 0.3, 0.5, 0.04


class Jump(Part):
    shocks, pathwise, formulas = 1, True, []

    def step(self, rows, length, shocks):
        rare = tf.math.ndtri(1 - tf.maximum(RATE * length, 1e-6))
        return SIZE * tf.cast((length > 0) & (shocks.own > tf.sqrt(length) * rare), length.dtype)

    def apply(self, phi, rows):
        return RATE * (phi.at(rows.given["x"] + SIZE) - phi.value)

    def rates(self):
        return Rates(leaps=[Leap(number(RATE), [variable("x", 0) + SIZE])])


PLAIN = mfgtf.Problem(
    mfgtf.Gaussian([MEAN], VARIANCE), [mfgtf.Formula("u**2/2")], [mfgtf.Formula("x**2/2")],
    columns=["x"], controls={"u": (-np.inf, np.inf)}, drift={"x": "u"}, noise={"x": NOISE},
)  # fmt: skip
GAME = replace(PLAIN.game, players=[replace(PLAIN.game.players[0], further=[Jump()])])
OPTIMUM = ((MEAN + RATE * SIZE) ** 2 + VARIANCE) / 4 + (NOISE**2 + RATE * SIZE**2) / 2 * np.log(2)


def unaware():
    """The answer to the game without jumps, in the game with them."""
    plain = riccati.solved(PLAIN.game)
    return Answer(GAME, plain.kind, plain.arrays)


def control_error(answer):
    x, t = np.array([[0.3, 0.6, 0.2, 0.9]]), np.array([[0.0, 0.1, 0.5, 0.7]])
    found = answer.strategy("float64").control(0, Ask(tf.constant(x), tf.constant(t))).numpy()
    return np.abs(found / (-(x + RATE * SIZE * (1 - t)) / (2 - t)) - 1).max()


def test_the_simulator_honours_a_new_part():
    """Under the control −x/(2 − t), what is added at the time t has shrunk by 1/(2 − t) at the end."""
    simulator, rng = (
        Simulator(GAME, partial(unaware().strategy, "float64"), 1, 16384, "float64"),
        np.random.default_rng(0),
    )
    *_, (last, _) = simulator.walk(simulator.starts(rng), np.linspace(0, 1, 129), rng)
    assert last.mean() == pytest.approx(MEAN / 2 + RATE * SIZE * np.log(2), abs=0.01)
    assert last.var() == pytest.approx(VARIANCE / 4 + (NOISE**2 + RATE * SIZE**2) / 2, rel=0.05)


@pytest.mark.slow
def test_the_lattice_and_the_judge_honour_a_new_part():
    solved = next(stages.of_game(Job(PLAIN, Settings(), Devices()), GAME, (1,), lambda: None))
    found = judged(solved.answer)
    assert solved.planner == "lattice" and control_error(solved.answer) < 0.01
    assert found.verdict == "good" and found.figures["objective"] == pytest.approx(OPTIMUM, rel=0.01)
    assert judged(unaware()).verdict == "poor"


@pytest.mark.long
def test_the_networks_honour_a_new_part():
    solved = next(stages._networks(Job(PLAIN, Settings(iterations=12, width=16), Devices()), GAME, (1,)))
    assert control_error(solved.answer) < 0.05 < 0.2 < control_error(unaware())
