"""From a plan for each block of a problem to one potential."""

from dataclasses import dataclass, replace

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.potential.fitting import fit
from mfgtf.potential.fitting.blocks import Blocks
from mfgtf.potential.fitting.plan import Plan, Samples
from mfgtf.potential.fitting.start import Start, gaussian_potential
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.networks.product import ProductPotential
from mfgtf.problem.system import System
from mfgtf.units import Units

HALF_WIDTH = 2.5  # of the largest block's way, in the network's coordinates


@dataclass(frozen=True)
class _Moved:
    plan: Plan
    center: Array
    length: float

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        position, time, velocity = self.plan.draw(count, rng)
        return Samples((position - self.center[:, None]) / self.length, time, velocity / self.length)


def fitted(job: Job, blocks: Blocks, flows: list[Plan], controls: list[Plan], detail: fit.Detail, effort: int) -> Start:
    """Fit a deep potential to each block's flow and, where there is noise, another to its control."""
    units, center, length = _centred(blocks, flows)

    def each(stage: str, plans: list[Plan]) -> list[BasePotential]:
        moved = [_Moved(plan, center[axes], length) for plan, axes in zip(plans, blocks.axes, strict=False)]
        return [
            fit.deep(job, f"{stage} {index}", plan, len(plan.center), detail, effort, 0.4 / len(flows))
            for index, plan in enumerate(moved, 1)
        ]

    parts, steering = each("fit", flows), each("fit of control", controls)
    if blocks.inert:
        parts.append(gaussian_potential(System(blocks.problem, units.along(blocks.inert))))
    if len(parts) == 1 and not steering:
        return Start(units, parts[0], "planned")
    diffusion = System(blocks.problem, units).diffusion
    return Start(units, ProductPotential(parts, steering, diffusion, dtype="float64"), "planned")


def beside_the_rest(blocks: Blocks, potential: BasePotential) -> Start:
    """Return the one block's potential, in the blocks' own units, with the Gaussian flow along the other axes."""
    if blocks.inert:
        rest = gaussian_potential(System(blocks.problem, blocks.units.along(blocks.inert)))
        potential = ProductPotential([potential, rest], [], dtype="float64")
    return Start(blocks.units, potential, "planned")


def _centred(blocks: Blocks, flows: list[Plan]) -> tuple[Units, Array, float]:
    """Return units centred on the crowd's way, with their origin and length in the blocks' units."""
    units, center, halves = blocks.units, np.zeros(blocks.units.dim), []
    for axes, flow in zip(blocks.axes, flows, strict=True):
        low, high = np.quantile(flow.draw(4096, np.random.default_rng(0)).position, [0.001, 0.999], 1)
        center[axes] = (low + high) / 2
        halves.append((high - low).max() / 2)
    moved = replace(units, center=units.user_points(center).astype(np.float32).astype(float))
    length = max(halves) / HALF_WIDTH
    return moved.lengthened(length), units.points(moved.center), length
