"""What a game's stages and its judge may want to know of it. Each fact is worked out when first asked for."""

from functools import cached_property

import numpy as np

from mfgtf.core.job import Job
from mfgtf.games.deep import guide
from mfgtf.games.deep.gridded import GridPlanner
from mfgtf.games.deep.landscape import Landscape
from mfgtf.games.deep.meshed import MeshPlanner
from mfgtf.games.deep.routes import Routes
from mfgtf.games.linear.riccati import Regulator
from mfgtf.potential.evidence.reference import Reference
from mfgtf.potential.fitting import blocks, inert
from mfgtf.potential.fitting.start import active_axes, settles_early
from mfgtf.potential.networks.guided import GuidedPotential
from mfgtf.problem.problem import Problem
from mfgtf.problem.steering import MAX_DIM
from mfgtf.problem.system import System
from mfgtf.units import Units


class Survey:
    def __init__(self, job: Job) -> None:
        self.job, self.problem = job, job.problem

    @cached_property
    def relaxed(self) -> Problem | None:
        return self.problem.relaxed

    @cached_property
    def blocks(self) -> blocks.Blocks | None:
        """The independent planes of the relaxed problem."""
        relaxed, reduce = self.relaxed, self.job.settings.reduce
        if self.problem.domain:
            return blocks.of_floor(self.problem, reduce)
        return blocks.split(relaxed, reduce) if relaxed and relaxed.smooth_noise and not self.limit_binds else None

    @cached_property
    def grid(self) -> GridPlanner | None:
        if not self.blocks or (not self.problem.domain and self.job.out_of_time()):
            return None
        return (MeshPlanner if self.problem.domain else GridPlanner).solving(self.job, self.blocks)

    @cached_property
    def reference(self) -> Reference | None:
        return Reference.of(self.problem, self.grid)

    @cached_property
    def closed_form(self) -> Reference | None:
        """The cost of the Gaussian flow, where that is the optimum. A trained answer may still differ from it."""
        relaxed = self.relaxed
        if not relaxed or relaxed.domain or not relaxed.smooth_noise:
            return None
        units, active = active_axes(relaxed, reduce=True)
        if active or settles_early(relaxed):
            return None
        return Reference(inert.gaussian_cost(System(relaxed, units)), 0.0, "its closed form", self.problem.limited)

    @cached_property
    def axes(self) -> tuple[Units, int]:
        """The units of a deep descent, and how many of their axes it trains. The rest follow the Gaussian flow."""
        problem, relaxed = self.problem, self.relaxed
        if not relaxed:
            return guide.vehicle_units(problem), problem.dim
        units, active = active_axes(relaxed, self.job.settings.reduce and not (problem.diffusion or problem.limited))
        return units, active or problem.dim

    @cached_property
    def landscape(self) -> Landscape | None:
        """Nothing, where the Riccati equation would be too large."""
        units, active = self.axes
        if active > MAX_DIM or self.problem.domain:
            return None
        system = System(
            self.problem, units if active == units.dim else units.leading(active), self.problem.feels_density
        )
        late = self.job.allowance(0.2)
        regulator = Regulator.of(system, lambda settled: self.job.agreed(settled) or late())
        return Landscape(regulator if self.relaxed else regulator.in_cost(regulator.effort), self.job.devices)

    @cached_property
    def routes(self) -> Routes | None:
        """Nothing, where there is nothing to go round, or no time to look."""
        wanted = self.landscape and self.problem.obstructed and not self.job.out_of_time()
        return Routes.search(self.job, self.landscape) if self.landscape and wanted else None

    @cached_property
    def first_guess(self) -> tuple[GuidedPotential, bool]:
        """The Riccati solution, and whether it follows any routes that there are. Train a copy."""
        assert self.landscape
        routes = self.routes
        potential = guide.guided(self.landscape.regulator, self.job.settings, *routes.detours if routes else ())
        return potential, not routes or routes.teach(self.job, potential, share=0.2)

    @cached_property
    def known_cost(self) -> float | None:
        """A cost that some answer reaches."""
        if self.reference:
            return self.reference.cost
        whole = self.axes[1] == self.problem.dim and not (self.problem.feels_crowd or self.problem.diffusion)
        if not whole or not self.routes:
            return None
        return float(np.mean(self.routes.paths.cost)) * self.routes.landscape.system.units.cost

    @cached_property
    def limit_binds(self) -> bool:
        """Whether agents would break the limit even with no obstacle to go round."""
        return self.problem.limited and (not self.landscape or self.landscape.saturated)
