"""Routes for a crowd in any dimension: scouts search from many guesses, and each agent tries those of its neighbours.

They give a cost that a descent should reach, and paths to fit, which choose its basin. A cost that feels the crowd
counts at the density of the Riccati solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from mfgtf.backend import Array
from mfgtf.layers.potential import BasePotential
from mfgtf.optimize.minibatch import Schedule
from mfgtf.planning import fit
from mfgtf.planning.plan import Samples
from mfgtf.planning.terrain import LEGS, Terrain
from mfgtf.simulation.best_paths import Paths, Persistence
from mfgtf.simulation.job import Job

GUESSES = 8  # of each scout
NEIGHBOURS = 3  # whose routes each agent tries
SCOUTING = Persistence(steps=120, reach=0.08, blur=1.0, taming=1.0)
JOINING = Persistence(steps=80, reach=0.04, blur=0.2, taming=10.0)
CAUGHT = 10  # times the effort without obstacles: scouts who pay more are still inside one
ESCAPING = Persistence(steps=400, reach=0.04, taming=30.0)
WIDE_BLUR = 0.4  # of the crowd's way along an axis
FIT = Schedule(steps=1000, batch=256, rate=0.01)
FIT_TOLERANCE = 0.1  # of a typical control


@dataclass(frozen=True)
class Routes:
    """Some agents' best `paths`, and the same agents' `plain` ones, which take no notice of obstacles."""

    terrain: Terrain
    paths: Paths
    plain: Paths

    @classmethod
    def search(cls, job: Job, terrain: Terrain) -> "Routes":
        job.display.say("Searching for routes")
        search, rng = terrain.own_search, job.rng("routes")
        starts = terrain.system.initial.sample(4 * search.chunk, rng, "sobol").T
        offsets, anchors = terrain.unhindered(starts)
        plain = search.improved(starts, offsets, anchors, Persistence(0), rng)

        def best_of(agents: Array, changes: Array, effort: Persistence) -> Paths:
            """`changes` holds the agents' guesses in turn."""
            own = np.tile(agents, changes.shape[2] // len(agents))
            found = search.improved(starts[:, own], offsets[:, :, own] + changes, anchors[:, own], effort, rng)
            return found.take(found.cost.reshape(-1, len(agents)).argmin(0) * len(agents) + np.arange(len(agents)))

        scouts = np.arange(search.chunk)
        guesses = search.detours(GUESSES * len(scouts), rng) * (np.arange(GUESSES * len(scouts)) >= len(scouts))
        scouted = best_of(scouts, guesses, SCOUTING)
        if job.agreed(np.median(scouted.cost) > CAUGHT * terrain.regulator.effort) and not job.out_of_time():
            way = np.sqrt(np.mean(np.ptp(terrain.crowds.center, axis=0) ** 2))
            freed = best_of(scouts, guesses[:, :, : 2 * len(scouts)], replace(ESCAPING, blur=WIDE_BLUR * way))
            scouted = Paths(*(np.where(freed.cost < scouted.cost, *pair) for pair in zip(freed, scouted, strict=True)))
        if job.out_of_time():
            return cls(terrain, scouted, plain.take(scouts))
        nearest = cdist(starts.T, scouted.starts.T).argsort(1)[:, :NEIGHBOURS]
        changes = (scouted.offsets - offsets[:, :, scouts])[:, :, nearest.T.ravel()]
        return cls(terrain, best_of(np.arange(len(plain.cost)), changes, JOINING), plain)

    @cached_property
    def detours(self) -> tuple[Array, Array]:
        """By how much the places, and the costates, differ from the plain ones along each axis."""
        lengths = np.diff(self.terrain.nodes)
        places, costates = (getattr(self.paths, name) - getattr(self.plain, name) for name in ("middles", "costates"))
        return np.sqrt(lengths @ np.mean(places**2, 2)), np.sqrt(lengths @ np.mean(costates**2, 2))

    def teach(self, job: Job, potential: BasePotential, share: float) -> None:
        """Fit a potential to the routes, in the metric of the effort."""
        regulator = self.terrain.regulator
        metric = np.linalg.pinv(regulator.whitener) / np.sqrt(2 * regulator.effort)
        fit.regression(job, potential, FIT_TOLERANCE, metric).run("fit to routes", self.draw, FIT, share=share)

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        """Return agents on and beside the routes, with −costate as the velocity.

        A few routes say nothing of most directions in many dimensions. There the regulator's own feedback is taught.
        """
        paths, terrain = self.paths, self.terrain
        agent, leg = rng.integers(len(paths.cost), size=count), rng.integers(1, LEGS, size=count)
        share = rng.random((count, 1))
        position, costate = (
            (1 - share) * part[leg, :, agent] + share * part[leg + 1, :, agent]
            for part in (paths.middles, paths.costates)
        )
        time = (1 - share[:, 0]) * terrain.times[leg] + share[:, 0] * terrain.times[leg + 1]
        beside = rng.random((count, 1)) < min(position.shape[1] / len(paths.cost), 1) / 2
        nudge = beside * rng.uniform(0, 0.5, (count, 1)) * self.detours[0] * rng.standard_normal(position.shape)
        for own in np.unique(leg[beside[:, 0]]):
            costate[leg == own] += nudge[leg == own] @ terrain.crowds.hessian[own]
        position += nudge
        return Samples(position.T, time[None], -costate.T)
