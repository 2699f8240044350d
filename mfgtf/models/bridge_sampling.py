"""The mass of a density that is known but for a factor, from agents who are drawn from it (Meng and Wong, 1996)."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import multivariate_normal, norm

from mfgtf.backend import Array

TURNS = 8
AGENTS_A_BIN, MOST_BINS = 40, 24


class Copula:
    """A histogram along each axis of some agents `[d, N]`, joined by a Gaussian. It has no mass past those."""

    def __init__(self, x: Array) -> None:
        bins = int(np.clip(x.shape[1] // AGENTS_A_BIN, 4, MOST_BINS))
        self.shares = (1 - np.cos(np.linspace(0, np.pi, bins + 1))) / 2
        self.edges = np.quantile(x, self.shares, 1).T
        trust = x.shape[1] / (x.shape[1] + 4 * len(x))
        self.joint = multivariate_normal(cov=trust * np.corrcoef(self._scores(x)) + (1 - trust) * np.eye(len(x)))

    def _scores(self, x: Array) -> Array:
        below = [np.interp(row, edges, self.shares) for row, edges in zip(x, self.edges, strict=True)]
        return ndtri(np.clip(below, 1e-9, 1 - 1e-9)).clip(-5, 5)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        below = ndtr(self.joint.rvs(count, rng).reshape(count, -1).T)
        return np.array([np.interp(row, self.shares, edges) for row, edges in zip(below, self.edges, strict=True)])

    def log_density(self, x: Array) -> Array:
        heights = np.pad(np.diff(self.shares) / np.diff(self.edges), [(0, 0), (1, 1)], constant_values=1e-300)
        each = [own[np.searchsorted(edges, row)] for row, edges, own in zip(x, self.edges, heights, strict=True)]
        return np.log(each).sum(0) + self.joint.logpdf((scores := self._scores(x)).T) - norm.logpdf(scores).sum(0)


def log_mass(
    log_density: Callable[[Array], Array], crowd: Array, rng: np.random.Generator, draws: int = 1
) -> tuple[float, float]:
    """Return it, and by how much the density then fits the `crowd [d, N]` better than a copula does.

    The copula is fitted to a third of the agents, and is the bridge's other end, with so many `draws` for each agent.
    """
    copula, own = Copula(crowd[:, : crowd.shape[1] // 3]), crowd[:, crowd.shape[1] // 3 :]
    both = np.hstack([own, copula.sample(draws * own.shape[1], rng)])
    ours, theirs = np.split(np.nan_to_num(log_density(both) - copula.log_density(both), nan=-1e300), [own.shape[1]])
    found = np.median(ours)
    for _ in range(TURNS):
        other = found + np.log(draws)
        found = logsumexp(theirs - np.logaddexp(theirs, other)) - logsumexp(-np.logaddexp(ours, other)) - np.log(draws)
    return float(found), float(np.median(ours) - found)
