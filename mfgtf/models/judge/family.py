"""The judge of a family, at values that it was not solved for."""

from typing import Any

import numpy as np

from mfgtf.core.job import Job
from mfgtf.models.judge import assessment
from mfgtf.models.judge.rig import Rig
from mfgtf.models.policies.answer import FamilyAnswer

CANDIDATES = 512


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
    return worst
