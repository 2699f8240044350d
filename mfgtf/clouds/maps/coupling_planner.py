"""The planner that couples rows, and fits a deep potential to the straight paths between the pairs."""

from dataclasses import replace

import numpy as np

from mfgtf.clouds import exact_coupling
from mfgtf.clouds.linear_map import Ends
from mfgtf.core.job import Arrays, Job
from mfgtf.core.optimize.minibatch import Schedule
from mfgtf.potential.fitting import fit
from mfgtf.potential.fitting.plan import DwellingPaths, StraightPaths
from mfgtf.potential.fitting.start import Start, natural_units
from mfgtf.potential.networks.deep import DeepPotential
from mfgtf.problem.cloud import FAR, Cloud

MOST_BLOCKS = 10
SHARP_DIM = 3  # up to here rows can outline a thin shape, which calls for waves and a longer fit
TOLERANCE = 0.002  # of the clouds' spread: the least gain in the rows' mean miss that is worth twice the steps
STEPS_A_ROW, MOST_STEPS = 1.0, 6000


class CouplingPlanner:
    """`effort` multiplies the network's size and the fit's length."""

    name = "coupling"

    def __init__(self, ends: Ends, earlier: Start | None = None, effort: int = 1) -> None:
        self.ends, self.earlier, self.effort = ends, earlier, effort

    def start(self, job: Job) -> Start:
        self.result = self._first_start(job)
        rows = max(len(cloud) for cloud in self.ends)
        steps = np.clip(STEPS_A_ROW * rows, 1000, MOST_STEPS) / (1 if job.problem.dim <= SHARP_DIM else 3)
        self.schedule = Schedule(int(steps) * self.effort, 512, 0.012, tolerance=TOLERANCE / self.effort**2)
        self.descent = fit.regression(job, self.result.potential, 0.05)
        stage = "fit" if self.effort == 1 else f"fit-{self.effort}"
        self.descent.run(stage, self._plan(job, "coupling", self.ends).draw, self.schedule, share=0.7)
        return self.result

    def finish(self, job: Job, everything: Ends) -> Start:
        """Go on for a little, on a coupling of all the rows."""
        if (
            max(len(cloud) for cloud in everything) <= 2 * MOST_BLOCKS * exact_coupling.BLOCK
        ):  # beyond, blocks are samples
            schedule = replace(self.schedule, steps=self.schedule.steps // 4, rate=self.schedule.rate / 4, hold=0.0)
            self.descent.run("fit to all rows", self._plan(job, "coupling of all rows", everything).draw, schedule)
        return self.result

    def _first_start(self, job: Job) -> Start:
        """Return a potential whose frame already carries the source's mean and size to the target's."""
        if self.earlier:
            potential = DeepPotential.from_config(self.earlier.potential.get_config())
            potential.assign(self.earlier.potential.arrays())
            return Start(self.earlier.units, potential, "planned")
        settings, dim = job.settings, job.problem.dim
        units = natural_units(job.problem, *self.ends.source.moments)
        spreads = np.sqrt([np.trace(units.basis @ cloud.moments[1] @ units.basis.T) / dim for cloud in self.ends])
        units, (before, after) = units.lengthened(spreads.mean()), spreads / spreads.mean()
        width = settings.width or int(64 * self.effort**0.5)
        depth, waves = 2 if settings.depth is None else settings.depth, 32 * self.effort * (dim <= SHARP_DIM)
        potential = DeepPotential(dim, width, depth, waves, 12, 5.0, settings.seed, dtype="float64")
        travel = units.points(self.ends.target.moments[0])[:, None]
        potential.assign({"travel": travel, "scales": np.array([[before, after - before]])})
        return Start(units, potential, "planned")

    def _plan(self, job: Job, stage: str, ends: Ends) -> StraightPaths:
        source, target = (Cloud(self.result.units.points(cloud.points), cloud.weights) for cloud in ends)

        def pairs() -> Arrays:
            job.display.say("Coupling the rows")
            return exact_coupling.couple(source, target, MOST_BLOCKS, job.allowance(0.3))._asdict()

        found = exact_coupling.Pairs(**job.cached(stage, pairs))
        return StraightPaths(Cloud(np.c_[source.points[found.source], target.points[found.target]], found.mass))


class FarRowsPlanner(CouplingPlanner):
    """Couples the `whole` clouds but for their loners, in the frame of the other rows, and dwells on the far ones."""

    name = "coupling of far rows"

    def __init__(self, ends: Ends, whole: Ends) -> None:
        super().__init__(ends)
        self.whole = Ends(*(cloud.without(cloud.loners) for cloud in whole))

    def start(self, job: Job) -> Start:
        self.result = self._first_start(job)
        pairs = self._plan(job, self.name, self.whole).pairs
        first, last = (self.result.units.user_points(side) for side in np.split(pairs.points, 2, 1))
        far = self.whole.source.beyond(first, FAR) | self.whole.target.beyond(last, FAR)
        plan = DwellingPaths(pairs, pairs.take(far)) if far.any() else StraightPaths(pairs)
        descent = fit.regression(job, self.result.potential, 0.05)
        descent.run("fit to far rows", plan.draw, Schedule(MOST_STEPS, 512, 0.012), share=0.7)
        return self.result

    def finish(self, job: Job, everything: Ends) -> Start:
        return self.result
