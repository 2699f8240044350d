"""A Gaussian mixture for a cloud, sized by held-out likelihood."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.distributions import Mixture

FITTED_ROWS = 50_000  # a larger cloud is fitted on a random subset, which pins a mixture down as well
FITTED_NUMBERS = 1_500_000  # and so is one with many columns, to bound the time
SEARCHED_ROWS = 8_000  # of those, the rows on which its size is chosen
FOLDS = 4
COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
BLURS = (3e-1, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3)  # variance added to each component, as a share of the cloud's
THINNEST = 1e-2  # the least spread in any direction, as a share of the columns' own


def fit(cloud: Cloud, for_new_rows: bool = False) -> Mixture:
    """Return the mixture.

    New rows lie further out than n fitted ones, by (n + 1)/(n − d − 2) in the fit's own metric. With `for_new_rows`
    the variance grows by that much (a tenth at most), or a map from the fit would scatter them.
    """
    rng, most = np.random.default_rng(0), int(np.clip(FITTED_NUMBERS // cloud.dim, SEARCHED_ROWS, FITTED_ROWS))
    if cloud.even:
        rows = rng.permutation(len(cloud))[:most]
    else:  # repeated in proportion to their weights, since scikit-learn's mixtures take none
        rows = rng.permutation(cloud.stratified(min(max(4 * len(cloud), 4000), most), 0.5))
    parts, center = _mixture(cloud.points[rows].astype(float), rng), cloud.moments[0]
    growth = min((len(cloud) + 1) / max(len(cloud) - cloud.dim - 2, 1), 1.1) if for_new_rows else 1.0
    means = center + np.sqrt(growth) * (parts["means"] - center)
    return Mixture(means, covs=growth * parts["covs"], weights=parts["weights"])


def with_strays(core: Mixture, cloud: Cloud) -> Mixture:
    """Add a component for each group of the cloud's strays. A few rows give no density, and it would disclose them."""
    if not (groups := cloud.stray_groups):
        return core
    masses, blur = [cloud.weights[rows].sum() for rows in groups], core.moments()[1]
    means, spreads = zip(*(cloud.take(rows).moments for rows in groups), strict=True)
    covs = [cov + blur * (cloud.dim / len(rows)) for cov, rows in zip(spreads, groups, strict=True)]
    own = np.broadcast_to(core.covs, (len(core.means), cloud.dim, cloud.dim))
    return Mixture([*core.means, *means], covs=[*own, *covs], weights=[*core.weights * (1 - sum(masses)), *masses])


def _lattice(values: Array) -> float:
    """Return the spacing of a column of counts, codes or rounded readings, or 0 for a continuous one."""
    levels = np.unique(values)
    if len(levels) < 2 or len(levels) > 0.5 * len(values):
        return 0.0
    gaps = np.diff(levels)
    on_lattice = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), rtol=0, atol=1e-3)
    return float(gaps.min()) if on_lattice else 0.0


def _mixture(table: Array, rng: np.random.Generator) -> dict[str, Any]:
    """Return the arguments of the mixture that best predicts rows it was not fitted on."""
    from sklearn.covariance import ledoit_wolf_shrinkage
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    # Copies of a row stay on one side of each split, or a spike on every row would predict best.
    _, first_copy, group = np.unique(table[:SEARCHED_ROWS], axis=0, return_index=True, return_inverse=True)
    folds = rng.permutation(len(first_copy))[group.ravel()] % FOLDS
    once = np.isin(np.arange(len(folds)), first_copy)
    distinct, dim = len(first_copy) * len(table) // len(folds), table.shape[1]
    center, scale = table.mean(0), table.std(0)
    scale = np.where(np.ptp(table, axis=0) > 0, scale, scale.max() or 1.0)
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
        points, splits = white[:SEARCHED_ROWS], range(FOLDS if distinct < 2_000 else 1)
        return np.concatenate(
            [fitted(points[folds != k], components, blur).score_samples(points[(folds == k) & once]) for k in splits]
        )

    means, covs, weights = np.zeros((1, dim)), np.eye(dim)[None], np.ones(1)
    with warnings.catch_warnings(), threadpool_limits(1):  # threads only wait on each other at these sizes
        warnings.simplefilter("ignore", ConvergenceWarning)
        sizes = [size for size in COMPONENTS if size == 1 or size * (white.shape[1] + 10) <= len(first_copy)]
        # Detail that few rows cannot vouch for makes a map that is rough on new points, and slow to train.
        blurs = [blur for blur in BLURS if blur >= dim * (dim + 2) / 2 / distinct] or [BLURS[0]]
        components, blur = (
            _search(score, sizes, blurs, 2 * distinct / (dim + 1) / (dim + 2)) if len(sizes) > 1 else (1, 0.0)
        )
        if components > 1:
            mixture = GaussianMixture(components, reg_covar=blur, random_state=0, n_init=3 if dim <= 16 else 1).fit(
                white
            )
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
