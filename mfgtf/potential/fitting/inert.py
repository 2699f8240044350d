"""What the inert axes add to the objective. They follow the frame in closed form, so nothing has to be compiled."""

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Weights
from mfgtf.potential.fitting.start import Start, gaussian_potential
from mfgtf.potential.flow.dynamics import Flow, Instant, State
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System

AGENTS, NODES = 1024, 10  # moment-matched agents, on which quadratic costs are exact; Gauss nodes in time


def inert_costs(problem: Problem, start: Start, rng: np.random.Generator) -> Array:
    """Return their share of the transport, running and terminal costs, which no trained weight changes."""
    part = start.reduced()
    if part is start:
        return np.zeros(3)
    whole, active = (
        Flow(System(problem, each.units), each.potential, each.potential.tensors()) for each in (start, part)
    )
    position = whole.system.initial.sample(AGENTS, rng, "matched").T
    # The costs of a product add, so those of the active axes cancel, whichever way their agents move.
    return (_coasting(whole, position) - _coasting(active, position[: active.system.dim])) * start.units.cost


def gaussian_cost(system: System) -> float:
    """Return the objective of a system whose axes are all inert."""
    potential, position = gaussian_potential(system), system.initial.sample(AGENTS, np.random.default_rng(0), "matched")
    return float(_coasting(Flow(system, potential, potential.tensors()), position.T).sum() * system.units.cost)


def _coasting(flow: Flow, position: Array) -> Array:
    """Return the mean costs of agents that the frame alone carries from `position`."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    times = np.array([0, *(nodes + 1) / 2, 1])
    frames, first = flow.potential.snapshots(flow.weights, times), flow.launch(tf.constant(position))

    def at(moment: float, frame: Weights) -> Instant:
        stretch = tf.exp(frame["log_spread"] - frames[0]["log_spread"])
        place = frame["center"] + stretch * (first.position - frames[0]["center"])
        score = first.score / stretch if flow.system.diffusion else ()
        return Instant(flow, frame, tf.constant([[moment]], tf.float64), State(place, first.log_mass, score))

    *on_the_way, last = map(at, times[1:], frames[1:])
    rates = [[np.mean(now.transport), np.mean(now.running)] for now in on_the_way]
    return np.append(weights / 2 @ rates, np.mean(last.terminal))
