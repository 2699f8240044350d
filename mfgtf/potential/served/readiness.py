"""Make a trained model fit to serve. Nothing here changes its potential."""

import time
from typing import Any

from mfgtf.core.finding import Finding
from mfgtf.core.job import Job
from mfgtf.potential.densities import blurring, quickening
from mfgtf.potential.served import accuracy, extension, trust
from mfgtf.potential.served.model import SolutionModel
from mfgtf.serve.model import ServedModel
from mfgtf.serve.product import Product

LOST = 1.0  # a log-density's error that shows merged paths, even where agents keep apart


class OfPotentials(Product):
    """A product whose answers are potentials."""

    def cover(self, model: ServedModel) -> None:
        """A run from before format 3 was checked on its crowd alone, so that is what it trusts."""
        for own in model.parts():
            if not own.coverage:
                trust.cover(own, explore=False)

    def export_figures(self, model: ServedModel, figures: dict[str, Any]) -> dict[str, Any]:
        """A run from before model format 4 first gets its blur, if its paths merge."""
        if "density_blur" in figures or figures.get("log_density_error", 0) <= accuracy.SINGULAR:
            return figures
        each = [unmerged(own, accuracy.choose_steps(own)["lost_share"]) for own in model.parts() if not own.quick]
        return figures | max(each, key=lambda own: own["density_blur"] or 0, default={})


def readied(job: Job, model: ServedModel, finding: Finding, savings: trust.Savings | None = None) -> dict[str, Any]:
    """Prepare each population's model. Return the report's `export`, and where there are several, that of each."""
    each = [prepare(job, own, finding.verdict != "poor", savings) for own in model.parts()]
    if len(each) == 1:
        return {"export": each[0]}
    populations = zip(finding.figures["populations"].items(), each, strict=True)
    return {"export": _worst(each), "populations": {name: own | {"export": new} for (name, own), new in populations}}


def prepare(job: Job, model: SolutionModel, sound: bool, savings: trust.Savings | None) -> dict[str, Any]:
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
    off = extension.extend(model) if explore and trained else None
    figures = {**paths, **trust.cover(model, explore and not model.outskirts, savings)}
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


def _worst(exports: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the `export` of several populations together."""

    def least_favourable(key: str) -> Any:
        values = [each[key] for each in exports]
        if key == "seconds":
            return sum(values)
        if key == "density_blur":
            return max(filter(None, values), default=None)
        return None if None in values else (min if key in ("density", "trusted_reach", "whole_box") else max)(values)

    return {key: least_favourable(key) for key in exports[0]}
