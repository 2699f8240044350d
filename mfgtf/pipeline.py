"""The stages of a run: start or resume, train, evaluate, and write."""

import time
from typing import Any

from mfgtf.diagnostics import bound, evaluation, report
from mfgtf.diagnostics.scoring import Scorer
from mfgtf.errors import SolverError
from mfgtf.files import atomic, versions
from mfgtf.files.run_folder import RunFolder
from mfgtf.layers.model import LEVEL_POINTS, SolutionModel
from mfgtf.problem.problem import Problem
from mfgtf.serving import accuracy
from mfgtf.solution import Solution, load, write_results
from mfgtf.training import checkpoint, devices, growth, start, warm
from mfgtf.training.display import Display
from mfgtf.training.driver import Trainer
from mfgtf.training.settings import Settings

CHECKPOINT_SHARE = 0.05  # of the time at most goes to writing checkpoints


def run(problem: Problem, settings: Settings, folder: RunFolder | None, warm_start: Any, show: bool) -> Solution:
    """Solve `problem`, in a claimed `folder` if there is one."""
    began = time.monotonic()
    with Display(show) as display:
        trainer = _resume_or_begin(problem, settings, folder, warm_start, display)
        earlier, next_save = trainer.progress.seconds, 0.0

        def save(force: bool) -> None:
            nonlocal next_save
            if folder and (force or time.monotonic() >= next_save):
                writing = time.monotonic()
                with atomic.replacing(folder.checkpoint) as partial, partial.open("wb") as file:
                    checkpoint.write(trainer, file)
                folder.write_history(trainer.progress.history)
                next_save = writing + (time.monotonic() - writing) / CHECKPOINT_SHARE

        def after_validation(trainer: Trainer) -> None:
            save(force=False)
            display.update(trainer.progress.history[-1])

        while True:
            display.begin(trainer.progress.iteration, trainer.last_iteration)
            trainer.run(after_validation)
            save(force=True)
            display.say("Scoring on fresh agents")
            solution = conclude(trainer, problem)
            if not trainer.devices.from_chief(b"grow" if _should_grow(trainer, solution.report) else b""):
                break
            display.say(f"The gap is {solution.report['gap']:.2g}: adding units and agents")
            trainer = growth.grown(trainer)
        solution.report["seconds"] = earlier + time.monotonic() - began
        if folder:
            display.say("Writing the model and the figures")
            folder.report.unlink(missing_ok=True)
            write_results(solution, folder)
    return solution


def conclude(trainer: Trainer, problem: Problem) -> Solution:
    """Score a trained potential, give it its true level and its step count, and report on it."""
    progress, potential, settings = trainer.progress, trainer.start.potential, trainer.settings
    if (
        progress.stop_reason == "unstable"
        and len(set(progress.best_scores)) <= 1
        and progress.agents == trainer.recipe.agents
    ):
        raise SolverError(
            "Training diverged before it improved on its start. Check that the costs are bounded below, "
            "or try more steps or dtype=float64."
        )
    scorer: Scorer = trainer.full_scorer
    verdict = evaluation.evaluate(scorer, settings.seed)
    model = SolutionModel.of(problem, trainer.start.units, potential)
    model.level.assign(evaluation.true_level(verdict.score, potential.warp, LEVEL_POINTS))
    solution = Solution(model, settings, {"format": versions.RUN} | verdict.figures, progress.history)
    export = accuracy.choose_steps(solution)
    model.steps = int(export["steps"])
    bounding = time.monotonic()
    solution.report |= bound.estimate(model.system, potential, verdict.figures, settings.seed)
    gap, target = solution.report["gap"], settings.target_gap
    solution.report |= {
        "bound_seconds": time.monotonic() - bounding,
        "target_gap_met": target and gap is not None and gap <= target * abs(verdict.score.objective),
        "stop_reason": progress.stop_reason,
        "iterations": progress.iteration,
        "training_seconds": progress.seconds,
        "dim": problem.dim,
        "trained_dim": trainer.system.dim,
        "terminal_kl_weight": report.terminal_kl_weight(solution),
        "match": report.match(solution),
        "export": export,
        "versions": versions.software(),
    }
    solution.report["warnings"] = report.warnings_for(solution)
    return solution


def _should_grow(trainer: Trainer, report: dict[str, Any]) -> bool:
    progress, missed = trainer.progress, report["gap"] is not None and report["target_gap_met"] is False
    can = trainer.start.origin != "solved" and progress.stop_reason in ("converged", "max_iterations")
    return missed and can and progress.growths < growth.MAX_GROWTHS


def _resume_or_begin(
    problem: Problem, settings: Settings, folder: RunFolder | None, warm_start: Any, display: Display
) -> Trainer:
    hardware = devices.connect(settings.strategy)
    stored = hardware.from_chief(folder.checkpoint.read_bytes() if folder and folder.checkpoint.exists() else b"")
    if stored:
        saved = checkpoint.read(stored, folder.checkpoint if folder else "The chief's checkpoint")
        trainer = Trainer(problem, settings, saved.start, hardware)
        saved.restore(trainer)
        if trainer.progress.stop_reason == "max_minutes":
            trainer.progress.stop_reason = None
        display.say(f"Resuming at iteration {trainer.progress.iteration}")
        return trainer
    display.say("Compiling")
    if warm_start is not None:
        earlier = warm_start if isinstance(warm_start, Solution) else load(warm_start)
        return Trainer(problem, settings, warm.start_from(earlier.model, problem, settings), hardware)
    begin = start.paper_start if settings.recipe == "paper" else start.default_start
    return Trainer(problem, settings, begin(problem, settings), hardware)
