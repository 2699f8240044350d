"""TensorFlow Probability distributions as starts and targets."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, tf
from mfgtf.errors import InputError
from mfgtf.problem.distributions import Distribution, Gaussian, Mixture
from mfgtf.problem.functions.graph import Graph
from mfgtf.problem.functions.user import UserFunction
from mfgtf.units import Units

OUTSIDE = -1e30  # the log-density off the support: finite, since JSON has no infinity

SAMPLES = "Give mfgtf.Points(rows) of its samples instead."


class External(Distribution):
    """A distribution known by two functions: `log_prob([N, d])` and `sampler(count, seed[2])`."""

    def __init__(self, log_prob: Callable[..., Any], sampler: Callable[..., Any], name: str, bounded: bool) -> None:
        self.sampler = sampler if isinstance(sampler, Graph) else Graph.trace(sampler, _sampler_specs(), orders=0)
        self.name, self.bounded = name, bounded
        self._compiled: list[Any] = []  # the sampler, shared by copies in other units
        self.units: Units | None = None
        examples = self.sample(16, np.random.default_rng(0))
        self.dim = examples.shape[1]
        checks.dimension(self.dim)
        self.log_prob = UserFunction(f"{name}.log_prob", log_prob, [examples], vector=False).require_portable()

    def log_density(self, points: Tensor) -> Tensor:
        if self.units is None:
            return self.log_prob(tf.transpose(points))[None]
        return tf.cast(self.log_prob(self.log_prob.user_rows(points, self.units)), points.dtype)[None] - (
            self.units.log_det
        )

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        if not self._compiled:
            self._compiled.append(tf.function(self.sampler, autograph=False).get_concrete_function(*_sampler_specs()))
        with tf.init_scope():  # a game may first ask for its probes while it is traced
            seed = tf.constant(rng.integers(2**31, size=2), tf.int32)
            points = np.asarray(self._compiled[0](tf.constant(count, tf.int32), seed)[0], np.float64)
        return points if self.units is None else self.units.points(points)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        points = self.sample(max(16384, 8 * self.dim), np.random.default_rng(0))
        return points.mean(0), np.atleast_2d(np.cov(points.T))

    def moments(self) -> tuple[Array, Array]:
        return self._moments

    def in_units(self, units: Units) -> "External":
        moved = copy.copy(self)
        moved.units = units
        vars(moved).pop("_moments", None)
        return moved

    def describe(self) -> dict[str, Any]:
        return {"type": "python", "name": self.name, "bounded": self.bounded, **self.log_prob.describe()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": []}


def _sampler_specs() -> list[Any]:
    return [tf.TensorSpec([], tf.int32), tf.TensorSpec([2], tf.int32)]


def as_distribution(name: str, value: Any, may_be_pinned: bool = False) -> Distribution:
    """Return one of our distributions as it is, and a TFP distribution in our terms."""
    if isinstance(value, Distribution):
        if value.pinned and not may_be_pinned:
            raise InputError(
                f"{name} has a variance of 0, and so no density. Give positive variances. Only a model in formulas may "
                "start at a point."
            )
        return value
    if not all(hasattr(value, method) for method in ("log_prob", "sample", "event_shape")):
        raise InputError(
            f"{name} is a {type(value).__name__}, not a distribution. "
            "Give mfgtf.Gaussian, mfgtf.Mixture, mfgtf.Points(rows) or a TFP distribution."
        )
    if tf.nest.is_nested(value.event_shape):
        raise InputError(f"{name} has events of several parts. Join them into one vector with tfd.Blockwise({name}).")
    if value.batch_shape.rank != 0 or value.event_shape.rank > 1:
        raise InputError(
            f"{name} has batch shape {value.batch_shape} and event shape {value.event_shape}. "
            "Give one distribution over vectors, such as tfd.Independent(distribution, 1)."
        )
    try:
        return _as_mixture(value) or _wrap(name, value)
    except InputError:
        raise
    except Exception as error:  # TFP has no one error for a method that a distribution lacks
        reason = (str(error).strip().splitlines() or [type(error).__name__])[-1][:200]
        raise InputError(f"{name} cannot be sampled and evaluated ({reason}). {SAMPLES}") from None


def _as_mixture(source: Any) -> Mixture | None:
    """Recognise Gaussians and their mixtures, which then get quasi-random agents and float64 centring."""
    if type(source).__name__ == "Mixture":
        parts = [_as_mixture(part) for part in source.components]
        if not all(part and len(part.means) == 1 for part in parts):
            return None
        means, covs = zip(*(part.moments() for part in parts if part), strict=True)
        return Mixture(means, covs=covs, weights=source.cat.probs_parameter())
    mixed = type(source).__name__ == "MixtureSameFamily"
    part = source.components_distribution if mixed else source
    kind = type(part.distribution if type(part).__name__ == "Independent" else part).__name__
    if kind != "Normal" and not (kind.startswith("MultivariateNormal") and "Precision" not in kind):
        return None
    spread = np.asarray(part.variance() if kind == "Normal" else part.covariance(), np.float64)
    if mixed:
        return Mixture(part.mean(), covs=spread, weights=source.mixture_distribution.probs_parameter())
    return Gaussian(part.mean(), spread)


def _wrap(name: str, source: Any) -> External:
    scalar = source.event_shape.rank == 0

    def sampler(count: Tensor, seed: Tensor) -> Tensor:
        points = source.sample(count, seed=seed)
        return points[:, None] if scalar else points

    def log_prob(points: Tensor) -> Tensor:
        points = tf.cast(points[:, 0] if scalar else points, source.dtype)
        value = source.log_prob(points)
        inside = tf.math.is_finite(value)
        if bounded and support:  # off their support many TFP densities return a finite, meaningless number
            free = tf.math.is_finite(support.inverse(points))
            inside &= free if scalar else tf.reduce_all(free, 1)
        return tf.where(inside, value, tf.constant(OUTSIDE, value.dtype))

    examples = np.asarray(sampler(max(256, 4 * source.event_shape.num_elements()), tf.constant([0, 0])), np.float64)
    _require_density(name, examples)
    support, reach = _support(source), 12 * np.diag(examples.std(0))
    far = examples.mean(0) + np.concatenate([reach, -reach])
    far_points, near_points = (tf.constant(rows[:, 0] if scalar else rows, source.dtype) for rows in (far, examples))
    try:
        bounded = not np.isfinite(support.inverse(far_points) if support else source.log_prob(far_points)).all()
    except tf.errors.InvalidArgumentError:  # validate_args=True
        raise InputError(f"{name} rejects points off its support. Build it with validate_args=False.") from None
    if not support and np.any(source.log_prob(far_points) > np.median(source.log_prob(near_points))):
        raise InputError(f"{name} states no support, and has a density where it has no samples. {SAMPLES}")
    return External(log_prob, sampler, type(source).__name__, bounded)


def _require_density(name: str, examples: Array) -> None:
    """Refuse a distribution whose samples show that it has no density in the space of its coordinates."""
    if any(len(np.unique(values)) < len(values) / 2 for values in examples.T):
        raise InputError(f"{name} is discrete, so it has no density. {SAMPLES}")
    lengths = np.linalg.norm(examples, axis=1)
    on_plane = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(examples.T))).min() < 1e-9
    if on_plane or (np.ptp(lengths) < 1e-5 and abs(lengths[0] - 1) < 1e-5):
        raise InputError(
            f"{name} lies on {'a simplex or a plane' if on_plane else 'a sphere'}, so it has no density in "
            f"{examples.shape[1]} dimensions. Give mfgtf.Points(rows) of its samples, without one coordinate."
        )


def _support(source: Any) -> Any:
    """Return the bijector onto a distribution's support, or `None`: mixtures and some others state none."""
    try:
        support = source.experimental_default_event_space_bijector()
        return support if support and not tf.nest.is_nested(support.inverse(source.sample(2, seed=(0, 0)))) else None
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        return None
