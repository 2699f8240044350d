"""Routes for a crowd in any dimension: scouts search from many guesses, and each agent tries those of its neighbours.

They give a cost that a descent should reach, and paths to fit, which choose its basin. A cost that feels the crowd
counts at the density of the Riccati solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.games.deep.best_paths import Paths, PathSearch, Persistence
from mfgtf.games.deep.landscape import LEGS, Landscape
from mfgtf.potential.fitting import fit
from mfgtf.potential.fitting.plan import Samples
from mfgtf.potential.networks.potential import BasePotential

GUESSES = 8  # of each scout
NEIGHBOURS = 3  # whose routes each agent tries
STEEPEST = 25  # see `Persistence`. With a fifth of it, paths stay in walls.
SCOUTING = Persistence(steps=120, reach=0.08, blur=1.0, taming=1.0)
JOINING = Persistence(steps=80, reach=0.04, blur=0.2, taming=10.0, steepest=STEEPEST)
SHARINGS, WORTH_SHARING = 3, 0.02  # rounds, and the share of the effort that each must save
CAUGHT = 10  # times the effort without obstacles: scouts who pay more are still inside one
ESCAPING = Persistence(steps=400, reach=0.04, taming=30.0, steepest=STEEPEST)
WIDE_BLUR = 0.4  # of the crowd's way along an axis
MORE, FOLLOWING = 3, Persistence(steps=60, reach=0.02, steepest=STEEPEST)  # times the agents, for a close fit
FIT, CLOSE_FIT = Schedule(steps=1000, batch=256, rate=0.01, tolerance=0.01), Schedule(steps=3000, batch=256, rate=0.01)
EARLY, EVEN = 0.07, np.ones(LEGS - 1)  # of the horizon, for a close fit; and the legs' chances in any other
AMPLE = 32  # routes for each axis, which no fit learns by heart
OVERFITTED = 0.38  # of its first error on other agents' routes: what such a fit leaves
FIT_TOLERANCE = 0.1  # of a typical control


@dataclass(frozen=True)
class Routes:
    """Some agents' best `paths`, and the same agents' `plain` ones, which take no notice of obstacles."""

    landscape: Landscape
    paths: Paths
    plain: Paths

    @classmethod
    def search(cls, job: Job, landscape: Landscape) -> "Routes":
        job.display.say("Searching for routes")
        search, rng = landscape.own_search, job.rng("routes")
        plain = _plain(landscape, 4 * search.chunk, rng)
        scouts, count = plain.take(np.arange(search.chunk)), GUESSES * search.chunk
        guesses = search.detours(count, rng) * (np.arange(count) >= search.chunk)
        scouted = _best_of(search, scouts, guesses, SCOUTING, rng)
        if job.agreed(np.median(scouted.cost) > CAUGHT * landscape.regulator.effort) and not job.out_of_time():
            way = np.sqrt(np.mean(np.ptp(landscape.crowds.center, axis=0) ** 2))
            escaping = replace(ESCAPING, blur=WIDE_BLUR * way)
            freed = _best_of(search, scouts, guesses[:, :, : 2 * search.chunk], escaping, rng)
            scouted = _cheaper(freed, scouted)
        few = cls(landscape, scouted, scouts)._shared(job)
        return few if job.out_of_time() else few._joined(plain, few._nearest(plain, NEIGHBOURS), JOINING, rng)

    def _shared(self, job: Job) -> "Routes":
        """Return the routes once agents have tried each other's, so that a narrow way which few have found spreads."""
        routes, rng, count = self, job.rng("shared routes"), len(self.paths.cost)
        for _ in range(SHARINGS):
            if job.out_of_time():
                break
            tried = routes._joined(self.plain, rng.integers(count, size=(NEIGHBOURS, count)), JOINING, rng)
            best = _cheaper(tried.paths, routes.paths)
            if job.agreed(np.mean(routes.paths.cost - best.cost) < WORTH_SHARING * self.landscape.regulator.effort):
                break
            routes = replace(self, paths=best)
        return routes

    def more(self, job: Job, count: int) -> "Routes":
        """Return other agents' routes. Each also tries that of any agent, since its neighbours may be misled."""
        plain = _plain(self.landscape, count, rng := job.rng("more routes"))
        strangers = rng.integers(len(self.paths.cost), size=(1, count))
        return self._joined(plain, np.vstack([self._nearest(plain, NEIGHBOURS - 1), strangers]), FOLLOWING, rng)

    def excess(self, potential: BasePotential) -> float:
        """Return by what share these agents pay more under a potential than on their routes."""
        landscape, starts, rng = self.landscape, self.paths.starts, np.random.default_rng(0)
        paid = landscape.own_search.improved(starts, *landscape.retraced(potential, starts), Persistence(0), rng).cost
        return float(np.mean(paid - self.paths.cost) / max(abs(self.paths.cost.mean()), landscape.regulator.effort))

    def _nearest(self, others: Paths, count: int) -> Array:
        return cdist(self.paths.starts.T, others.starts.T).argsort(0)[:count]

    def _joined(self, plain: Paths, leaders: Array, how: Persistence, rng: np.random.Generator) -> "Routes":
        """Return the routes of agents who each try those of their `leaders [k, N]`."""
        changes = (self.paths.offsets - self.plain.offsets)[:, :, leaders.ravel()]
        return Routes(self.landscape, _best_of(self.landscape.own_search, plain, changes, how, rng), plain)

    @cached_property
    def detours(self) -> tuple[Array, Array]:
        """By how much the places, and the costates, differ from the plain ones along each axis."""
        lengths = np.diff(self.landscape.nodes)
        places, costates = (getattr(self.paths, name) - getattr(self.plain, name) for name in ("middles", "costates"))
        return np.sqrt(lengths @ np.mean(places**2, 2)), np.sqrt(lengths @ np.mean(costates**2, 2))

    def teach(self, job: Job, potential: BasePotential, share: float) -> bool:
        """Fit a potential to the routes. Say whether the fit is kept: one by heart would send other agents astray."""
        before, descent, chunk = potential.arrays(), self._regression(job, potential), self.landscape.own_search.chunk
        descent.run("fit to routes", self.draw, FIT, share=share)
        if len(self.paths.cost) >= AMPLE * potential.dim or job.out_of_time():
            return True
        fresh, fitted = self.more(job, chunk).draw(4 * FIT.batch, job.rng("held out")), potential.arrays()
        missed, at_first = (descent.score(weights, fresh, FIT.batch) for weights in (fitted, before))
        job.display.say(f"The fit leaves {missed / at_first:.0%} of other agents' detours")
        if overfitted := job.agreed(missed > OVERFITTED * at_first):
            potential.assign(before)
        return not overfitted

    def teach_closely(self, job: Job, potential: BasePotential, share: float) -> None:
        """Fit a potential to many more routes, and most of all to their start, where they part."""
        job.display.say("Searching for more routes")
        draw = partial(
            self.more(job, MORE * len(self.paths.cost)).draw, chances=1 / (self.landscape.times[1:-1] + EARLY)
        )
        self._regression(job, potential).run("close fit", draw, CLOSE_FIT, share=share)

    def _regression(self, job: Job, potential: BasePotential) -> Descent:
        """Errors count in the metric of the effort."""
        regulator = self.landscape.regulator
        metric = np.linalg.pinv(regulator.whitener) / np.sqrt(2 * regulator.effort)
        return fit.regression(job, potential, FIT_TOLERANCE, metric)

    def draw(self, count: int, rng: np.random.Generator, chances: Array = EVEN) -> Samples:
        """Return agents on and beside the routes, with −costate as the velocity.

        A few routes say nothing of most directions in many dimensions. There the regulator's own feedback is taught.
        """
        paths, landscape = self.paths, self.landscape
        agent = rng.integers(len(paths.cost), size=count)
        leg = 1 + rng.choice(LEGS - 1, count, p=chances / chances.sum())
        share = rng.random((count, 1))
        position, costate = (
            (1 - share) * part[leg, :, agent] + share * part[leg + 1, :, agent]
            for part in (paths.middles, paths.costates)
        )
        time = (1 - share[:, 0]) * landscape.times[leg] + share[:, 0] * landscape.times[leg + 1]
        beside = rng.random((count, 1)) < min(position.shape[1] / len(paths.cost), 1) / 2
        nudge = beside * rng.uniform(0, 0.5, (count, 1)) * self.detours[0] * rng.standard_normal(position.shape)
        for own in np.unique(leg[beside[:, 0]]):
            costate[leg == own] += nudge[leg == own] @ landscape.crowds.hessian[own]
        position += nudge
        return Samples(position.T, time[None], -costate.T)


def _plain(landscape: Landscape, count: int, rng: np.random.Generator) -> Paths:
    starts = landscape.system.initial.sample(count, rng, "sobol").T
    return landscape.own_search.improved(starts, *landscape.unhindered(starts), Persistence(0), rng)


def _cheaper(first: Paths, second: Paths) -> Paths:
    return Paths(*(np.where(first.cost < second.cost, *pair) for pair in zip(first, second, strict=True)))


def _best_of(search: PathSearch, plain: Paths, changes: Array, how: Persistence, rng: np.random.Generator) -> Paths:
    """Return each agent's best path from some guesses. These `changes` of the offsets take the agents in turn."""
    count = len(plain.cost)
    each = plain.take(np.arange(changes.shape[2]) % count)
    found = search.improved(each.starts, each.offsets + changes, each.anchors, how, rng)
    return found.take(found.cost.reshape(-1, count).argmin(0) * count + np.arange(count))
