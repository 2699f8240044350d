"""A regulator's solution as a potential whose flow is in closed form."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

from mfgtf.backend import Array
from mfgtf.games.deep import guide
from mfgtf.games.linear.affine import AffinePotential
from mfgtf.games.linear.riccati import TIMES, Regulator
from mfgtf.potential.networks.diffused import DiffusedPotential
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.drift import LinearDrift


def potential_of(regulator: Regulator) -> BasePotential:
    crowds, noisy = regulator.crowds, regulator.system.diffusion
    covs, maps = _noisy_flow(regulator) if noisy else (crowds.cov, crowds.spreading)
    swell = np.linalg.slogdet(maps)[1] / regulator.system.dim
    onward = maps / np.exp(swell)[:, None, None]
    curves = {"center": crowds.center, "slope": crowds.costate, "swell": swell[:, None]}
    value = _fitted(curves, {"hessian": crowds.hessian, "onward": onward, "back": np.linalg.inv(onward)})
    if not noisy:
        return value
    neg_log_density = _fitted({"center": crowds.center}, {"hessian": np.linalg.inv(covs)})
    return DiffusedPotential(value, neg_log_density, dtype="float64")


def _fitted(curves: dict[str, Array], matrices: dict[str, Array]) -> AffinePotential:
    blends = {name: guide.forms_of(own) for name, own in matrices.items()}
    warp = guide.gentlest_warp(
        np.hstack([own.reshape(len(TIMES), -1) / np.abs(own).max() for own in matrices.values()])
    )
    potential = AffinePotential(curves["center"].shape[1], {name: len(own[0]) for name, own in blends.items()}, warp)
    potential.follow(TIMES, curves | {f"{name}_blend": blend for name, (_, blend) in blends.items()})
    potential.assign({f"{name}_forms": np.vstack(list(forms)) for name, (forms, _) in blends.items()})
    return potential


def _noisy_flow(regulator: Regulator) -> Array:
    """Return at each time the crowd's covariance, and the map of the flow that carries its density."""
    crowds, system = regulator.crowds, regulator.system
    state = system.drift.matrix if isinstance(system.drift, LinearDrift) else 0.0
    steered = make_interp_spline(TIMES, state - crowds.mobility @ crowds.hessian, k=3)
    first, diffusion = np.array([crowds.cov[0], np.eye(system.dim)]), system.noise @ system.noise.T / 2

    def rates(time: float, flat: Array) -> Array:
        cov, carried = flat.reshape(first.shape)
        flow = steered(time) + np.linalg.solve(cov, diffusion).T
        return np.ravel([flow @ cov + cov @ flow.T, flow @ carried])

    found = solve_ivp(rates, (0, 1), first.ravel(), t_eval=TIMES, rtol=1e-7, atol=1e-10)
    if not found.success:
        raise FloatingPointError(found.message)
    return np.moveaxis(found.y.reshape(*first.shape, -1), -1, 1)
