"""The attempts at an equilibrium: a closed form, then everyone plays at once, and then again for longer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.core import loop
from mfgtf.core.finding import TOLERANCE, Error, Finding, largest_first
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt, Attempts
from mfgtf.errors import InputError, SolverError
from mfgtf.games.linear import linear_game
from mfgtf.games.populations import exploitation, first_moves
from mfgtf.games.populations.model import together
from mfgtf.games.populations.play import Play
from mfgtf.potential.evidence import conduct
from mfgtf.potential.served import readiness
from mfgtf.potential.served.model import LEVEL_POINTS
from mfgtf.problem.features import ANY_MOTION, FLOOR, PARAMETERS, RIVALS
from mfgtf.problem.populations import require_playable

HANDLED = ANY_MOTION | RIVALS | FLOOR | PARAMETERS
STEPS, QUADRATIC_STEPS = 700, 400  # where every cost is quadratic, the networks have only the means to learn
FLOOR_STEPS, SECOND_STEPS = 1000, 2000  # a crowd that is pressed to a wall settles slowly
RATE, RATE_ROUND_CORNERS = 3e-3, 1.5e-3


class Scored(NamedTuple):
    """`levels` are what each population's Φ lacks, at the play's times."""

    finding: Finding
    levels: Array


Summary = Callable[[Play, Callable[..., Scored]], Scored]  # from a play, and its score on some agents at some values


def attempts(job: Job) -> Attempts:
    """A user who has sized a network or its training gets no closed form."""
    problem = job.problem
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes one population, with no impact. Use the default recipe.")
    loop.require_handled(problem, HANDLED)
    linear = problem.features <= ANY_MOTION | RIVALS and linear_game.suits(problem) and not job.settings.fixed_effort
    best = None
    if job.agreed(linear) and (play := first_moves.solved(job)):
        yield (best := assess(job, play, "riccati"))
    yield from rounds(job, best)


def rounds(job: Job, best: Attempt[None] | None = None, longer: int = 1, summary: Summary | None = None) -> Attempts:
    """Both rounds train the potentials of one play."""
    problem, play = job.problem, None
    require_playable(problem)
    quadratic = all(term.quadratic for own in problem.members.values() for term in own.terms)
    first = FLOOR_STEPS if problem.domain else QUADRATIC_STEPS if quadratic else STEPS
    rate = RATE_ROUND_CORNERS if problem.domain and not problem.domain.region.convex else RATE
    for effort, steps in enumerate((first, SECOND_STEPS), 1):
        if best and job.agreed(job.settings.fixed_effort or _settled(best.finding)):
            return
        play, each = play or first_moves.apart(job), best.finding.figures["populations"].values() if best else ()
        if job.agreed(any(own["blurring"] > TOLERANCE / 4 * own["scale"] for own in each)):
            play.sharpen()
        play.train(f"play-{effort}", longer * steps, rate / effort, 0.6, effort * longer)
        yield (best := loop.better(job, assess(job, play, "play", summary), best))


def assess(job: Job, play: Play, planner: str, summary: Summary | None = None) -> Attempt[None]:
    """No population may have much to gain alone."""
    with job.judging("Training each population's best response"):
        responses = exploitation.responses_of(play)
        for own in play.models:
            own.traces().clear()
        score = partial(_scored, play, responses, [conduct.of(own) for own in play.models], job.settings.seed)
        finding, levels = summary(play, score) if summary else score()
    job.display.say(f"Exploitability {finding.errors[0].most:.2%} at most, {finding.verdict}")
    weights, model = play.joint.arrays(), together(job.problem, play.models)

    def finish(whole: Job) -> dict[str, Any]:
        play.joint.assign(weights)
        for own, level in zip(play.models, levels, strict=True):
            own.traces().clear()
            own.level.assign(np.interp(np.linspace(0, 1, LEVEL_POINTS), play.times, level))
        return readiness.readied(whole, model, finding)

    return Attempt(planner, model, finding, None, finish)


def _settled(finding: Finding) -> bool:
    return finding.verdict != "poor" and finding.errors[0].most <= TOLERANCE


def _scored(
    play: Play,
    responses: Array | None,
    conducts: list[tuple[float | None, list[Error]]],
    seed: int,
    agents: int | None = None,
    values: Array | None = None,
) -> Scored:
    figures, levels = exploitation.figures(play, responses, seed, agents, values)
    if not np.isfinite(figures["objective"]):
        raise SolverError("The costs are not finite on fresh agents. Check them, or use dtype=float64.")
    each = []
    for (name, own), (crossing, errors) in zip(figures["populations"].items(), conducts, strict=True):
        own["through_walls"] = crossing
        each.append([exploitation.saving(name, own), *errors])
    figures["through_walls"] = max((crossing for crossing, _ in conducts if crossing is not None), default=None)
    return Scored(Finding(figures, largest_first(each)), levels)
