"""The report's figures on an answer to a `Game`, other than its controls' and its aggregates' errors."""

from typing import Any

import numpy as np

from mfgtf.core.evidence import optimum
from mfgtf.models.judge.regret import Regret
from mfgtf.models.monte_carlo import Sample
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, variables


def figures(answer: AnyAnswer, crowd: Sample, regrets: list[Regret]) -> dict[str, Any]:
    game, masses = answer.game, np.array([player.mass for player in answer.game.players])
    costs = optimum.costs(masses @ crowd.parts)
    saving, doubt, stake = (
        float(masses @ [getattr(own, key) for own in regrets]) for key in ("saving", "doubt", "stake")
    )
    populations = {
        player.name: {
            "mass": player.mass,
            "cost": float(own.sum()),
            "standard_error": float(error),
            "scale": regret.stake,
        }
        | {"exploitability": regret.saving, "exploitability_error": regret.doubt}
        for player, own, error, regret in zip(game.players, crowd.parts, crowd.errors, regrets, strict=True)
    }
    levels = answer.levels(np.zeros(1))[0] if game.long_run else None
    return {
        **costs,
        **optimum.bounded(costs["objective"], saving + doubt, doubt),
        "hjb": None,
        "standard_error": float(np.linalg.norm(masses * crowd.errors)),
        "time_step_error": float(masses @ crowd.step_errors),
        "agents": crowd.agents,
        "steps": len(crowd.times) - 1,
        "exploitability": saving,
        "exploitability_error": doubt,
        "stake": stake,
        "populations": populations if any(populations) else None,
        "long_run": None if levels is None else {game.statistics[at].name: float(levels[at]) for at in game.stated},
        "equilibria": _equilibria(answer),
        "turnover": {game.players[at].name: _turnover(answer, crowd, at) for at in game.flows if not game.passing}
        or None,
    }


def _equilibria(answer: AnyAnswer) -> list[dict[str, Any]] | None:
    """Return those that a coarse lattice found, if there are several. The served one is the first."""
    game, arrays = answer.game, answer.nearest.arrays
    if "equilibria" not in arrays:
        return None
    return [
        {
            "stable": bool(stable),
            "aggregates": {
                game.statistics[at].name: dict(zip(("first", "mean", "last"), own[:, at].tolist(), strict=True))
                for at in game.stated
            },
        }
        for own, stable in zip(arrays["equilibria"], arrays["stable"], strict=True)
    ]


def _turnover(answer: AnyAnswer, crowd: Sample, index: int) -> dict[str, float]:
    """Return a population's last mass, and the mean rates at which agents enter and leave."""
    game, levels = answer.game, answer.levels(crowd.times)
    mass, arriving, leaving, _ = levels[:, list(game.flows[index])].T
    entry, known = game.players[index].events.entry, dict(zip(variables("level", game.width), levels.T, strict=True))
    if entry:
        arriving = arriving + leaving * arrays.evaluate([entry.replacing], known | {TIME: crowd.times})[0]
    entering = float(np.trapezoid(arriving, crowd.times)) / game.duration
    lost = 0.0 if game.long_run else float(game.players[index].initial.total - mass[-1]) / game.duration
    return {"mass": float(mass[-1]), "entering": entering, "leaving": entering + lost}
