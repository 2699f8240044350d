"""Where the populations' play starts."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from mfgtf.core.job import Job
from mfgtf.errors import SolverError
from mfgtf.games.deep import guide, stages
from mfgtf.games.deep.descent import FIRST_CEILING, LAST_CEILING, Softening
from mfgtf.games.linear import linear_game
from mfgtf.games.populations import couplings, play
from mfgtf.games.survey import Survey
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Congestion, Quadratic, Term

DETOUR = 0.25  # of the crowd's own way: by how much the others may move it


def solved(job: Job) -> play.Play | None:
    """Return the equilibrium of a linear-quadratic game, if this is one that has one."""
    if not job.agreed(regulators := linear_game.regulators(job)) or not regulators:
        return None
    models = [
        SolutionModel.of(member, own.system.units, guide.closed(own, job.settings))
        for member, own in zip(job.problem.members.values(), regulators, strict=True)
    ]
    typical = float(np.mean([own.effort * own.system.units.cost for own in regulators]))
    return play.Play(job, models, Softening(typical), solved=True)


def apart(job: Job) -> play.Play:
    """Return each population's answer to its own problem, with the others standing where they begin."""
    models, efforts, blurs = [], [], [0.0]
    for index, (name, member) in enumerate(job.problem.members.items()):
        own = job.on(_against_the_starts(job.problem, name))
        own.settings, own.prefix = replace(job.settings, reduce=bool(member.domain)), f"population {index + 1} "
        if landscape := (survey := Survey(own)).landscape:
            regulator, routes, units = landscape.regulator, survey.routes, landscape.system.units
            crowds = regulator.crowds
            detours, pulls = routes.detours if routes else (0.0, 0.0)
            way, pull = (DETOUR * np.sqrt(np.mean(part**2)) for part in (np.ptp(crowds.center, axis=0), crowds.costate))
            potential = guide.guided(
                regulator,
                job.settings,
                np.hypot(detours, way),
                np.hypot(pulls, max(pull, DETOUR * np.abs(regulator.whitener).max())),
                _detail(member),
            )
            if routes:
                routes.teach(own, potential, share=0.2 / len(job.problem.members))
            efforts.append(regulator.effort * units.cost)
            blurs.append(landscape.least_blur)
        elif survey.grid:
            start = survey.grid.start(own)
            units, potential = start.units, start.potential
            efforts.append(abs(survey.grid.cost[0]) + units.cost)
        else:
            raise SolverError(f"No way could be planned for {name!r} on this floor. Give it a goal in its plane.")
        if member.diffusion:
            least = landscape.regulator.crowds.cov if landscape else None
            potential = stages.with_noise(
                survey, potential, *stages.moments(System(own.problem, units), potential, least)
            )
        models.append(SolutionModel.of(member, units, potential))
    ceiling = LAST_CEILING if job.problem.domain else FIRST_CEILING
    return play.Play(job, models, Softening(float(np.mean(efforts)), ceiling, max(blurs)))


def _against_the_starts(problem: Problem, name: str) -> Problem:
    """A quadratic pull to a crowd is one to its mean. The other couplings are left to training."""
    member, masses = problem.members[name], problem.masses_by_name
    moving = None if member.stated is member else 1.0 * (np.arange(member.dim) < member.stated.dim)

    def pulls(terms: list[Term]) -> list[Term]:
        quadratic = [
            term.stated for term in terms if term.pairwise and term.stated.quadratic and (term.stated.weight or 0) > 0
        ]
        return [
            Quadratic((term.weight or 0) * masses[other], problem.members[other].initial.moments()[0], moving)
            for term in quadratic
            for other in term.of or (name,)
        ]

    own = play.alone(member)
    return own.changed(running=own.running + pulls(member.running), terminal=own.terminal + pulls(member.terminal))


def _detail(member: Problem) -> float:
    """Return by how much a crowd that minds its density starts in groups that are narrower than the whole."""
    if not any(isinstance(term.stated, Congestion) for term in member.terms):
        return 1.0
    starts = member.stated.initial.sample(1024, np.random.default_rng(0))
    return float(np.max(starts.std(0) / couplings.widths(tf.constant(starts[None]))))
