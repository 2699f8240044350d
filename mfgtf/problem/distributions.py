"""Distributions: what the solver needs of one, and Gaussian mixtures."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, column, constant, multiply, tf, total
from mfgtf.errors import InputError
from mfgtf.units import Units


class Distribution(ABC):
    """A density and a sampler. Tensors hold one point in each column; NumPy arrays hold one in each row."""

    dim: int
    bounded = False  # whether the density is zero somewhere
    quasi_random = False  # whether `sample` spreads its points more evenly than chance
    total = 1.0  # the mass of a crowd that starts so
    pinned = False  # whether it has no spread along some axis, and so no density

    @abstractmethod
    def log_density(self, points: Tensor) -> Tensor:
        """Map `[d, N]` to `[1, N]`."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        """Draw `[count, d]` points: `random` ones, unbiased `sobol` ones, or moment-`matched` ones."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""

    @abstractmethod
    def in_units(self, units: Units) -> "Distribution":
        """Return the distribution of z when x has this one."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the distribution as a problem file states it."""

    def log_density_at(self, points: Array) -> Array:
        """Map `[N, d]` to `[N]`."""
        return self.log_density(tf.constant(points.T)).numpy()[0]

    def as_target(self) -> "Distribution":
        """Return the form in which a crowd can aim at this."""
        return self

    def plain_moments(self) -> tuple[Array, Array]:
        """Return `moments`, or for a cloud those of its rows, which need no fit."""
        return self.moments()

    def departures(self) -> Array | None:
        """Return rows that span the directions in which this is not one Gaussian, or `None` if unknown."""
        return None

    def mean_density(self) -> float:
        """Return ∫ρ²."""
        points = self.sample(1 << 16, np.random.default_rng(0), "sobol")
        return float(np.exp(self.log_density_at(points)).mean())


def compact(matrix: Array) -> Any:
    """Return a matrix in the shortest form that states it: a number, its diagonal, or its rows."""
    diagonal = np.diag(matrix)
    if np.count_nonzero(matrix - np.diag(diagonal)):
        return matrix.tolist()
    return float(diagonal[0]) if np.ptp(diagonal) == 0 else diagonal.tolist()


class Mixture(Distribution):
    """A mixture of Gaussians, with `cov` for all components or `covs` for each.

    A covariance is a variance, a list of variances or a matrix. `weights` default to equal.
    """

    quasi_random = True

    def __init__(self, means: Any, cov: Any = None, covs: Any = None, weights: Any = None) -> None:
        self.means = checks.numbers("means", means, (2, 1))
        self.means = self.means.reshape(len(self.means), -1)
        count, self.dim = self.means.shape
        if (cov is None) == (covs is None):
            raise InputError("cov or covs is needed, and not both. Give cov for all components, or covs for each.")
        if covs is None:
            self.covs = checks.covariance("cov", cov, self.dim)[None]
        elif not hasattr(covs, "__len__") or len(covs) != count:
            raise InputError(f"covs must list one covariance for each of the {count} means. Or give cov for all.")
        else:
            self.covs = np.stack([checks.covariance(f"covs[{i}]", c, self.dim) for i, c in enumerate(covs)])
        if (self.covs == self.covs[0]).all():
            self.covs = self.covs[:1]
        self.weights = checks.shares("weights", weights, count)
        self.pinned = bool(self._pins.any())

    @property
    def _pins(self) -> Array:
        """1 for each variance that is zero."""
        return (self.covs == 0) * np.eye(self.dim)

    def widened(self, spreads: Array) -> "Mixture":
        """Return it with these spreads along the axes where it has none."""
        covs = np.broadcast_to(self.covs + self._pins * spreads**2, (len(self.means), self.dim, self.dim))
        return Mixture(self.means, covs=covs, weights=self.weights)

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covs + self._pins) - self._pins

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self._roots)

    def log_density(self, points: Tensor) -> Tensor:
        count, middle = len(self.means), self.weights @ self.means
        volume = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(1) + self.dim / 2 * np.log(2 * np.pi)
        height = column(np.log(np.maximum(self.weights, 1e-300)) - volume, points)
        white = multiply(self._whiteners.reshape(-1, self.dim), points - column(middle, points))
        if count == 1:
            return height - total(white * white) / 2
        centers = (self._whiteners @ (self.means - middle)[:, :, None])[:, :, 0]
        if len(self.covs) == 1 and count * self.dim > 256:
            # Expanding the square spares an array of components × dimension for each agent.
            cross = tf.matmul(constant(centers, points), white)
            squares = total(white * white) - 2 * cross + column((centers**2).sum(1), points)
        else:
            white = tf.reshape(white, [len(self.covs), self.dim, tf.shape(points)[1]])
            squares = tf.reduce_sum(tf.square(white - constant(centers[:, :, None], points)), 1)
        return tf.reduce_logsumexp(height - squares / 2, 0, keepdims=True)

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        pick, noise = _standard_draws(count, self.dim, rng, scheme)
        component = np.minimum(np.searchsorted(np.cumsum(self.weights), pick), len(self.means) - 1)
        if len(self.covs) == 1:
            diagonal = np.diag(self._roots[0])
            scales_only = (np.abs(self._roots[0] - np.diag(diagonal)) <= 1e-13 * diagonal).all()
            return self.means[component] + (noise * diagonal if scales_only else noise @ self._roots[0].T)
        for index, root in enumerate(self._roots):
            noise[component == index] @= root.T
        return self.means[component] + noise

    def moments(self) -> tuple[Array, Array]:
        mean = self.weights @ self.means
        spread = (self.means - mean).T * self.weights @ (self.means - mean)
        return mean, spread + (self.covs[0] if len(self.covs) == 1 else np.tensordot(self.weights, self.covs, 1))

    def departures(self) -> Array:
        spread = np.sqrt(np.trace(self.covs[0]))
        return np.concatenate([self.means - self.means[0], *((self.covs[1:] - self.covs[0]) / spread)]) / spread

    def in_units(self, units: Units) -> "Mixture":
        moved = Mixture.__new__(Mixture)
        moved.means, moved.weights, moved.dim = units.points(self.means), self.weights, units.dim
        moved.covs = units.basis @ self.covs @ units.basis.T
        return moved

    def describe(self) -> dict[str, Any]:
        covs = [compact(cov) for cov in self.covs]
        spread = {"cov": covs[0]} if len(covs) == 1 else {"covs": covs}
        if len(self.means) == 1:
            return {"type": "gaussian", "mean": self.means[0].tolist(), **spread}
        return {"type": "mixture", "means": self.means.tolist(), **spread, "weights": self.weights.tolist()}


class Gaussian(Mixture):
    """A Gaussian. `cov` is a variance, a list of variances or a matrix."""

    def __init__(self, mean: Any, cov: Any) -> None:
        super().__init__(checks.vector("mean", mean)[None], cov)


def _standard_draws(count: int, dim: int, rng: np.random.Generator, scheme: str) -> tuple[Array, Array]:
    """Return a uniform number that picks each point's component, and its standard normal noise."""
    if scheme == "random":
        return rng.random(count), rng.standard_normal((count, dim))
    from scipy.special import ndtri
    from scipy.stats import qmc

    # In a few dimensions Sobol points alone beat mirrored pairs of half as many.
    mirrored = scheme == "matched" and dim > 4 and count > 8
    cube = qmc.Sobol(dim + 1, seed=rng).random_base2(int(count - 1).bit_length() - mirrored)
    pick, noise = cube[:, 0], ndtri(cube[:, 1:].clip(1e-9, 1 - 1e-9))
    if not mirrored:
        return pick[:count], noise[:count]
    pick, noise = np.repeat(pick, 2)[:count], np.stack([noise, -noise], 1).reshape(-1, dim)[:count]
    if count < 4 * dim:
        return pick, noise / noise.std(0)
    values, axes = np.linalg.eigh(noise.T @ noise / count)
    return pick, noise @ (axes / np.sqrt(values) @ axes.T)
