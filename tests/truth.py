"""Closed forms to test against. Nothing here uses the package."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import sqrtm
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, ortho_group


def random_cov(dim, condition, rng):
    axes = ortho_group.rvs(dim, random_state=rng) if dim > 1 else np.eye(1)
    return axes * np.geomspace(1 / np.sqrt(condition), np.sqrt(condition), dim) @ axes.T


def relative_rms(found, wanted):
    return np.sqrt(np.mean((found - wanted) ** 2) / np.mean(wanted**2))


class GaussianBridge:
    """Gaussian to Gaussian with terminal κ·KL. The best linear map is found by direct minimisation."""

    def __init__(self, m0, c0, m1, c1, weight, kappa, horizon):
        self.m0, self.c0, self.m1, self.c1, self.kappa, self.horizon = m0, c0, m1, c1, kappa, horizon
        self.stiffness, dim, precision = weight / horizon, len(m0), np.linalg.inv(c1)
        eye, rate = np.eye(dim), self.stiffness
        self.mean = np.linalg.solve(rate * eye + kappa * precision, rate * m0 + kappa * precision @ m1)

        def cost(flat):
            factor = flat.reshape(dim, dim)
            s = factor @ factor.T
            moved = precision @ s @ c0 @ s
            value = rate / 2 * np.trace((s - eye) @ c0 @ (s - eye))
            value += kappa / 2 * (np.trace(moved) - dim - np.linalg.slogdet(moved)[1])
            slope = rate * (s - eye) @ c0 + kappa * (precision @ s @ c0 - np.linalg.inv(s))
            return value, ((slope + slope.T) @ factor).ravel()

        root = np.real(sqrtm(c0))
        exact_arrival = np.linalg.solve(root, np.real(sqrtm(root @ c1 @ root))) @ np.linalg.inv(root)
        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
        best = minimize(cost, np.real(sqrtm(exact_arrival)).ravel(), jac=True, method="L-BFGS-B", options=options)
        self.map = best.x.reshape(dim, dim) @ best.x.reshape(dim, dim).T
        miss = self.mean - m1
        self.objective = best.fun + rate / 2 * np.sum((self.mean - m0) ** 2) + kappa / 2 * miss @ precision @ miss

    def along_paths(self, count, rng):
        """Return x, t, the velocity and the cost to go of random agents at random times."""
        start, share = rng.multivariate_normal(self.m0, self.c0, count), rng.uniform(size=count)
        end = self.mean + (start - self.m0) @ self.map
        arrived = multivariate_normal(self.mean, self.map @ self.c0 @ self.map).logpdf(end)
        terminal = self.kappa * (1 + arrived - multivariate_normal(self.m1, self.c1).logpdf(end))
        phi = (1 - share) * self.stiffness / 2 * ((end - start) ** 2).sum(1) + terminal
        return start + share[:, None] * (end - start), share * self.horizon, (end - start) / self.horizon, phi


def riccati(running, terminal, weight, horizon):
    """Return t -> (p, ∫ₜᵀ p) for Φ = ½p|x|² with p′ = p²/λ − q and p(T) = g."""
    return solve_ivp(
        lambda _, y: [y[0] ** 2 / weight - running, -y[0]],
        (horizon, 0),
        [terminal, 0],
        dense_output=True,
        rtol=1e-10,
        atol=1e-12,
    ).sol
