"""The judge of a family, at values that it was not solved for."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfgtf.core.job import Job
from mfgtf.models.judge import assessment
from mfgtf.models.judge.rig import Rig
from mfgtf.models.policies.answer import FamilyAnswer

CANDIDATES = 512
VALUES, TIMES = 17, 129  # of each parameter, and of each mean, in the report


def assess(job: Job, answer: FamilyAnswer) -> assessment.Assessment:
    """Return the worst at the values that lie furthest from those that it was solved for, and from each other."""
    problem: Any = job.problem
    ranges, known, each = problem.ranges, list(answer.nodes), []
    candidates = ranges.examples(CANDIDATES, job.rng("parameters"))
    for _ in range(2 + len(ranges.names)):
        distances = np.linalg.norm((candidates[:, None] - np.array(known)) / (ranges.high - ranges.low), axis=2)
        known.append(values := candidates[distances.min(1).argmax()])
        fixed = answer.at(problem.at(ranges.named(values)).game, values)
        each.append((ranges.named(values), assessment.of(fixed, job.settings.seed, Rig.of(fixed, job.settings.dtype))))
    named, worst = max(each, key=lambda pair: pair[1].rank)
    checked = [values | {"objective": own.figures["objective"]} for values, own in each]
    worst.figures["parameters"] = {"worst": named, "ranges": ranges.describe(), "checked": checked}
    worst.figures["parameters"]["aggregates"] = (
        _sweeps(problem, answer) if worst.figures["aggregates"] and not answer.game.common else None
    )
    return worst


def _sweeps(problem: Any, answer: FamilyAnswer) -> dict[str, Any]:
    """Return each aggregate's mean over time and its last value against each parameter, with the others mid-range."""
    ranges, game, found = problem.ranges, answer.game, {}
    times, names = np.linspace(0, game.duration, TIMES), [game.statistics[at].name for at in game.stated]
    for at, parameter in enumerate(ranges.names):
        values = np.linspace(ranges.low[at], ranges.high[at], VALUES)
        places = np.where(np.arange(len(ranges.names)) == at, values[:, None], ranges.middle)
        levels = np.array([replace(answer, fixed=own).levels(times)[:, game.stated] for own in places])
        courses = {"mean": np.trapezoid(levels, times, axis=1) / times[-1], "last": levels[:, -1]}
        found[parameter] = {key: dict(zip(names, own.T.tolist(), strict=True)) for key, own in courses.items()}
        found[parameter]["values"] = values.tolist()
    return found
