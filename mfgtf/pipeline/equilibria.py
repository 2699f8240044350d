"""The stages of a search for an equilibrium: everyone plays at once, and then again for longer."""

from dataclasses import dataclass

from mfgtf.errors import InputError
from mfgtf.judging.equilibria import PlayAnswer, PlayJudge
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.start import Start
from mfgtf.problem.populations import require_playable
from mfgtf.simulation.job import Job

STEPS, QUADRATIC_STEPS = 1000, 400  # where every cost is quadratic, the networks have only the means to learn
RATE, RATE_ON_A_FLOOR = 3e-3, 1.5e-3


def program(job: Job, earlier: object) -> tuple[list[Stage], PlayJudge]:
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes one population, with no impact. Use the default recipe.")
    return rounds(PlayJudge(job))


def rounds(judge: PlayJudge, longer: int = 1) -> tuple[list[Stage], PlayJudge]:
    require_playable(problem := judge.job.problem)
    quadratic = not problem.domain and all(term.quadratic for own in problem.members.values() for term in own.terms)
    first = QUADRATIC_STEPS if quadratic else STEPS
    return [Round(judge, effort=1, steps=longer * first), Round(judge, effort=2, steps=2 * longer * STEPS)], judge


@dataclass
class Round:
    judge: PlayJudge
    effort: int
    steps: int

    def suits(self, best: PlayAnswer | None) -> bool:
        return best is None or not self.judge.job.settings.fixed_effort

    def attempt(self, best: PlayAnswer | None) -> Candidate:
        play, rate = self.judge.play, RATE_ON_A_FLOOR if self.judge.job.problem.domain else RATE
        play.train(f"play-{self.effort}", self.steps, rate / self.effort, share=0.6)
        return Candidate(Start(play.systems[0].units, play.joint), "play")
