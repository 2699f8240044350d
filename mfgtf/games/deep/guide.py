"""The potential that a deep descent starts from: a Riccati solution, and a silent network sized for the detours."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from mfgtf.backend import Array
from mfgtf.games.linear.riccati import TIMES, Crowds, Regulator
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.diffused import DiffusedPotential
from mfgtf.potential.networks.guided import GUIDE_RANGE, Guide, GuidedPotential, PiecewisePotential
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.problem import Problem
from mfgtf.settings import Settings
from mfgtf.units import Units

WARPS = (1.0, 0.5, 0.25, 0.1, 0.04, 0.015)
TERMS = 32  # of each fixed curve
MISFIT = 3e-4  # of the gain: what a gentler clock may leave
STIFF = 20  # e-foldings over the horizon, from which every time step must be short
SOARING = 1e5  # e-foldings over the horizon, of a last gain that the warped clocks cannot follow
EVEN_LEGS = 32
KNOTS = np.r_[np.arange(EVEN_LEGS - 1) / EVEN_LEGS, 1 - np.geomspace(1 / EVEN_LEGS, 1 - TIMES[-2], 17), 1]
FORM_TOLERANCE = 1e-5  # of the largest form


def vehicle_units(problem: Problem) -> Units:
    """Return units in which each axis counts in the start's spread along it."""
    mean, cov = problem.initial.moments()
    lengths = np.sqrt(np.diag(cov))
    cost = np.diag(problem.transport_weight).mean() * np.mean(lengths**2) / problem.horizon
    center = mean.astype(np.float32).astype(float)
    return Units(center, np.diag(1 / lengths), np.diag(lengths), problem.horizon, float(cost))


def guide_warp(regulator: Regulator) -> float:
    """Return the gentlest clock on which the gain is a polynomial."""
    return gentlest_warp(regulator.crowds.hessian)


def gentlest_warp(matrices: Array) -> float:
    hessians = matrices.reshape(len(TIMES), -1)
    values = hessians @ np.random.default_rng(0).normal(size=(hessians.shape[1], 16))
    sizes, misfits = np.linalg.norm(values, axis=1), []
    for warp in WARPS:
        basis = np.polynomial.chebyshev.chebvander(GUIDE_RANGE * (2 * clock.warped(TIMES, warp) - 1), TERMS - 1)
        error = np.linalg.norm(basis @ np.linalg.lstsq(basis, values)[0] - values, axis=1)
        misfits.append((error / (sizes + 0.05 * np.median(sizes) + 1e-30)).max())
    return WARPS[int(np.argmax(np.array(misfits) <= max(2 * min(misfits), MISFIT)))]


def closed(regulator: Regulator, settings: Settings) -> BasePotential:
    """Return the regulator's potential with next to no network, for a problem that it solves."""
    settings, crowds = replace(settings, width=1, depth=0), regulator.crowds
    value = guided(regulator, settings)
    return diffused(value, settings, crowds.center, crowds.cov) if regulator.system.diffusion else value


def guided(
    regulator: Regulator, settings: Settings, detours: Any = 0.0, pulls: Any = 0.0, detail: float = 1.0
) -> GuidedPotential:
    """Return the regulator's potential.

    `detours` and `pulls` are by how much, along each axis, agents' best places and costates differ from its own.
    The network can follow what is `detail` times narrower than the crowd.
    """
    crowds, dim, warp = regulator.crowds, regulator.system.dim, guide_warp(regulator)
    kind: type[GuidedPotential] = GuidedPotential
    clocks: dict[str, Any] = {"guide_terms": TERMS, "guide_warp": warp}
    times = TIMES
    clocks["warp"], steps = warp**0.25 if regulator.stiffness < STIFF else 1.0, regulator.stiffness / 2
    if (
        regulator.exact
        and regulator.stiffness > STIFF
        and np.abs(crowds.mobility[-1] @ crowds.hessian[-1]).max() > SOARING
    ):
        # The last knot repeats the one before it: by then the gain has done its work.
        crowds = Crowds(*(make_interp_spline(TIMES, part, k=1)(np.minimum(KNOTS, TIMES[-2])) for part in crowds))
        kind, times, clocks = PiecewisePotential, KNOTS, {"guide_terms": len(KNOTS), "knots": KNOTS}
        steps *= len(KNOTS) / EVEN_LEGS
    forms, blend = forms_of(crowds.hessian)
    width = settings.width or (64 if dim <= 16 else 96 if dim <= 64 else 128)
    potential = kind(
        dim,
        width=width,
        depth=2 if settings.depth is None else settings.depth,
        waves=32 * (detail > 2),
        frequency=detail,
        time_terms=10,
        seed=settings.seed,
        squares=min(int(np.clip(4 * dim, 16, 128)), 2 * width),
        curved=True,
        forms=len(forms),
        least_steps=1 + int(steps),
        dtype="float64",
        **clocks,
    )
    variances = np.diagonal(crowds.cov, axis1=1, axis2=2)
    spread = np.sqrt(np.trapezoid(variances, times, axis=0) + variances[0] / 2 + detours**2)
    feedback = np.median(np.sqrt(np.square(crowds.hessian * spread * spread[:, None]).sum((1, 2)) / dim))
    gain = np.linalg.norm([np.sqrt(np.mean((pulls * spread) ** 2)), 0.3 * feedback, 0.02 * regulator.effort / dim])
    # The curves cannot follow a centre that darts at first. The slope at the centre that they do give is still exact.
    basis = potential.guide_basis(times)
    center = basis @ np.linalg.lstsq(basis, crowds.center)[0]
    slope = crowds.costate + np.einsum("kij,kj->ki", crowds.hessian, center - crowds.center)
    steady = np.ones((len(times), 1))
    potential.follow(
        Guide(times, center, steady * np.log(spread), slope, steady * np.log(gain), 0 * times, forms, blend)
    )
    return potential


def diffused(value: BasePotential, settings: Settings, centers: Array, covs: Array) -> DiffusedPotential:
    """Return a cost to go beside a density that starts as the Gaussian with these moments at `TIMES`."""
    forms, blend = forms_of(precisions := np.linalg.inv(covs))
    neg_log_density = GuidedPotential(
        value.dim,
        width=settings.width or (48 if value.dim <= 16 else 96),
        depth=1 if settings.depth is None else settings.depth,
        waves=16 * (value.dim <= 2),
        time_terms=10,
        seed=settings.seed + 1,
        guide_terms=TERMS,
        curved=True,
        forms=len(forms),
        guide_warp=gentlest_warp(precisions),
        dtype="float64",
    )
    spreads, level = np.log(np.diagonal(covs, axis1=1, axis2=2)) / 2, np.linalg.slogdet(2 * np.pi * covs)[1] / 2
    neg_log_density.follow(Guide(TIMES, centers, spreads, 0 * centers, 0 * TIMES, level, forms, blend))
    return DiffusedPotential(value, neg_log_density, dtype="float64")


def forms_of(hessians: Array) -> tuple[Array, Array]:
    """Return a few matrices, and the shares of them that make up each of `hessians`."""
    flat = hessians.reshape(len(hessians), -1)
    sizes = np.linalg.norm(flat, axis=1, keepdims=True) + 1e-30
    values, shares = np.linalg.eigh(flat / sizes @ (flat / sizes).T)
    kept = np.flatnonzero(values >= FORM_TOLERANCE**2 * values.max())[-TERMS:]
    return (shares[:, kept].T @ (flat / sizes)).reshape(-1, *hessians.shape[1:]), shares[:, kept] * sizes
