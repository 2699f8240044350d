"""Assess any answer to a `Game`: simulate it, and then look for something better."""

from dataclasses import dataclass, replace

import numpy as np

from mfgtf.backend import tf
from mfgtf.core.finding import MORE, SIZE, SURELY_OFF, Error, Finding, largest_first
from mfgtf.models import monte_carlo
from mfgtf.models.judge import (
    blindness,
    coarsening,
    detours,
    girsanov,
    hindsight,
    programming,
    published,
    pushing,
    reported,
)
from mfgtf.models.judge.coarsening import Change
from mfgtf.models.judge.costates import OfResiduals
from mfgtf.models.judge.regret import AT_REST, Regret
from mfgtf.models.judge.rig import Rig
from mfgtf.models.monte_carlo import Sample
from mfgtf.models.networks import residual
from mfgtf.models.policies.answer import Answer, AnyAnswer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.strategy import context
from mfgtf.problem.model.game import Guess

ASSESSMENT = 5  # random stream
ROUNDS = (1, 4, 16)  # of the search, in turn, while its noise leaves the verdict open
MORE_AGENTS = 6  # times the crowd, where its noise leaves an aggregate's verdict open
UNSEEN_EXIT = "when to leave was not checked between the values that were solved for"
UNSEEN_DENSITY = "the density was not checked between the values that were solved for"
DENSITY_ROUNDS = 4
COARSE = 0.005  # of the stake: an error from the steps in time that may be all that leaves an answer unchecked


@dataclass
class Assessment(Finding):
    """`guess` has the statistics of a crowd that costs a planner less. The last of the `errors` are the `published`."""

    guess: Guess | None = None
    published: int = 0

    def of_cost_alone(self) -> "Assessment":
        """A problem without formulas is judged as the paper's games are, by what its agents pay."""
        return replace(self, errors=self.errors[: len(self.errors) - self.published], published=0)


def of(answer: AnyAnswer, seed: int, rig: Rig, steps: int | None = None, table: Answer | None = None) -> Assessment:
    """`table` is an earlier answer to this game on a lattice, by which any other can be refuted too."""
    stream = [seed, ASSESSMENT]
    found = _assessed(answer, crowd := monte_carlo.taken(answer, rig.simulator, stream, steps), rig, stream, table)
    noise = crowd.surprise.error.max() * answer.game.eventful  # which that of jumps leaves within a step
    coarse = found.figures["time_step_error"] + noise > COARSE * found.figures["stake"]
    if found.verdict == "unchecked" and coarse and not steps and len(crowd.times) <= monte_carlo.MOST_STEPS:
        crowd = monte_carlo.taken(answer, rig.simulator, stream, 4 * (len(crowd.times) - 1))
        return _assessed(answer, crowd, rig, stream, table)
    return found


def _assessed(answer: AnyAnswer, crowd: Sample, rig: Rig, stream: list[int], table: Answer | None) -> Assessment:
    game, rng, dtype = answer.game, np.random.default_rng(stream), rig.simulator.dtype
    change: Change | None
    if answer.nearest.kind == "table":
        regrets, change = _on_lattices(answer, crowd, rng)
    else:
        regrets, change = _by_branches(answer, crowd, rig, stream)
        for at, other in enumerate(programming.regrets(answer, crowd, rng, table) if table else ()):
            regrets[at] = other if other.sure > regrets[at].saving + regrets[at].doubt else regrets[at]
    if cheaper := pushing.cheaper(answer, crowd, dtype, rng) if pushing.applies(game) else None:
        each = cheaper.saving / sum(player.mass for player in game.players)
        refuted = {"saving": each, "sure": each, "source": pushing.SOURCE}
        regrets = [own._replace(**refuted) if each > own.saving else own for own in regrets]  # type: ignore[arg-type]
    if regrets[0].average is not None:
        changes = [own.average for own in regrets] - crowd.parts.sum(1)
        crowd = replace(crowd, parts=crowd.parts + np.outer(changes, [0, 1, 0]))
    regrets = [own._replace(stake=max(own.stake, AT_REST * crowd.size, 1e-300)) for own in regrets]
    name, mismatch = _mismatch(answer, crowd)
    errors = largest_first([own.errors(player.name) for own, player in zip(regrets, game.players, strict=True)])
    missed = f"No equilibrium was shown: agents who follow the control miss {name} by {mismatch:.1%} of its spread"
    errors.append(Error.measured(missed, mismatch, remedy="The game may have none.", limit=SURELY_OFF))
    if answer.nearest.kind == "network":  # an exit's cost holds Φ's level, and no search for a control would miss that
        errors += [_foresight(crowd, at, own.stake) for at, own in enumerate(regrets) if game.players[at].events.stops]
    controls, of_controls = published.controls(game, regrets)
    levels, of_levels = published.levels(answer, crowd, change) if change else ({}, [])
    figures = reported.figures(answer, crowd, regrets) | {"aggregate_error": mismatch if name else None}
    figures |= {
        "control_error": max(controls.values(), default=0.0),
        "control_errors": controls,
        "aggregates": levels or None,
        "density_error": max(own.density_error for own in regrets) if game.uses("density") else None,
    }
    return Assessment(
        figures, [*errors, *of_controls, *of_levels], cheaper.guess if cheaper else None, len(of_controls + of_levels)
    )


def _on_lattices(answer: AnyAnswer, crowd: Sample, rng: np.random.Generator) -> tuple[list[Regret], Change]:
    """A control is as far off as the further of a finer lattice's best response, and a coarser one's equilibrium."""
    regrets, change = programming.regrets(answer, crowd, rng, answer.nearest), coarsening.of_lattice(answer, rng)
    for at, other in enumerate(change.distances or ()):
        own = regrets[at].distances
        regrets[at] = regrets[at]._replace(distances=own._replace(apart=np.maximum(own.apart, other.apart)))
    return regrets, change


def _by_branches(answer: AnyAnswer, crowd: Sample, rig: Rig, stream: list[int]) -> tuple[list[Regret], Change | None]:
    """Under common noise only the levels that read a control are served."""
    game, trained = answer.game, answer.nearest.kind == "network"
    served = bool(set(game.stated) - set(game.seen))
    if served and game.common:
        crowd = replace(crowd, misses=published.implied_misses(answer, crowd, rig.simulator))
    missed = published.missed(answer, crowd) if served and trained else None
    widened = bool(game.common)
    for regrets, shift, unsure in rig.branches.searches(crowd, stream, missed, ROUNDS):
        if missed is not None and not widened and published.is_noisy(answer, crowd, shift, crowd.level_errors + unsure):
            crowd, widened = monte_carlo.with_more_agents(answer, rig.simulator, stream, crowd, MORE_AGENTS), True
        undecided = [published.is_undecided(game, index, own) for index, own in enumerate(regrets)]
        if not (any(undecided) or (missed is not None and published.is_noisy(answer, crowd, shift, unsure))):
            break
    regrets = _with_hindsight(answer, regrets, crowd, rig, stream)
    if game.averaged and isinstance(rig.branches.simulator, OfResiduals) and not game.pairs:
        regrets = [own._replace(average=_average(answer, crowd, at)) for at, own in enumerate(regrets)]
    if rig.densities:
        errors = rig.densities.errors(crowd, stream, DENSITY_ROUNDS)
        regrets = [own._replace(density_error=error) for own, error in zip(regrets, errors, strict=True)]
    elif trained and game.uses("density"):
        regrets = [own._replace(blind=UNSEEN_DENSITY) for own in regrets]
    if any(own.blind == blindness.HILLS for own in regrets) and not (game.common or game.long_run):
        regrets = _with_detours(regrets, crowd, rig, np.random.default_rng(stream))
    if regrets[0].blind and (theta := girsanov.temperature(answer)):
        regrets = [girsanov.regret(answer, crowd, rig.simulator.dtype, stream, theta, regrets[0])]
    if not served:
        return regrets, None
    if not trained:
        return regrets, coarsening.of_closed_form(answer)
    return regrets, published.sampled(answer, crowd, shift)


def _average(answer: AnyAnswer, crowd: Sample, index: int) -> float:
    """By Itô's formula an average cost is the crowd's mean HJB residual, which has no error from the steps in time."""
    game, strategy = answer.game, answer.strategy("float64")
    x = tf.constant(np.split(crowd.states[-1], len(game.players))[index], "float64")
    given = context(strategy, Ask(x, 0 * x[:1]))
    return float(np.mean(residual.of(strategy.policies[index], given).value))  # type: ignore[attr-defined]


def _with_hindsight(
    answer: AnyAnswer, regrets: list[Regret], crowd: Sample, rig: Rig, stream: list[int]
) -> list[Regret]:
    """Add what a better time to take an optional exit could save. A family's blend has no residual to bound that by."""
    found = list(regrets)
    if not isinstance(answer, Answer):
        return [
            own._replace(blind=UNSEEN_EXIT) if at in rig.hindsight.choosing else own for at, own in enumerate(found)
        ]
    for index, bound in rig.hindsight.bounds(crowd, stream).items():
        own = regrets[index]
        source = hindsight.SOURCE if bound.most > own.saving + own.doubt else own.source
        stake, doubt = own.stake + np.clip(bound.worth, 0, crowd.size), own.doubt + bound.most + 2 * bound.error
        found[index] = own._replace(doubt=doubt, stake=stake, source=source)
    return found


def _with_detours(regrets: list[Regret], crowd: Sample, rig: Rig, rng: np.random.Generator) -> list[Regret]:
    """Where noise explores the ground near the paths and no detour pays, hills hide nothing more."""
    sizes = np.sqrt(np.concatenate([own.distances.size for own in regrets]))
    savings, found = rig.detours.saving(list(rig.simulator.shared), crowd, sizes, rng), []
    for index, (own, saving, error) in enumerate(zip(regrets, *savings, strict=True)):
        if saving - 2 * error > own.saving:
            own = own._replace(
                saving=saving, doubt=own.doubt + 2 * error, sure=saving - 2 * error, source=detours.SOURCE
            )
        elif own.blind == blindness.HILLS and blindness.explores(rig.simulator.game, index):
            own = own._replace(blind=None)
        found.append(own)
    return found


def _foresight(crowd: Sample, index: int, stake: float) -> Error:
    size, (off, error) = max(crowd.size, stake, abs(crowd.parts[index].sum())), (own[index] for own in crowd.surprise)
    claim = f"The cost to go misses what agents pay by {SIZE} of its size"
    return Error(
        claim,
        (abs(off) - 2 * error - crowd.step_errors[index]) / size,
        (abs(off) - error) / size,
        MORE,
        limit=SURELY_OFF,
    )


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
