"""Games and control problems: descend from the Gaussian flow, and call on a global plan unless that is shown good."""

from functools import cached_property

import numpy as np

from mfgtf.diagnostics.report import Report
from mfgtf.errors import InputError, SolverError
from mfgtf.layers.model import SolutionModel
from mfgtf.layers.product import ProductPotential
from mfgtf.pipeline import descent
from mfgtf.pipeline.judging import Answer, Reference, judge, rejudge
from mfgtf.planning import blocks
from mfgtf.planning.gridded import GridPlanner
from mfgtf.planning.local import GaussianFlow, WarmStart
from mfgtf.planning.routes import RoutePlanner
from mfgtf.planning.shortest import ShortestPathPlanner
from mfgtf.problem.system import System
from mfgtf.problem.terms import Cost, Obstacle
from mfgtf.simulation.job import Job
from mfgtf.training import growth, inert
from mfgtf.training.polish import polish
from mfgtf.training.recipes import Progress
from mfgtf.training.trainer import Trainer

FIRST_LOOK = 100  # iterations after which a doubtful descent is held against a global plan
MANY_STEPS, LONG_DESCENT = 20, 800  # RK4 steps, and iterations, that make a descent doubtful
SAME_BASIN = 0.04  # of the objective's size: a descent this near the plan's cost will get there, and more exactly
EFFORTS = (1, 2)
BLOWN_UP = 20  # times the Gaussian flow's own cost

Survey = GridPlanner | ShortestPathPlanner  # the planners that know the optimum


def solve(job: Job, earlier: SolutionModel | None) -> tuple[SolutionModel, Report]:
    if job.problem.domain and job.settings.recipe == "paper":
        raise InputError("recipe=paper takes no domain. Use the default recipe.")
    answer = _Game(job, earlier).best_answer()
    return answer.model, answer.report


class _Game:
    def __init__(self, job: Job, earlier: SolutionModel | None) -> None:
        self.job, self.problem = job, job.problem
        # A deep potential follows its own problem's plan, so a similar problem is better planned afresh.
        self.local = WarmStart(earlier) if earlier and not earlier.potential.costly else GaussianFlow()

    def best_answer(self) -> Answer:
        job, answers = self.job, []
        trainer = None if self.problem.domain else self._first_descent()
        if trainer and not trainer.progress.stop_reason and self._is_near_optimum(trainer):
            descent.finish(job, descent.FIRST, trainer, [])
        if trainer and trainer.progress.stop_reason:
            answers.append(self._local_answer(trainer))
            if job.settings.recipe == "paper" or (answers[0].good and not self._may_hide_a_better_way()):
                return self._finite(answers[0], trainer)
            fixed = trainer.progress.stop_reason == "max_iterations" and job.settings.iterations is not None
            if self._is_confirmed(answers[0]) or fixed:
                return self._finite(answers[0], trainer)
        for effort in EFFORTS if self.planner else ():
            if answers and (self._settled(min(answers, key=Answer.rank), effort) or job.out_of_time()):
                break
            answers.append(self._planned_answer(effort))
        if not answers:
            raise SolverError(
                "No grid could plan on this domain. Its doors must be wider than about 1/160 of it, and the other "
                "axes independent of its two."
            )
        return self._finite(min(answers, key=Answer.rank), trainer)

    def _is_near_optimum(self, paused: Trainer) -> bool:
        """Say whether a descent had better go on: it is in the right basin, or there is no plan to turn to."""
        if not self._reference:
            return True
        best = min(paused.progress.history, key=lambda row: np.nan_to_num(row["objective"], nan=np.inf))
        size = sum(abs(best[part]) for part in ("transport", "running", "terminal"))
        return best["objective"] - self._reference.cost < SAME_BASIN * size

    @cached_property
    def blocks(self) -> blocks.Blocks | None:
        return blocks.split(self.problem, self.job.settings.reduce)

    @cached_property
    def survey(self) -> Survey | None:
        if not self.blocks or (not self.problem.domain and self.job.out_of_time()):
            return None
        return ShortestPathPlanner.solving(self.job, self.blocks) or GridPlanner.solving(self.job, self.blocks)

    @cached_property
    def planner(self) -> Survey | RoutePlanner | None:
        if self.survey:
            return self.survey
        routes = RoutePlanner(self.problem, self.job.settings.reduce)
        return routes if routes.suits and self._may_hide_a_better_way() and not self.job.out_of_time() else None

    @cached_property
    def _reference(self) -> Reference | None:
        return self._optimum(self.survey)

    def _optimum(self, survey: Survey | None) -> Reference | None:
        if not survey or not self.blocks:
            return None
        (cost, error), rest = survey.cost, self.blocks.inert
        cost += inert.gaussian_cost(System(self.problem, self.blocks.units.along(rest))) if rest else 0
        return Reference(cost, error, survey.evidence)

    def _is_confirmed(self, answer: Answer) -> bool:
        """Hold a descent against the grid, and say whether a rough one sufficed. Noise makes fine grids slow."""
        job, began, confirmed = self.job, self.job.seconds, False
        if self.problem.diffusion and self.blocks and not self._may_hide_a_better_way() and not job.out_of_time():
            rejudge(job, answer, self._optimum(GridPlanner.solving(job, self.blocks, rough=True)))
            confirmed = answer.good and answer.report.target_gap_met is not False
        if not confirmed:
            rejudge(job, answer, self._reference)
        answer.report.bound_seconds += job.seconds - began
        return confirmed

    def _first_descent(self) -> Trainer:
        job = self.job

        def doubtful(progress: Progress) -> bool:
            if progress.stop_reason or progress.iteration < FIRST_LOOK or job.settings.recipe == "paper":
                return False
            struggling = progress.steps >= MANY_STEPS or progress.iteration >= LONG_DESCENT
            return (struggling or self._may_hide_a_better_way()) and bool(self.blocks)

        trainer = descent.begin(job, descent.FIRST, self.problem, job.settings, lambda: self.local.start(job))
        descent.finish(job, descent.FIRST, trainer, [], doubtful)
        return trainer

    def _local_answer(self, trainer: Trainer) -> Answer:
        """Judge a finished descent, and widen its network while that may meet a target gap."""
        job = self.job
        while True:
            progress = trainer.progress
            answer = judge(job, trainer.start, self.local.name, progress.stop_reason, None, trainer.full_scorer)
            answer.report.trained_dim, answer.report.training_seconds = trainer.system.dim, progress.seconds
            missed = answer.report.gap is not None and answer.report.target_gap_met is False
            can = trainer.start.origin != "solved" and progress.stop_reason in ("converged", "max_iterations")
            if not job.devices.from_chief(b"grow" if missed and can and progress.growths < growth.MAX_GROWTHS else b""):
                return answer
            job.display.say(f"The gap is {answer.report.gap:.2g}: adding units and agents")
            trainer = growth.grown(trainer)
            descent.finish(job, descent.FIRST, trainer, [])

    def _planned_answer(self, effort: int) -> Answer:
        job, planner = self.job, self.planner
        assert planner
        start = planner.start(job, effort)
        parts = start.potential.flows if isinstance(start.potential, ProductPotential) else [start.potential]
        for index, axes in enumerate([] if self.problem.diffusion else planner.axes):
            stage, share = f"polish {index + 1}" + f"-{effort}" * (effort > 1), 0.9 / (len(planner.axes) - index)
            polish(job, stage, start.units.along(axes), parts[index], planner.polishing, effort, share)
        answer = judge(job, start, planner.name, "converged", self._reference)
        answer.report.trained_dim = sum(map(len, planner.axes))
        if job.settings.iterations is not None and not answer.good:
            answer.report.stop_reason = "max_iterations"
        return answer

    def _settled(self, best: Answer, effort: int) -> bool:
        """Say whether to stop short of a plan of this effort. A user who has fixed the effort gets no more."""
        settings, met = self.job.settings, best.report.target_gap_met is not False
        if effort == 1 and not self.survey:  # only a search for routes can show that there is no better one
            return False
        if effort > 1 and (settings.iterations is not None or settings.width):
            return True
        return bool(self.job.devices.from_chief(b"settled" if met and best.report.verdict != "poor" else b""))

    def _may_hide_a_better_way(self) -> bool:
        """Best responses are local searches. They do see both ways round one bump, but not a door in a long wall."""
        terms = [*self.problem.running, *self.problem.terminal]
        return any(isinstance(term, Cost) for term in terms) or sum(isinstance(term, Obstacle) for term in terms) > 1

    @staticmethod
    def _finite(answer: Answer, trainer: Trainer | None) -> Answer:
        """Refuse an answer that has blown up, or that training could not take anywhere."""
        if trainer is None:
            return answer
        progress = trainer.progress
        stuck = len(set(progress.best_scores)) <= 1 and progress.agents == trainer.recipe.agents
        first = sum(abs(progress.history[0][part]) for part in ("transport", "running", "terminal"))
        if answer.report.size > BLOWN_UP * max(first, answer.model.system.units.cost):
            raise SolverError(
                f"The cost has blown up, to {answer.report.objective:.3g}, so nothing was exported. Try more steps, "
                "softer costs or dtype=float64."
            )
        if answer.report.stop_reason == "unstable" and stuck:
            raise SolverError(
                "Training diverged before it improved on its start. Check that the costs are bounded below, "
                "or try more steps or dtype=float64."
            )
        return answer
