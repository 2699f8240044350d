import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import mfgtf
from mfgtf.problem.external import as_distribution
from mfgtf.units import Units
from tests import problems, truth

tfd = tfp.distributions


def log_density(distribution, rows):
    return distribution.log_density(tf.constant(np.asarray(rows, float).T)).numpy()[0]


@given(dim=st.integers(1, 6), count=st.integers(1, 4), shared=st.booleans(), seed=st.integers(0, 99))
@example(dim=70, count=4, shared=True, seed=0)
def test_a_mixture_has_scipys_density_in_any_units(dim, count, shared, seed):
    rng = np.random.default_rng(seed)
    means, weights = rng.normal(size=(count, dim)), rng.dirichlet(np.ones(count))
    covs = [truth.random_cov(dim, 10, rng) for _ in range(1 if shared else count)] * (count if shared else 1)
    mixture = mfgtf.Mixture(means, covs=covs, weights=weights)
    x = mixture.sample(5, rng)
    wanted = logsumexp(
        [multivariate_normal(*part).logpdf(x) for part in zip(means, covs, strict=True)], 0, weights[:, None]
    )
    np.testing.assert_allclose(log_density(mixture, x), wanted, rtol=1e-9, atol=1e-9)
    basis = truth.random_cov(dim, 4, rng) * 3
    units = Units(rng.normal(size=dim), basis, np.linalg.inv(basis))
    np.testing.assert_allclose(log_density(mixture.in_units(units), units.points(x)) + units.log_det, wanted, atol=1e-8)


@pytest.mark.parametrize("scheme", ["random", "sobol", "matched"])
def test_samples_have_the_mixtures_moments(scheme):
    rng = np.random.default_rng(0)
    mixture = mfgtf.Mixture(rng.normal(size=(2, 6)), covs=[truth.random_cov(6, 5, rng), 0.2], weights=[1, 3])
    x = mixture.sample(50_000, rng, scheme)
    np.testing.assert_allclose(x.mean(0), mixture.moments()[0], atol=0.03)
    np.testing.assert_allclose(np.cov(x.T), mixture.moments()[1], atol=0.05)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tfd.Normal(1.0, 2.0),
        lambda: tfd.StudentT(9.0, 1.0, 2.0),
        lambda: tfd.Uniform(1.0, 2.0),
        lambda: tfd.MultivariateNormalTriL([1.0, 2.0], [[1.0, 0.0], [0.5, 2.0]]),
        lambda: tfd.MixtureSameFamily(
            tfd.Categorical(probs=[0.3, 0.7]), tfd.MultivariateNormalDiag([[0.0, 1], [2, 3]], [1.0, 2])
        ),
        lambda: tfd.Independent(tfd.Laplace(np.zeros(3), 1.0), 1),
        lambda: tfd.Mixture(tfd.Categorical(probs=[0.3, 0.7]), [tfd.Normal(-1.0, 0.5), tfd.Normal(2.0, 1.0)]),
        lambda: tfd.Mixture(tfd.Categorical(probs=[0.3, 0.7]), [tfd.Normal(-1.0, 0.5), tfd.StudentT(5.0, 2.0, 1.0)]),
        lambda: tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), tfd.Laplace([-1.0, 2.0], 0.5)),
        lambda: tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), tfd.Gamma([3.0, 9.0], 2.0)),
        lambda: tfd.Sample(tfd.MixtureSameFamily(tfd.Categorical(probs=[0.5, 0.5]), tfd.Normal([-1.0, 2.0], 0.5)), 2),
        lambda: tfd.Blockwise([tfd.Normal(0.0, 1.0), tfd.Gamma(3.0, 1.0)]),
        lambda: tfd.Blockwise(tfd.JointDistributionSequential([tfd.Normal(0.0, 1.0), lambda a: tfd.Normal(a, 1.0)])),
    ],
)
def test_a_tfp_distribution_keeps_its_density(build):
    source = build()
    ours = as_distribution("initial", source)
    x = ours.sample(6, np.random.default_rng(0))
    wanted = source.log_prob(tf.constant(x if source.event_shape.rank else x[:, 0], source.dtype))
    np.testing.assert_allclose(log_density(ours, x), wanted, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mfgtf.KL(tfd.Exponential(1.0)), "bounded support.*mfgtf.Points"),
        (lambda: mfgtf.KL(tfd.Poisson(3.0)), "discrete|support"),
        (lambda: mfgtf.KL(tfd.Normal([0.0, 1.0], 1.0)), "tfd.Independent"),
        (lambda: mfgtf.KL(tfd.JointDistributionSequential([tfd.Normal(0.0, 1.0)] * 2)), "tfd.Blockwise"),
        (lambda: mfgtf.KL(tfd.Dirichlet([2.0, 3.0, 4.0])), "simplex"),
        (lambda: mfgtf.KL(tfd.VonMisesFisher([0.0, 0.6, 0.8], 3.0)), "sphere"),
        (lambda: mfgtf.Points(np.r_[np.zeros(49_970), np.arange(1, 31)]), "nearly all one point"),
        (lambda: mfgtf.KL(np.zeros((5, 2))), r"mfgtf.Points\(rows\)"),
        (lambda: mfgtf.Points([[1, 2], [3, np.nan]]), r"rows\[1\]\[1\] is not finite"),
        (lambda: mfgtf.Points(np.ones((9, 2))), "one distinct point"),
    ],
)
def test_an_unusable_distribution_is_refused_with_the_remedy(build, message):
    with pytest.raises(mfgtf.InputError, match=message):
        build()


def test_a_cloud_is_sized_by_rows_it_has_not_seen_however_often_they_repeat():
    rows = problems.cloud_rows(300, 0, 1)
    cloud = mfgtf.Points(rows)
    fresh = tf.constant(problems.cloud_rows(4000, 1, 1).T)
    true = np.mean(mfgtf.Mixture([[3, -1], [3, 1]], [0.25, 0.09]).log_density(fresh))
    for fit in (cloud, mfgtf.Points(np.repeat(rows, 5, 0))):  # one Gaussian falls short by 0.55
        assert len(fit.means) <= 3 and np.mean(fit.log_density(fresh)) > true - 0.15
    assert len(cloud.held_out) == 20 and not set(map(tuple, cloud.held_out)) & set(map(tuple, cloud.shown))


def test_awkward_clouds_get_a_smooth_density():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 300))
    counts = rng.poisson(3, (400, 2))
    for rows in (np.c_[a, b, a + b], np.c_[a, np.full(300, 7.0)], rng.normal(size=(3, 8)), counts, 1e6 + 1e-3 * a):
        cloud = mfgtf.Points(rows)
        rows = rows.reshape(len(rows), -1)
        assert (np.abs(cloud.moments()[0] - rows.mean(0)) <= 0.1 * rows.std(0).max()).all()
        assert np.linalg.eigvalsh(cloud.covs).min() > 1e-5 * rows.var(0).max()
    between, on = (log_density(mfgtf.Points(counts), [point])[0] for point in ([2.5, 2.5], [2, 2]))
    assert abs(between - on) < 0.5  # no spikes on the lattice


def test_weights_count_like_repeated_rows():
    rows = problems.cloud_rows(600, 0, 1)
    assert mfgtf.Points(rows, np.where(rows[:, 1] > 0, 3, 1)).moments()[0][1] == pytest.approx(0.5, abs=0.08)
