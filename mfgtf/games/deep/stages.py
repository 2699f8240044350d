"""Deep potentials for games: the closed form, the descent after a global plan, and the descent from searched routes."""

from dataclasses import dataclass, replace

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Schedule
from mfgtf.games.deep import guide
from mfgtf.games.deep.descent import FIRST_CEILING, LAST_CEILING, VALUE_WEIGHT, Softening, descend, tolerance
from mfgtf.games.deep.rollouts import Shape
from mfgtf.games.linear.riccati import TIMES
from mfgtf.games.survey import Survey
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.potential.fitting.start import Start, gaussian_potential
from mfgtf.potential.flow import agents
from mfgtf.potential.flow.scoring import Scorer
from mfgtf.potential.flow.walker import Walker
from mfgtf.potential.networks.deep import MANY_AXES
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.networks.product import ProductPotential
from mfgtf.problem.system import System

SOLVED = 1e-3  # of the objective's size: an HJB residual under which a Riccati solution is the optimum
STEPS, RATE = 1500, 3e-3  # of a descent in up to eight dimensions
UNLED_STEPS = 750  # with no routes to follow, a longer one learns to dodge a tall cost between its legs
LEGS, TALL = 32, 0.6  # beyond this roughness the feedback is sharp, and so few legs would not be its true flow
PUSHED = 0.33  # of the agents
# After a fit to a grid's plan. The flow round a corner needs many legs.
IN_THE_OPEN = Shape(legs=48), Schedule(steps=400, batch=64, rate=8e-4, hold=0.1)
CROWDED = Shape(legs=64), Schedule(steps=400, batch=64, rate=3e-4, hold=0.1)  # a quicker one exploits the legs
ON_A_FLOOR = Shape(legs=192, places=2), Schedule(steps=700, batch=32, rate=6e-4, hold=0.1)
WITH_NOISE = Shape(legs=64, places=2), Schedule(steps=1000, batch=64, rate=3e-3)
NAME = "network"  # the report's planner
LEARNABLE = 0.25  # of the routes' cost: what a first fit to them may add


@dataclass(frozen=True)
class Pace:
    """Of a descent. `effort` multiplies its legs, and `ceiling` is the first on a cost."""

    steps: int
    effort: int = 1
    rate: float = RATE
    ceiling: float = FIRST_CEILING
    longer: int = 1  # than a single problem's, for a family, whose worst member lags behind the mean


GENTLE = Pace(steps=400, rate=RATE / 5, ceiling=LAST_CEILING)


def closed_form(survey: Survey) -> Candidate | None:
    """Return the Riccati solution, if it is the optimum."""
    job, landscape = survey.job, survey.landscape
    if not landscape or (job.problem.diffusion and not landscape.regulator.exact):
        return None
    regulator = landscape.regulator
    potential = guide.closed(regulator, job.settings)
    start = _whole(survey, landscape.system, potential, "solved")
    scorer = Scorer(
        System(job.problem, start.units, job.problem.feels_density), start.potential, job.devices, job.settings.dtype
    )
    if not regulator.exact:
        sample = job.devices.place(
            agents.draw(scorer.system, 256, 128, job.rng("held out"), "sobol", job.settings.dtype)
        )
        score = scorer(
            scorer.layout.flatten(start.potential.arrays()),
            min(4 * potential.least_steps + 128, scorer.most_steps),
            sample,
        )
        if not job.agreed(score.means()["hjb"] < SOLVED * score.size):
            return None
    return Candidate(start, "riccati", scorer=scorer)


def planned(survey: Survey, effort: int) -> Candidate | None:
    """Return a fit to the grid's plan, with each of its blocks trained on J."""
    job, problem, planner = survey.job, survey.problem, survey.grid
    if not planner:
        return None
    start = planner.start(job, effort)
    parts = list(start.potential.flows) if isinstance(start.potential, ProductPotential) else [start.potential]
    crowded = any(term.feels_density for term in problem.running)
    shape, schedule = ON_A_FLOOR if problem.domain else CROWDED if crowded else IN_THE_OPEN
    schedule = replace(schedule, steps=schedule.steps * effort, rate=schedule.rate / effort)
    blocks = [(start.units.along(axes), part) for axes, part in zip(planner.axes, parts, strict=False)]
    if start.potential.steers:  # a noisy plan is fitted in full
        blocks = []
    elif problem.diffusion:  # the plan left the noise out
        start = _shaken(survey, start)
        blocks, (shape, schedule) = [(start.units, start.potential)], WITH_NOISE
    scorer = _checks_ahead(job, start) if blocks else None
    for index, (units, part) in enumerate(blocks):
        system = System(problem, units, problem.feels_density)
        soft = Softening(
            typical=1e3, blur=survey.landscape.least_blur * _spread(system) / 3 if survey.landscape else 0.0
        )
        if problem.domain or crowded:  # at first a few agents are crushed in a gap, and must not drown out the rest
            typical = abs(planner.cost[0]) / units.cost + 1
            soft = Softening(typical, FIRST_CEILING) if problem.domain else Softening(typical, 1, soft.blur)
        own = replace(
            schedule, tolerance=tolerance(job.settings) * abs(planner.cost[0]) / units.cost / len(blocks) / effort**2
        )
        descend(job, f"descent {index + 1}-{effort}", system, part, shape, own, soft, 0.9 / (len(blocks) - index))
    return Candidate(start, planner.name, trained_dim=sum(map(len, planner.axes)), scorer=scorer)


def descended(survey: Survey, effort: int, earlier: Candidate | None, longer: int = 1) -> Candidate:
    """Return the deep descent. With more `effort` it goes on from its `earlier` answer, on more legs."""
    assert survey.landscape
    system, steps = survey.landscape.system, int(longer * STEPS * max(survey.landscape.system.dim / 8, 1) ** 0.25)
    if earlier and earlier.start.origin == "descended":
        whole = earlier.start.potential
        potential = (whole.flows[0] if isinstance(whole, ProductPotential) else whole).copy()
        pace = Pace(steps // effort, effort, ceiling=LAST_CEILING, longer=longer)
        return _descent(survey, f"deep descent-{effort}", potential, pace)
    first, led = survey.first_guess
    potential, steps = first.copy(), steps if led or survey.landscape.roughness <= TALL else longer * UNLED_STEPS
    if system.diffusion:
        potential = with_noise(survey, potential, *moments(system, potential, survey.landscape.regulator.crowds.cov))
    return _descent(survey, f"deep descent-{effort}", potential, Pace(steps, effort, longer=longer))


def imitated(survey: Survey) -> Candidate | None:
    """Return a close fit to many routes, and a gentle descent, unless the first fit shows that they cannot be learned.

    Where a smooth feedback leaves agents on the ridge between two ways, a descent moves the ridge off the crowd, and
    all go one way. A sharp ridge stays. Under an unstable motion a descent can run away, and the fit then stands alone.
    """
    job, routes = survey.job, survey.routes
    if not routes or not job.agreed(routes.excess(survey.first_guess[0]) < LEARNABLE):
        return None
    fitted, system = survey.first_guess[0].copy(), routes.landscape.system
    routes.teach_closely(job, fitted, share=0.4)
    found = _descent(survey, "gentle descent", potential := fitted.copy(), GENTLE)
    if job.agreed(routes.excess(potential) < routes.excess(fitted) + LEARNABLE):
        return found
    return Candidate(_whole(survey, system, fitted, "descended"), NAME, trained_dim=system.dim)


def _descent(survey: Survey, stage: str, potential: BasePotential, pace: Pace) -> Candidate:
    job, problem, landscape = survey.job, survey.problem, survey.landscape
    assert landscape
    system, typical = landscape.system, landscape.regulator.effort
    legs = pace.effort * (2 * LEGS if landscape.roughness > TALL else 3 * LEGS // 2 if problem.feels_density else LEGS)
    shape = Shape(
        legs=max(legs, min(2 * potential.least_steps, 256)),
        places=3 if system.dim <= MANY_AXES else 1,  # then a cost takes longer than the network
        value_weight=VALUE_WEIGHT * job.settings.hjb_weight,
        typical=typical,
        pushed=0.0 if problem.feels_crowd or problem.diffusion else PUSHED,
    )
    enough = tolerance(job.settings) * typical / (pace.effort * pace.longer) ** 2
    schedule = Schedule(pace.steps, job.settings.agents or 64, pace.rate * LEGS / legs, tolerance=enough)
    soft = Softening(typical, pace.ceiling, blur=landscape.least_blur / pace.effort**2)
    scorer = _checks_ahead(job, start := _whole(survey, system, potential, "descended"))
    descend(job, stage, system, potential, shape, schedule, soft, 0.9)
    return Candidate(start, NAME, trained_dim=system.dim, scorer=scorer)


def _checks_ahead(job: Job, start: Start) -> Scorer:
    """Return the judge's scorer. It and a walker compile on the core that is idle while the descent compiles."""
    system = System(job.problem, start.units, job.problem.feels_density)
    scorer = Scorer(system, start.potential, job.devices, job.settings.dtype)
    scorer.compile_ahead()
    Walker.of(System(job.problem, start.units), start.potential).compile_ahead()
    return scorer


def _whole(survey: Survey, system: System, potential: BasePotential, origin: str) -> Start:
    """Return a potential of the trained axes with the Gaussian flow along the others."""
    units, active = survey.axes
    if active == units.dim or not survey.relaxed:
        return Start(system.units, potential, origin)
    rest = gaussian_potential(System(survey.relaxed, units.along(list(range(active, units.dim)))))
    return Start(units, ProductPotential([potential, rest], [], dtype="float64"), origin)


def _shaken(survey: Survey, quiet: Start) -> Start:
    crowds = moments(System(survey.problem, quiet.units), quiet.potential)
    return replace(quiet, potential=with_noise(survey, quiet.potential, *crowds))


def with_noise(survey: Survey, value: BasePotential, centers: Array, covs: Array) -> BasePotential:
    return guide.diffused(value, survey.job.settings, centers, covs) if survey.problem.diffusion else value


def moments(system: System, potential: BasePotential, least: Array | None = None) -> tuple[Array, Array]:
    """Return a rough mean and covariance of the noisy crowd at `TIMES`, from agents who feel no noise."""
    quiet, coarse = System(system.problem.changed(diffusion=0.0), system.units, False), np.linspace(0, 1, 17)
    starts = system.units.user_points(system.initial.sample(512, np.random.default_rng(0), "sobol"))
    path = system.units.points(Walker(quiet, potential).paths(starts, coarse * system.units.time, 64).position)
    smooth = np.polynomial.chebyshev.chebvander(2 * TIMES - 1, 7) @ np.linalg.pinv(
        np.polynomial.chebyshev.chebvander(2 * coarse - 1, 7)
    )
    apart = path - path.mean(1, keepdims=True)
    variances = np.diag(system.noise @ system.noise.T) * (coarse * (1.05 - coarse))[:, None] + (apart**2).mean(1)
    covs = np.exp(smooth @ np.log(variances))[:, :, None] * np.eye(system.dim)
    return smooth @ path.mean(1), covs if least is None or system.problem.obstructed else least


def _spread(system: System) -> float:
    return float(np.sqrt(np.trace(system.initial.moments()[1]) / system.dim))
