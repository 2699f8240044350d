"""The stage that descends from the Gaussian flow. It is the quickest and the most exact, wherever it gets there."""

import numpy as np

from mfgtf.core.evidence.optimum import COSTS
from mfgtf.core.job import Job
from mfgtf.errors import SolverError
from mfgtf.games.gaussian import growth, session
from mfgtf.games.gaussian.local import GaussianFlow, WarmStart
from mfgtf.games.gaussian.recipes import Progress
from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.games.survey import Survey
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.problem import Problem
from mfgtf.settings import Settings

FIRST_LOOK = 50  # iterations, after which a doubtful descent is held against a known cost
MANY_STEPS = 20  # of RK4, and
LONG_DESCENT = 800  # iterations, that make any descent doubtful
SAME_BASIN = 0.04  # of the objective's size: a descent this near the known cost will get there, and more exactly
HOPE = 4  # times its last round's gain: what a descent may yet gain
LARGE_RESIDUAL = 0.05  # of the objective's size: too much after `PATIENCE` iterations, where no cost is known
PATIENCE = 150


def descended(
    job: Job, stage: str | None, problem: Problem, settings: Settings, earlier: SolutionModel | None
) -> Start:
    """Return a whole descent for another product, by default as the run's first stage."""
    stage, planner = stage or session.FIRST, WarmStart(earlier) if earlier else GaussianFlow()
    trainer = session.begin(job, stage, problem, settings, planner.start(job.on(problem)))
    session.finish(job, stage, trainer, job.history)
    return trainer.start


class GaussianDescent:
    """It trains on the relaxed problem, from an `earlier` solution if that is of this kind."""

    def __init__(self, survey: Survey, earlier: SolutionModel | None) -> None:
        self.survey, self.job = survey, survey.job
        # A deep potential follows its own problem's plan, so a similar problem is better planned afresh.
        self.planner = WarmStart(earlier) if earlier and not earlier.potential.costly else GaussianFlow()
        self.may_leave = self.job.settings.recipe != "paper"

    def suits(self) -> bool:
        survey, free = self.survey, self.survey.relaxed
        if not free or not free.smooth_noise or survey.limit_binds:
            return False
        rough = self.may_leave and free.may_hide_a_better_way and self.planner.name != "warm"
        return not (rough and survey.landscape and survey.landscape.sharp)

    def candidate(self) -> Candidate | None:
        job, problem = self.job, self.survey.relaxed
        assert problem
        trainer = session.begin(job, session.FIRST, problem, job.settings, self.planner.start(job.on(problem)))
        session.finish(job, session.FIRST, trainer, [], self._lags)
        return self._candidate(trainer) if trainer.progress.stop_reason else None

    def _candidate(self, trainer: Trainer) -> Candidate:
        progress, job = trainer.progress, self.job
        stuck = len(set(progress.best_scores)) <= 1 and progress.agents == trainer.recipe.agents
        if progress.stop_reason == "unstable" and stuck:
            raise SolverError(
                "Training diverged before it improved on its start. Check that the costs are bounded below, "
                "or try more steps or dtype=float64."
            )

        def widened() -> Candidate:
            job.display.say("Adding units and agents")
            session.finish(job, session.FIRST, larger := growth.grown(trainer), [])
            return self._candidate(larger)

        can_grow = trainer.start.origin != "solved" and progress.stop_reason in ("converged", "max_iterations")
        return Candidate(
            trainer.start,
            self.planner.name,
            str(progress.stop_reason),
            trainer.system.dim,
            trainer.full_scorer if trainer.system.problem is job.problem else None,
            widened=widened if can_grow and progress.growths < growth.MAX_GROWTHS else None,
        )

    def _lags(self, progress: Progress) -> bool:
        """Say whether to leave this descent for a later stage, since its rate of gain cannot get there."""
        survey, struggling = self.survey, progress.steps >= MANY_STEPS or progress.iteration >= LONG_DESCENT
        doubtful = struggling or (progress.iteration >= FIRST_LOOK and survey.problem.may_hide_a_better_way)
        if not self.job.agreed(
            self.may_leave and doubtful and not progress.stop_reason and (survey.blocks or survey.landscape)
        ):
            return False
        costs = np.fmin.accumulate([row["objective"] for row in progress.history])
        best = progress.history[int(costs.argmin())]
        size = sum(abs(best[part]) for part in COSTS)
        if (known := survey.known_cost) is None:
            return self.job.agreed(
                (struggling or progress.iteration >= PATIENCE) and best["hjb"] > LARGE_RESIDUAL * size
            )
        hope = 0.0 if struggling else HOPE * (costs[-2] - costs[-1])
        return self.job.agreed(costs[-1] - known > SAME_BASIN * size + hope)
