"""The stages of a search for an equilibrium: a closed form, then everyone plays at once, and then again for longer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

from mfgtf.errors import InputError
from mfgtf.judge.equilibria import PlayAnswer, Played, PlayJudge
from mfgtf.judge.verdict import TOLERANCE, VISIBLE
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.survey import Survey
from mfgtf.problem.features import (
    ANY_MOTION,
    FLOOR,
    PARAMETERS,
    RIVALS,
    Features,
)
from mfgtf.problem.populations import require_playable
from mfgtf.simulate.job import Job
from mfgtf.train import first_moves, linear_game
from mfgtf.train.play import Play

STEPS, QUADRATIC_STEPS = 700, 400  # where every cost is quadratic, the networks have only the means to learn
FLOOR_STEPS, SECOND_STEPS = 1000, 2000  # a crowd that is pressed to a wall settles slowly
RATE, RATE_ROUND_CORNERS = 3e-3, 1.5e-3


def program(survey: Survey, earlier: object) -> tuple[list[Stage], PlayJudge]:
    job = survey.job
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes one population, with no impact. Use the default recipe.")
    return [CoupledRiccati(job), *rounds(job)], PlayJudge(job)


def rounds(job: Job, longer: int = 1) -> list[Stage]:
    require_playable(problem := job.problem)
    quadratic = all(term.quadratic for own in problem.members.values() for term in own.terms)
    first = FLOOR_STEPS if problem.domain else QUADRATIC_STEPS if quadratic else STEPS
    play = cache(partial(first_moves.apart, job))
    return [Round(job, play, effort=1, steps=longer * first), Round(job, play, effort=2, steps=longer * SECOND_STEPS)]


@dataclass
class CoupledRiccati:
    """The closed form of a linear-quadratic game. A user who has sized a network or its training gets that."""

    handles: ClassVar[Features] = ANY_MOTION | RIVALS
    job: Job

    def suits(self, best: PlayAnswer | None) -> bool:
        return linear_game.suits(self.job.problem) and not self.job.settings.fixed_effort

    def attempt(self, best: PlayAnswer | None) -> Played | None:
        play = first_moves.solved(self.job)
        return Played.of(play, "riccati") if play else None


@dataclass
class Round:
    """All rounds train the potentials of one `play`."""

    handles: ClassVar[Features] = ANY_MOTION | RIVALS | FLOOR | PARAMETERS
    job: Job
    play: Callable[[], Play]
    effort: int
    steps: int

    def suits(self, best: PlayAnswer | None) -> bool:
        unsettled = best is not None and (best.verdict.word == "poor" or best.worst > VISIBLE * TOLERANCE)
        return best is None or (unsettled and not self.job.settings.fixed_effort)

    def attempt(self, best: PlayAnswer | None) -> Played:
        domain, each = self.job.problem.domain, best.figures["populations"].values() if best else ()
        if self.job.agreed(any(own["blurring"] > TOLERANCE / 4 * own["scale"] for own in each)):
            self.play().sharpen()
        rate = RATE_ROUND_CORNERS if domain and not domain.region.convex else RATE
        self.play().train(f"play-{self.effort}", self.steps, rate / self.effort, share=0.6)
        return Played.of(self.play(), "play")
