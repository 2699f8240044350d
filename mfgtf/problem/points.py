"""A point cloud as a smooth density."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.problem import checks
from mfgtf.problem.distributions import Mixture

MIN_ROWS = 2
FITTED_ROWS = 50_000  # a larger cloud is fitted on a random subset, which pins a mixture down as well
SEARCHED_ROWS = 8_000  # of those, the rows on which its size is chosen
FOLDS = 4
KEPT_ROWS = 2_000  # of each of `shown` and `held_out`
COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
BLURS = (3e-1, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3)  # variance added to each component, as a share of the cloud's
THINNEST = 1e-2  # the least spread in any direction, as a share of the columns' own


class Points(Mixture):
    """A Gaussian mixture fitted to `rows` (`[n, d]`, or a data frame), sized by held-out likelihood.

    Attributes:
        shown: some of the fitted rows, for figures.
        held_out: rows that the fit never saw: from a cloud of 100 or more, a twentieth, within 20 to 2,000.
    """

    def __init__(self, rows: Any, weights: Any = None, columns: Sequence[str] | None = None) -> None:
        columns = getattr(rows, "columns", None) if columns is None else columns
        self.columns = None if columns is None else [str(name) for name in columns]
        table = checks.numbers("rows", rows, (2, 1))
        table = table.reshape(len(table), -1)
        checks.dimension(table.shape[1])
        if self.columns:
            checks.entries("columns", len(self.columns), table.shape[1])
        shares = checks.shares("weights", weights, len(table))
        self.digest = hashlib.sha256(table.tobytes() + shares.tobytes()).hexdigest()
        self.rows = len(table)
        table, shares = table[shares > 0], shares[shares > 0]
        if len(table) < MIN_ROWS or not np.ptp(table, axis=0).any():
            raise InputError("rows hold only one distinct point. Give more, or state a narrow gaussian instead.")

        rng = np.random.default_rng(0)
        order = rng.permutation(len(table))
        held, used = np.split(order, [np.clip(len(table) // 20, 20, KEPT_ROWS) if len(table) >= 100 else 0])
        self.held_out, self.held_out_weights = table[held], shares[held]
        used = used[: 4 * FITTED_ROWS] if np.ptp(shares) else used[:FITTED_ROWS]
        if np.ptp(shares):
            used = _resampled(used, shares[used], rng)
        self.shown = table[used[:KEPT_ROWS]]
        super().__init__(**_fit(table[used], rng))

    def as_start(self) -> "Points":
        """Return the cloud fitted for new points, if it is small enough for that to matter.

        The held-out rows join the fit. And since new rows lie further out than n fitted ones, by (n + 1)/(n − d − 2)
        in the fit's own metric, the variance grows by that much (a tenth at most), or a map would scatter them.
        """
        if not len(self.held_out) or len(self.shown) + len(self.held_out) != self.rows:
            return self
        whole = Points.__new__(Points)
        whole.columns, whole.rows, whole.digest = self.columns, self.rows, self.digest
        whole.shown = np.concatenate([self.shown, self.held_out])
        whole.held_out, whole.held_out_weights = self.held_out[:0], self.held_out_weights[:0]
        fit, center = _fit(whole.shown, np.random.default_rng(0)), whole.shown.mean(0)
        growth = min((self.rows + 1) / max(self.rows - self.dim - 2, 1), 1.1)
        means = center + np.sqrt(growth) * (fit["means"] - center)
        Mixture.__init__(whole, means, covs=growth * fit["covs"], weights=fit["weights"])
        return whole

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Points":
        """Rebuild a cloud from `describe()`, without its file."""
        cloud, fit = cls.__new__(cls), description["fit"]
        Mixture.__init__(cloud, fit.get("means") or [fit["mean"]], fit.get("cov"), fit.get("covs"), fit.get("weights"))
        cloud.columns, cloud.rows, cloud.digest = (description[key] for key in ("columns", "rows", "digest"))
        cloud.shown, cloud.held_out = (np.reshape(description[key], (-1, cloud.dim)) for key in ("shown", "held_out"))
        cloud.held_out_weights = np.array(description["held_out_weights"])
        return cloud

    def describe(self) -> dict[str, Any]:
        kept = {key: getattr(self, key).tolist() for key in ("shown", "held_out", "held_out_weights")}
        source = {"columns": self.columns, "rows": self.rows, "digest": self.digest}
        return {"type": "fitted", **source, "fit": super().describe(), **kept}


def _resampled(indices: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Repeat rows in proportion to their weights, since scikit-learn's mixtures take none."""
    count = min(max(4 * len(indices), 4000), FITTED_ROWS)
    picks = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(count) + 0.5) / count)
    return rng.permutation(indices[picks])


def _lattice(values: Array) -> float:
    """Return the spacing of a column of counts, codes or rounded readings, or 0 for a continuous one."""
    levels = np.unique(values)
    if len(levels) < 2 or len(levels) > 0.5 * len(values):
        return 0.0
    gaps = np.diff(levels)
    on_lattice = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), rtol=0, atol=1e-3)
    return float(gaps.min()) if on_lattice else 0.0


def _fit(table: Array, rng: np.random.Generator) -> dict[str, Any]:
    """Return the arguments of the mixture that best predicts rows it was not fitted on."""
    from sklearn.covariance import ledoit_wolf_shrinkage
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    # Copies of a row stay on one side of each split, or a spike on every row would predict best.
    _, first_copy, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    distinct, dim = group.max() + 1, table.shape[1]
    fold = rng.permutation(distinct)[group.ravel()] % FOLDS
    center, scale = table.mean(0), table.std(0)
    scale = np.where(np.ptp(table, axis=0) > 0, scale, scale.max())
    spacing = np.array([_lattice(values) for values in table.T])
    standard = (table - center + spacing * rng.uniform(-0.5, 0.5, table.shape)) / scale

    # Whitening makes one blur suit every direction; the floor gives constant and collinear columns a thickness.
    cov = np.atleast_2d(np.cov(standard.T, bias=True))
    if distinct < 4 * dim:  # too few rows to trust small eigenvalues
        cov += np.diag(np.diag(cov)) * dim / (4 * distinct)
    values, axes = np.linalg.eigh(cov)
    root = axes * np.sqrt(np.maximum(values, THINNEST**2))
    live = values > THINNEST**2
    white = np.linalg.solve(root, (standard - standard.mean(0)).T).T[:, live]

    def fitted(points: Array, components: int, blur: float) -> GaussianMixture:
        return GaussianMixture(components, reg_covar=blur, random_state=0, tol=3e-3).fit(points)

    def score(components: int, blur: float) -> Array:
        """Return each distinct held-out row's log-likelihood."""
        points, folds = white[:SEARCHED_ROWS], fold[:SEARCHED_ROWS]
        splits = range(FOLDS if distinct < 2_000 else 1)
        once = np.isin(np.arange(len(points)), first_copy)
        return np.concatenate(
            [fitted(points[folds != k], components, blur).score_samples(points[(folds == k) & once]) for k in splits]
        )

    means, covs, weights = np.zeros((1, dim)), np.eye(dim)[None], np.ones(1)
    with warnings.catch_warnings(), threadpool_limits(1):  # threads only wait on each other at these sizes
        warnings.simplefilter("ignore", ConvergenceWarning)
        sizes = [size for size in COMPONENTS if size == 1 or size * (white.shape[1] + 10) <= distinct]
        # Detail that few rows cannot vouch for makes a map that is rough on new points, and slow to train.
        blurs = [blur for blur in BLURS if blur >= dim * (dim + 2) / 2 / distinct] or [BLURS[0]]
        components, blur = (
            _search(score, sizes, blurs, 2 * distinct / (dim + 1) / (dim + 2)) if len(sizes) > 1 else (1, 0.0)
        )
        if components > 1:
            mixture = GaussianMixture(components, reg_covar=blur, random_state=0, n_init=3).fit(white)
            weights, means = mixture.weights_, np.zeros((components, dim))
            covs = np.tile(np.eye(dim), (components, 1, 1))
            # The blur widened the cloud; shrinking it back keeps the rows' covariance.
            means[:, live] = mixture.means_ / np.sqrt(1 + blur)
            covs[np.ix_(np.arange(components), live, live)] = mixture.covariances_ / (1 + blur)
    # A sample's narrowest directions look narrower than they are, and a map would stretch new points along them.
    # Ledoit and Wolf's rule widens them, here to twice their variance at most.
    shrinkage = ledoit_wolf_shrinkage(standard) if dim > 1 and distinct >= 4 * dim else 0.0
    covs = covs + np.diag(live * np.minimum(shrinkage * np.maximum(1 / np.maximum(values, THINNEST**2) - 1, 0), 1))
    root = scale[:, None] * root
    return {"means": center + means @ root.T, "covs": root @ covs @ root.T, "weights": weights}


def _search(
    score: Callable[[int, float], Array], sizes: list[int], blurs: list[float], affordable: float
) -> tuple[int, float]:
    """Add components until two sizes in a row gain no more than noise, sliding the blur to its best at each.

    Past `affordable` components there are more parameters than rows, which only clear clusters justify.
    """
    best, choice, misses, index = score(1, blurs[-1]), (1, 0.0), 0, min(2, len(blurs) - 1)
    for size in sizes[1:]:
        here = score(size, blurs[index])
        for step in (-1, 1):
            start = index
            while (
                0 <= index + step < len(blurs)
                and (tried := score(size, blurs[index + step])).mean() > here.mean() + 5e-3
            ):
                here, index = tried, index + step
            if index != start:
                break
        gain = here - best
        if gain.mean() > max(5e-3 if size <= affordable else 0.5, gain.std() / np.sqrt(len(gain))):
            best, choice, misses = here, (size, blurs[index]), 0
        elif (misses := misses + 1) == 2:
            break
    return choice
