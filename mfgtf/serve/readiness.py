"""Make a trained model fit to serve. Nothing here changes its potential."""

import time
from collections.abc import Callable
from typing import Any

from mfgtf.backend import Array
from mfgtf.layers.models.model import SolutionModel
from mfgtf.serve import accuracy, blurring, extension, quickening, trust
from mfgtf.simulate.job import Job

LOST = 1.0  # a log-density's error that shows merged paths, even where agents keep apart


def prepare(
    job: Job,
    model: SolutionModel,
    positions: Callable[[Array, Array], Array],
    sound: bool,
    savings: trust.Savings | None,
) -> dict[str, Any]:
    """Choose its steps, its way to the density and its trusted region, and return the report's `export`.

    An answer that is not `sound`, or whose effort the user has fixed, gets only what every signature needs. A closed
    form takes seconds, so nothing is trained for its density.
    """
    began, worthwhile = time.monotonic(), job.agreed(sound and job.settings.iterations is None)
    job.display.say("Making it ready to serve")
    paths = accuracy.choose_steps(model)
    problem = model.problem  # where no cost minds crowding, paths may merge, and no fit can follow that
    singular = accuracy.SINGULAR if problem.obstructed and not problem.feels_crowd else LOST
    merged = not (problem.feels_density or problem.clouds) and paths["log_density_error"] > singular
    explore = worthwhile and not job.out_of_time()
    trained = job.history and job.problem.task == "game" and job.settings.recipe != "paper"
    off = extension.extend(model, positions) if explore and trained else None
    figures = {**paths, **trust.cover(model, positions, explore and not model.outskirts, savings)}
    ways = quickening.ways_for(model, job.agreed(job.history and not merged)) if worthwhile else []
    figures |= quickening.quicken(job, model, paths["steps"], ways)
    return (
        figures
        | unmerged(model, paths["lost_share"])
        | {
            "whole_box": bool(model.outskirts and model.outskirts.sure),
            "box_error": off,
            "seconds": time.monotonic() - began,
        }
    )


def unmerged(model: SolutionModel, lost: float) -> dict[str, Any]:
    """Blur the density if nothing quick serves it, and the exact one has `lost` some agents. Return the figures."""
    width = None if model.quick else blurring.blur(model, lost)
    return {"density_blur": width} | ({"density": "blurred"} if width else {})


def worst(exports: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the `export` of several populations together."""

    def least_favourable(key: str) -> Any:
        values = [each[key] for each in exports]
        if key == "seconds":
            return sum(values)
        if key == "density_blur":
            return max(filter(None, values), default=None)
        return None if None in values else (min if key in ("density", "trusted_reach", "whole_box") else max)(values)

    return {key: least_favourable(key) for key in exports[0]}
