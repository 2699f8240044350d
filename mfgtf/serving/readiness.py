"""Make a trained model fit to serve. Nothing here changes its potential."""

import time
from collections.abc import Callable
from typing import Any

from mfgtf.backend import Array
from mfgtf.layers.model import SolutionModel
from mfgtf.serving import accuracy, distillation, trust
from mfgtf.simulation.job import Job


def prepare(job: Job, model: SolutionModel, positions: Callable[[Array, Array], Array], sound: bool) -> dict[str, Any]:
    """Choose its steps, its way to the density and its trusted region, and return the report's `export`.

    An answer that is not `sound`, or whose effort the user has fixed, gets only what every signature needs.
    """
    began, worthwhile = time.monotonic(), job.agreed(sound and job.settings.iterations is None)
    job.display.say("Making it ready to serve")
    paths = accuracy.choose_steps(model)
    figures = {**paths, **distillation.quicken(job, model, paths["steps"], worthwhile)}
    figures |= trust.cover(model, positions, worthwhile and not job.out_of_time())
    return figures | {"seconds": time.monotonic() - began}
