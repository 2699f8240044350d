"""Assess any answer to a `Game`: simulate it, and then look for something better."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgtf.core.evidence import optimum
from mfgtf.core.finding import SURELY_OFF, Error, Finding, largest_first
from mfgtf.models import monte_carlo
from mfgtf.models.judge import branching, girsanov, programming, pushing
from mfgtf.models.judge.regret import AT_REST, Regret
from mfgtf.models.monte_carlo import Sample
from mfgtf.models.policies.answer import Answer, AnyAnswer
from mfgtf.problem.model.game import Guess

ASSESSMENT = 5  # random stream
COARSE = 0.005  # of the stake: an error from the steps in time that may be all that leaves an answer unchecked


@dataclass
class Assessment(Finding):
    guess: Guess | None = None  # the statistics of a crowd that costs a planner less


def of(
    answer: AnyAnswer,
    seed: int,
    dtype: str,
    agents: int | None = None,
    steps: int | None = None,
    table: Answer | None = None,
) -> Assessment:
    """`table` is an earlier answer to this game on a lattice, by which any other can be refuted too."""
    dtype = monte_carlo.float_type(answer.game, dtype if answer.nearest.kind == "network" else "float64")
    simulator, stream = monte_carlo.simulator_of(answer, dtype, agents), [seed, ASSESSMENT]
    found = _assessed(answer, crowd := monte_carlo.taken(answer, simulator, stream, steps), dtype, stream, table)
    coarse = found.figures["time_step_error"] > COARSE * found.figures["stake"]
    if found.verdict == "unchecked" and coarse and not steps and len(crowd.times) <= monte_carlo.MOST_STEPS:
        crowd = monte_carlo.taken(answer, simulator, stream, 4 * (len(crowd.times) - 1))
        return _assessed(answer, crowd, dtype, stream, table)
    return found


def _assessed(answer: AnyAnswer, crowd: Sample, dtype: str, stream: list[int], table: Answer | None) -> Assessment:
    game, rng = answer.game, np.random.default_rng(stream)
    if answer.nearest.kind == "table":
        regrets = programming.regrets(answer, crowd, rng, answer.nearest)
    else:
        theta = girsanov.temperature(answer)
        regrets = (
            girsanov.regrets(answer, crowd, dtype, stream, theta)
            if theta
            else branching.regrets(answer, crowd, dtype, stream)
        )
        for at, other in enumerate(programming.regrets(answer, crowd, rng, table) if table else ()):
            regrets[at] = other if other.sure > regrets[at].saving + regrets[at].doubt else regrets[at]
    if cheaper := pushing.cheaper(answer, crowd, dtype, rng) if pushing.applies(game) else None:
        each = cheaper.saving / sum(player.mass for player in game.players)
        refuted = {"saving": each, "sure": each, "source": pushing.SOURCE}
        regrets = [own._replace(**refuted) if each > own.saving else own for own in regrets]  # type: ignore[arg-type]
    regrets = [own._replace(stake=max(own.stake, AT_REST * crowd.size, 1e-300)) for own in regrets]
    name, mismatch = _mismatch(answer, crowd)
    errors = largest_first([own.errors(player.name) for own, player in zip(regrets, game.players, strict=True)])
    missed = f"No equilibrium was shown: agents who follow the control miss {name} by {mismatch:.1%} of its spread"
    errors.append(Error.measured(missed, mismatch, remedy="The game may have none.", limit=SURELY_OFF))
    figures = _figures(answer, crowd, regrets) | {"aggregate_error": mismatch if name else None}
    return Assessment(figures, errors, cheaper.guess if cheaper else None)


def _mismatch(answer: AnyAnswer, crowd: Sample) -> tuple[str, float]:
    """Return the statistic that agents miss by most, and by how much of its spread, beyond what chance explains."""
    game = answer.game
    if game.common or not game.statistics:
        return "", 0.0
    foreseen = answer.levels(crowd.times)[:, : len(game.statistics)]
    pinned = np.isclose(foreseen[:, None], game.ranges[:, : foreseen.shape[1]], 1e-3, 0).any(1).mean(0) > 0.05
    foreseen[:, game.prices] = 0
    lengths = np.gradient(crowd.times) / game.duration
    sizes, spreads = (np.sqrt(lengths @ own**2) for own in (crowd.levels - foreseen, crowd.spreads))
    spreads = np.hypot(spreads, np.ptp(foreseen, axis=0) / 2)  # among the agents, and over time
    shares = np.maximum(sizes / (spreads + 1e-300) - crowd.chance, 0)
    worst, name = shares.argmax(), game.statistics[shares.argmax()].name or "the crowd's mean"
    if worst in game.prices:
        name = (
            f"the market of {name}, which cannot clear within its range," if pinned[worst] else f"the market of {name}"
        )
    return name, float(shares.max())


def _figures(answer: AnyAnswer, crowd: Sample, regrets: list[Regret]) -> dict[str, Any]:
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
        "control_error": max(own.control_error for own in regrets),
        "populations": populations if any(populations) else None,
        "long_run": None if levels is None else {game.statistics[at].name: float(levels[at]) for at in game.stated},
    }
