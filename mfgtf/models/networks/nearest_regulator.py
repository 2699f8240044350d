"""The linear-quadratic problem that is nearest to a population's, whose Φ may be the networks' first.

Where a control steers only through other axes, as a quadcopter's torques do, the terminal cost's own slope steers
nowhere, and policy iteration needs a start that keeps the agents from falling.
"""

from dataclasses import replace

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Arrays
from mfgtf.models import riccati
from mfgtf.models.policies import time_terms
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import ZERO, Node, number, substituted, total, variables
from mfgtf.problem.model.events import Events
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import Space

MOST_AXES = 24
STIFFNESSES = (1, 5, 25)  # times the terminal cost's bend, which is taken far from where the agents may end
STRIDE = 1e-4  # of a length or a unit, in the drift's slopes


def helps(game: Game, index: int) -> bool:
    """Say whether the controls reach some axis only by way of another."""
    drift = game.players[index].drift
    steered = {("x", axis) for axis, own in enumerate(drift) if own.uses("u")}
    plain = game.dim <= MOST_AXES and not (
        game.common or game.long_run or game.geometric.any() or game.space.periodic.any()
    )
    return (
        plain and game.quadratic_in_controls[index] and any(steered & own.reads for own in drift if not own.uses("u"))
    )


def solutions(game: Game, index: int) -> list[Arrays]:
    """Return the arrays of a regulator for each of the `STIFFNESSES`, about the start and the control that holds it."""
    player, lengths = game.players[index], game.scales.lengths
    x, u = variables("x", game.dim), variables("u", len(player.controls))
    known = {name: float(np.mean(own)) for name, own in game.probes(index).items()}
    pushes = arrays.affine(player.drift, u, {name: np.full(1, own) for name, own in known.items()}) / lengths[:, None]
    known |= dict(zip(u, np.linalg.lstsq(pushes[:, :-1], -pushes[:, -1])[0], strict=True))
    apart, strides = [own - known[own] for own in (*x, *u)], STRIDE * np.r_[lengths, game.scales.controls[index]]
    here, slopes, _ = _differences(player.drift, known, [*x, *u], strides)
    drift = [total([own, total(apart, row)]) for own, row in zip(here, slopes, strict=True)]
    _, slopes, bends = _differences([player.running, player.terminal], known, x, lengths)
    running, terminal = (
        total([*apart[: game.dim], *(own**2 for own in apart[: game.dim])], [*slope, *np.maximum(bend, 0) / 2])
        for slope, bend in zip(slopes, bends, strict=True)
    )
    running += substituted([player.steering_cost], {name: own for name, own in known.items() if name not in u})[0]
    still = replace(player, drift=drift, noise=[ZERO] * game.dim, shared=[], running=running, events=Events())
    space, found = Space(np.full(game.dim, -np.inf), np.full(game.dim, np.inf), np.zeros(game.dim, bool)), []
    for stiffness in STIFFNESSES:
        own = replace(still, terminal=terminal * stiffness, counted=[number(0), running, terminal * stiffness])
        answer = riccati.solved(Game(game.names, space, game.horizon, game.discount, [own]))
        found += [answer.arrays] if answer else []
    return found


def outputs(regulator: Arrays, center: Array, spread: Array, unit: float) -> Arrays:
    """Return the weights with which a net in these scales is the regulator's Φ, but for just before the horizon."""
    dim, times = len(center), regulator["times"]
    inputs = np.diag(np.append(spread, 1))
    inputs[:dim, -1] = (center - regulator["0.center"])[:, 0]
    forms = inputs.T @ regulator["0.curvature"].reshape(-1, dim + 1, dim + 1) @ inputs / unit
    terms = time_terms.tabulated(times / times[-1])
    forms *= -np.expm1(-time_terms.LAYERS[-1] * (1 - times / times[-1]))[:, None, None]
    weights = np.linalg.lstsq(terms, forms.reshape(len(times), -1), 1e-4)[0].T.reshape(dim + 1, dim + 1, -1)
    return {"quadratic_output": weights[:dim, :dim].reshape(dim * dim, -1), "linear_output": weights[:dim, -1]}


def _differences(formulas: list[Node], known: arrays.Known, names: list[Node], strides: Array) -> tuple[Array, ...]:
    """Return each formula's value, and its first and second differences along each variable."""
    moves = np.c_[np.zeros(len(names)), np.diag(strides), -np.diag(strides)]
    shifted = known | {name: known[name] + own for name, own in zip(names, moves, strict=True)}
    here, ahead, behind = np.split(
        np.nan_to_num(arrays.stacked(formulas, shifted, moves.shape[1:])), [1, len(names) + 1], 1
    )
    return here[:, 0], (ahead - behind) / (2 * strides), (ahead + behind - 2 * here) / strides**2
