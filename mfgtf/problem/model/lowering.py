"""A model in formulas that is one of the paper's games, restated so that their specialists take it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Tensor, tf
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import ZERO, Node, degree, substituted, total, variable, variables
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.formula import Formula
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.scales import PROBES
from mfgtf.problem.model.soundness import NEEDS_A_GRID, fits_a_grid, is_linear_quadratic
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost


class Lowered(Problem):
    """It is described, and stored, as the problem that was stated."""

    _stated: Problem

    @property
    def stated(self) -> Problem:
        return self._stated

    def describe(self) -> dict[str, Any]:
        return self._stated.describe()


def lowered(problem: Any, game: Game) -> Problem | None:
    """Return the problem with a drift f + Bu, the price ½uᵀRu and costs of place and density, if it has that form.

    The general stages do better on noise without a density to feel, and on noise with bounded controls beyond a grid.
    """
    (player,), inverse = game.players, game.inverse_prices[0]
    special = game.statistics or game.discount or game.watched or game.space.bounded or is_linear_quadratic(game)
    special = special or problem.initial.pinned or game.eventful or game.before or game.after
    if special or inverse is None or (player.low != -player.high).any() or any(f.uses("density") for f in player.drift):
        return None
    even = len(set(player.noise)) == 1 and not player.noise[0].reads and not player.columns
    if not even or (player.noisy and not game.uses("density")) or len(set(np.isfinite(player.high))) > 1:
        return None
    if player.noisy and player.bounded and not (fits_a_grid(game) or game.features & set(NEEDS_A_GRID)):
        return None
    u, known = variables("u", len(inverse)), game.probes(0)
    rest: dict[Node, Any] = dict.fromkeys(u, 0.0)
    column = {name: np.reshape(value, (-1, 1)) for name, value in known.items()}
    if np.abs(arrays.quadratic(player.running, u, column)[..., -1, :-1]).max() > 1e-9 / np.abs(inverse).max():
        return None
    terms: list[list[Any]] = []
    for role in ("running", "terminal"):
        stated = list(enumerate(getattr(problem, role)))
        texts = [
            problem.statement.formula(f"{role}[{at}].cost", own.cost) for at, own in stated if isinstance(own, Formula)
        ]
        (cost,) = substituted([total(texts)], rest)
        if not (game.planned or _has_itself_for_potential(cost, known)):
            return None
        terms.append(
            [own for _, own in stated if not isinstance(own, Formula)]
            + ([Cost(_cost(cost))] if cost is not ZERO else [])
        )
    if not any(terms):
        return None
    drift = substituted(player.drift, rest)
    pushes = [
        substituted([own], rest | {control: 1.0})[0] - free
        for own, free in zip(player.drift, drift, strict=True)
        for control in u
    ]
    shape = (game.dim, len(u))
    steady = not any(push.reads for push in pushes)
    matrix = np.reshape([push.data for push in pushes], shape) if steady else _field(pushes, shape)
    made = Lowered(
        problem.initial,
        *terms,
        transport_weight=np.linalg.inv(inverse),
        horizon=game.horizon,
        kind=problem.kind,
        diffusion=player.noise[0].data ** 2 / 2,
        drift=_drift(drift),
        control=None if problem.control is None else matrix,
        max_speed=player.high.tolist() if player.bounded else None,
        columns=problem.columns or None,
    )
    made._stated = problem
    return made


def _has_itself_for_potential(cost: Node, known: arrays.Known) -> bool:
    """That holds for a + b·log(density) with a constant b, whose marginal cost differs by a constant."""
    density = variable("density")
    values = [arrays.stacked([cost], known | {density: known[density] * factor}, (PROBES,))[0] for factor in (1, 7, 49)]
    steps = np.diff(values, axis=0)
    return bool(np.ptp(steps) <= 1e-6 * np.abs(steps).max() + 1e-12 * np.abs(values).max())


def _drift(drift: Sequence[Node]) -> Any:
    if all(own is ZERO for own in drift):
        return None
    if degree(drift, "x") == 1 and not any(own.uses("t") for own in drift):
        matrix = arrays.affine(drift, variables("x", len(drift)), {})
        if not matrix[:, -1].any():
            return matrix[:, :-1]
    return _field(drift, (len(drift),))


def _field(nodes: Sequence[Node], shape: tuple[int, ...]) -> Callable[..., Tensor]:
    return lambda x, t: tf.reshape(tf.transpose(Rows({"x": tf.transpose(x), "t": t[None]})(nodes)), [-1, *shape])


def _cost(cost: Node) -> Callable[..., Tensor]:
    def function(x: Tensor, t: Tensor, log_density: Tensor) -> Tensor:
        given = {"x": tf.transpose(x), "t": t[None], "log_density": log_density[None]}
        return Rows(given | ({"density": tf.exp(log_density[None])} if cost.uses("density") else {}))([cost])[0]

    return function
