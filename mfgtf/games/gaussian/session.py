"""Descent on the true objective as a stage of a run: it shows progress, saves, and resumes."""

from collections.abc import Callable
from pathlib import Path

from mfgtf.core.job import Job, fingerprint
from mfgtf.games.gaussian import checkpoint
from mfgtf.games.gaussian.recipes import Progress
from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.potential.fitting.start import Start
from mfgtf.problem.problem import Problem
from mfgtf.settings import Settings

FIRST = "latest"  # the stage that descends from the Gaussian flow or from an earlier solution


def begin(job: Job, stage: str, problem: Problem, settings: Settings, start: Start) -> Trainer:
    """Return the stage's trainer from its checkpoint, or else a new one.

    The first stage goes on from its checkpoint even if the `start` has changed, since a warm start is named only once.
    """
    stored, origin = job.stored(stage), fingerprint([start.units.basis, *start.potential.arrays().values()])
    saved = checkpoint.read(stored, f"The checkpoint {stage}.npz") if stored else None
    if not saved or not (stage == FIRST or job.same_origin(saved.progress.began_from, origin)):
        job.display.say("Compiling")
        trainer = Trainer(problem, settings, start, job.devices)
        trainer.progress.began_from = origin
        return trainer
    trainer = Trainer(problem, settings, saved.start, job.devices)
    saved.restore(trainer)
    job.count_from(trainer.progress.seconds)
    if trainer.progress.stop_reason == "max_minutes":
        trainer.progress.stop_reason = None
    job.display.say(f"Resuming at iteration {trainer.progress.iteration}")
    return trainer


def finish(
    job: Job,
    stage: str,
    trainer: Trainer,
    before: list[dict[str, float]],
    pause: Callable[[Progress], bool] = lambda _: False,
) -> None:
    """Train until the trainer stops. The job's history becomes the rows `before` this stage, and then its own."""
    progress, first = trainer.progress, before[-1]["iteration"] if before else 0

    def write(path: Path) -> None:
        with path.open("wb") as file:
            checkpoint.write(trainer, file)

    def save(force: bool) -> None:
        job.history = before + [row | {"iteration": first + row["iteration"]} for row in progress.history]
        job.write(stage, write, force)

    def after_validation(_: Trainer) -> None:
        save(force=False)
        job.display.update(progress.iteration, f"objective {progress.history[-1]['objective']:.6g}", job.seconds)

    job.display.begin(progress.iteration, trainer.last_iteration)
    if not (progress.history and pause(progress)):
        trainer.run(after_validation, lambda: job.seconds, pause)
    job.hurried |= progress.stop_reason == "max_minutes"
    save(force=True)
