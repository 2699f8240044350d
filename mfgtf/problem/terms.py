"""Cost terms. Each adds `weight` × E[cost] to the objective, running or at the horizon.

A term also gives its marginal cost, the variational derivative δ/δρ, which is the HJB equation's right-hand side.
"""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, column, multiply, tf, total
from mfgtf.errors import InputError, suggestion
from mfgtf.problem import probing
from mfgtf.problem.distributions import Distribution, compact
from mfgtf.problem.external import as_distribution
from mfgtf.problem.features import Features
from mfgtf.problem.functions.user import UserFunction, time_rows
from mfgtf.problem.geometry.goals import Goals
from mfgtf.units import Units


class Crowd(NamedTuple):
    """Agents at one time, in solver units."""

    position: Tensor  # [d, N]
    time: Tensor  # [1, 1]
    log_density: Tensor  # [1, N]
    weight: Tensor  # [1, N]: each agent's share of the crowd
    independent: bool = False  # whether they are drawn apart, so that their mean is not the crowd's


class Charge(NamedTuple):
    """What each agent pays, `[1, N]`. `noise` is the variance of a marginal cost that is estimated by sampling."""

    cost: Tensor
    marginal: Tensor
    noise: Tensor = 0.0

    def for_one(self) -> "Charge":
        """Return what one agent pays while the crowd stays as it is."""
        return self._replace(cost=self.marginal)


Price = Callable[[Crowd], tuple[Tensor, ...]]  # the fields of a `Charge`


@dataclass
class Sketch:
    """A term's nearest Gaussian-preserving form, ½ zᵀ(hessian)z − pull·z + entropy·log ρ, which starts training.

    `cohesion` is a Hessian that acts on the spread about the mean alone. The rows of `departures` span the
    directions in which the term differs from its sketch; `None` means any of them.
    """

    hessian: Array | float = 0.0
    pull: Array | float = 0.0
    cohesion: Array | float = 0.0
    entropy: float = 0.0
    departures: Array | None = None


class Term(ABC):
    """The door every cost comes through."""

    type: str
    weight: float | None
    feels_density = True
    quadratic = False  # whether it is, in the agents' places
    arbitrary_zero = False  # whether its user may have added any constant to it
    obstructs = False  # whether agents may have to go round it
    pairwise = False  # whether its price needs a whole crowd at one time, and not just each agent's own place
    general = False  # whether only a problem in formulas can hold it
    of: tuple[str, ...] = ()  # the populations that it feels, if not just the agent's own

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        """A term whose weight or centre names a parameter is only a `Template` for one."""
        try:
            given = dict(inspect.signature(cls.__init__).bind(None, *arguments, **keywords).arguments)
        except TypeError:
            return super().__new__(cls)
        del given["self"]
        return Template(cls, given) if Template.names_in(given) else super().__new__(cls)

    @property
    def needs_equilibrium(self) -> bool:
        """Whether a descent on one crowd's J cannot price it."""
        return bool(self.of)

    @property
    def features(self) -> Features:
        """What a solver must handle to take this term, beyond pricing it. See `problem.features`."""
        traits = {"density": self.feels_density, "pairs": self.pairwise, "equilibrium": self.needs_equilibrium}
        return frozenset(name for name, has in traits.items() if has)

    @property
    def stated(self) -> "Term":
        """The term that this one was lifted from."""
        return self

    def factor(self, rows: Tensor) -> Any:
        """Return what parameters multiply its weight by, for agents at `rows [..., d]` in the user's units."""
        return 1.0

    def during(self, span: tuple[float, float]) -> "Term":
        """Return the term, to be paid between these two times."""
        return self

    def settled(self, initial: Distribution) -> "Term":
        """Check the term against the start, and return it with its defaults filled in."""
        return self

    @abstractmethod
    def price(self, units: Units, control: bool) -> Price:
        """Return the term at weight one, as a function of agents in `units`."""

    def sketch(self, units: Units, control: bool) -> Sketch:
        """Return the term's sketch at weight one."""
        return Sketch()

    def describe(self) -> dict[str, Any]:
        """Return the term as a problem file states it."""
        return {"type": self.type, "weight": self.weight} | ({"of": list(self.of)} if self.of else {})


class Template(Term):
    """A term of some `kind` that waits for its parameters' values."""

    def __init__(self, kind: Callable[..., Term], arguments: dict[str, Any]) -> None:
        self.kind, self.arguments = kind, arguments

    @staticmethod
    def names_in(arguments: dict[str, Any]) -> list[str]:
        center = arguments.get("center")
        entries = [arguments.get("weight"), *(center if isinstance(center, list | tuple) else [center])]
        return [entry for entry in entries if isinstance(entry, str) and entry.isidentifier()]

    def at(self, values: Mapping[str, float]) -> Term:
        def filled(entry: Any) -> Any:
            if isinstance(entry, list | tuple):
                return list(map(filled, entry))
            return values[entry] if isinstance(entry, str) else entry

        for name in set(self.names_in(self.arguments)) - set(values):
            key = "weight" if self.arguments.get("weight") == name else "center"
            advice = suggestion(name, values) if values else "Give numbers, or state it among the parameters."
            raise InputError(f"{key} holds {name!r}, which is no parameter. {advice}")
        return self.kind(
            **{key: filled(own) if key in ("weight", "center") else own for key, own in self.arguments.items()}
        )

    def settled(self, initial: Distribution) -> Term:
        return self.at({})

    def price(self, units: Units, control: bool) -> Price:
        return self.at({}).price(units, control)


class Quadratic(Term):
    """w/2 ∫ (x − center)ᵀQ(x − center) ρ. `center` defaults to the origin, and the `matrix` Q to the identity.

    Q is a diagonal or a symmetric matrix. It may be singular, to charge for some directions alone.

    With a `region` in place of `center` it is w/2 times the squared distance to that region's nearest point. That is
    any shapely geometry, or its WKT or GeoJSON, in the plane of two `axes`: by default the first two.
    """

    type = "quadratic"
    quadratic = True
    feels_density = False

    def __init__(
        self, weight: float = 1.0, center: Any = None, matrix: Any = None, *, region: Any = None, axes: Any = None
    ) -> None:
        self.weight = checks.positive("weight", weight, or_zero=True)
        if region is not None and (center is not None or matrix is not None):
            raise InputError("region is given beside center or matrix. Give one or the other.")
        if region is None and axes is not None:
            raise InputError("axes goes with region. To charge for some axes of a center alone, give a matrix.")
        self.goals, self.axes = None if region is None else Goals("region", region), axes
        self.center: Any = None if center is None else checks.vector("center", center)
        self.matrix = None if matrix is None else checks.semidefinite("matrix", matrix)

    @property
    def form(self) -> Array:
        return np.eye(len(self.center)) if self.matrix is None else self.matrix

    def settled(self, initial: Distribution) -> Term:
        if self.goals:
            return NearestGoal(self.weight or 0.0, self.goals, checks.plane("axes", self.axes, initial.dim), initial)
        center = np.zeros(initial.dim) if self.center is None else self.center
        checks.entries("center", len(center), initial.dim)
        if self.matrix is not None:
            checks.entries("matrix", len(self.matrix), initial.dim)
        return Quadratic(self.weight or 0.0, center, self.matrix)

    def price(self, units: Units, control: bool) -> Price:
        metric = units.inverse.T @ self.form @ units.inverse
        if self.matrix is None:
            root = np.linalg.cholesky(metric).T
        else:
            values, axes = np.linalg.eigh(metric)
            root = np.sqrt(np.maximum(values, 0))[:, None] * axes.T

        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            offset = multiply(root, crowd.position - column(units.points(self.center), crowd.position))
            cost = total(offset * offset) / 2
            return cost, cost

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        metric = units.inverse.T @ self.form @ units.inverse
        return Sketch(metric, metric @ units.points(self.center), departures=np.zeros((0, units.dim)))

    def describe(self) -> dict[str, Any]:
        matrix = {} if self.matrix is None else {"matrix": self.matrix.tolist()}
        return super().describe() | {"center": self.center.tolist()} | matrix


class NearestGoal(Term):
    """What a `Quadratic` with a region settles to. `aim` is the goal's point nearest to the start's mean."""

    type = "quadratic"
    obstructs = True
    feels_density = False

    def __init__(self, weight: float, goals: Goals, axes: Array, initial: Distribution) -> None:
        self.weight, self.goals, self.axes, self.aim = weight, goals, axes, initial.moments()[0].copy()
        self.aim[axes] = goals.nearest(self.aim[None, axes])[1][0]

    def price(self, units: Units, control: bool) -> Price:
        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            place = multiply(units.inverse[self.axes], crowd.position)
            cost = self.goals.squared_distance(place, units.center[self.axes]) / 2
            return cost, cost

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        rows = units.inverse[self.axes]
        pull = rows.T @ (self.aim - units.center)[self.axes]
        return Sketch(rows.T @ rows, pull, departures=rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"region": self.goals.wkt, "axes": self.axes.tolist()}


class Obstacle(Term):
    """w ∫ N(x[axes]; center, cov) ρ. `axes` count from 0 and default to all."""

    type = "obstacle"
    obstructs = True
    feels_density = False

    def __init__(self, weight: float = 1.0, *, center: Any, cov: Any, axes: Any = None) -> None:
        self.weight = float(checks.numbers("weight", weight, (0,)))
        self.center = checks.vector("center", center)
        self.cov = checks.definite("cov", cov, len(self.center))
        self._all_axes = axes is None
        chosen = np.arange(len(self.center)) if axes is None else checks.vector("axes", axes)
        self.axes = chosen.astype(int)
        if (self.axes != chosen).any() or len(set(self.axes)) != len(self.center) or len(chosen) != len(self.center):
            raise InputError(f"axes must be {len(self.center)} different whole numbers, one for each entry of center.")

    def settled(self, initial: Distribution) -> Term:
        if self._all_axes and len(self.center) != initial.dim:
            raise InputError(
                f"center has {len(self.center)} entries but dim is {initial.dim}. "
                f"Give {initial.dim} entries, or name the obstacle's axes."
            )
        if self.axes.min() < 0 or self.axes.max() >= initial.dim:
            raise InputError(f"axes are {self.axes.tolist()} but dim is {initial.dim}. Use 0 to {initial.dim - 1}.")
        return self

    def price(self, units: Units, control: bool) -> Price:
        whiten = np.linalg.inv(np.linalg.cholesky(self.cov))
        matrix, shift = whiten @ units.inverse[self.axes], whiten @ (units.center[self.axes] - self.center)
        log_height = float(-np.linalg.slogdet(2 * np.pi * self.cov)[1] / 2)

        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            white = multiply(matrix, crowd.position) + column(shift, crowd.position)
            cost = tf.exp(log_height - total(white * white) / 2)
            return cost, cost

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        rows = units.inverse[self.axes]
        return Sketch(departures=rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def describe(self) -> dict[str, Any]:
        shape = {"center": self.center.tolist(), "cov": compact(self.cov), "axes": self.axes.tolist()}
        return super().describe() | shape


class Entropy(Term):
    """w ∫ ρ log ρ."""

    type = "entropy"

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.positive("weight", weight, or_zero=True)

    def price(self, units: Units, control: bool) -> Price:
        return lambda crowd: (crowd.log_density + units.log_det, crowd.log_density + (units.log_det + 1))

    def sketch(self, units: Units, control: bool) -> Sketch:
        return Sketch(entropy=1.0, departures=np.zeros((0, units.dim)))


class Match(Term):
    """A term that compares the crowd with a target."""

    def __init__(self, target: Any, weight: float | None) -> None:
        self.target = as_distribution("target", target).as_target()
        self.weight = None if weight is None else checks.positive("weight", weight, or_zero=True)
        if self.target.bounded:
            raise InputError(
                "target has bounded support, so an agent outside it would feel no pull or an infinite cost. "
                "Give a smooth fit instead: mfgtf.Points(target.sample(20000))."
            )

    def settled(self, initial: Distribution) -> Term:
        if self.target.dim != initial.dim:
            raise InputError(f"target has {self.target.dim} dimensions but dim is {initial.dim}. Make them equal.")
        return self

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"target": self.target.describe()}

    def _pull(self, units: Units, strength: float) -> Sketch:
        mean, cov = self.target.in_units(units).moments()
        hessian = strength * np.linalg.inv(cov)
        return Sketch(hessian, hessian @ mean, entropy=strength)


class KL(Match):
    """w ∫ ρ log(ρ / target). As a terminal term with no weight it means "arrive": the problem picks one."""

    type = "kl"
    arrive = False  # whether the problem picked the weight

    def __init__(self, target: Any, weight: float | None = None) -> None:
        super().__init__(target, weight)

    def price(self, units: Units, control: bool) -> Price:
        target = self.target.in_units(units)

        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            cost = crowd.log_density - target.log_density(crowd.position)
            return cost, cost + 1

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        sketch = self._pull(units, 1.0)
        sketch.departures = self.target.in_units(units).departures()
        return sketch

    def describe(self) -> dict[str, Any]:
        description = super().describe()
        return description | {"arrive": True} if self.arrive and "digest" in description["target"] else description


class LeastSquares(Match):
    """w/2 ∫ (ρ − target)²."""

    type = "least_squares"

    def __init__(self, target: Any, weight: float = 1.0) -> None:
        super().__init__(target, checks.positive("weight", weight, or_zero=True))

    def price(self, units: Units, control: bool) -> Price:
        target, target_alone = self.target.in_units(units), self.target.mean_density() / 2

        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            here = tf.exp(crowd.log_density + units.log_det)
            wanted = tf.exp(target.log_density(crowd.position) + units.log_det)
            return here / 2 - wanted + target_alone, here - wanted

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        # Far from the target this term has no slope, so training has to start within reach of it.
        return self._pull(units, self.target.mean_density() / 2)


class Congestion(Term):
    """Each agent pays w ρ^power: w/(power + 1) ∫ ρ^(power + 1) in a game, w ∫ ρ^(power + 1) under control.

    Among several populations, ρ is the sum of those named by `of`, each times its mass.
    """

    type = "congestion"

    def __init__(self, weight: float = 1.0, power: float = 1.0, of: Any = None) -> None:
        self.of = checks.names("of", of)
        self.weight = (
            float(checks.numbers("weight", weight, (0,))) if of else checks.positive("weight", weight, or_zero=True)
        )
        self.power = checks.positive("power", power)

    def price(self, units: Units, control: bool) -> Price:
        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            paid = tf.exp(self.power * (crowd.log_density + units.log_det))
            return (paid, (self.power + 1) * paid) if control else (paid / (self.power + 1), paid)

        return price

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"power": self.power}


class Cost(Term):
    """w ∫ c(x, t, log ρ) ρ, for a TensorFlow function `c(x [N, d], t [N], log_density [N]) -> [N]`.

    It adds the same to the objective in a game and under control. Its marginal cost is c + ∂c/∂(log ρ).
    """

    type = "python"
    obstructs = arbitrary_zero = True
    span = (0.0, 1.0)  # the times at which it is paid
    _crowd: tuple[Array, Array]  # the start's mean and spreads

    def __init__(self, function: Callable[..., Any], weight: float = 1.0) -> None:
        if not callable(function):
            raise InputError("function must be callable: cost(x, t, log_density).")
        self.weight = float(checks.numbers("weight", weight, (0,)))
        self.function: Any = function

    def during(self, span: tuple[float, float]) -> Term:
        timed = copy.copy(self)
        timed.span = span
        return timed

    def settled(self, initial: Distribution) -> Term:
        points = initial.sample(16, np.random.default_rng(0))
        levels, ready = initial.log_density_at(points), copy.copy(self)
        examples, marks = ([points, np.linspace(*span, 16), levels] for span in (self.span, Cost.span))
        ready.function = UserFunction("function", self.function, examples, vector=False, marks=marks)
        vars(ready).pop("_dependence", None)
        mean, cov = initial.moments()
        ready.feels_density = ready.function.reads(2)
        ready._crowd = mean, np.sqrt(np.diag(cov))
        return ready

    def sketch(self, units: Units, control: bool) -> Sketch:
        if self._dependence is None:
            return Sketch()
        rows = self._dependence.directions @ units.inverse
        return Sketch(entropy=self._dependence.entropy, departures=rows / np.abs(units.inverse).max())

    @cached_property
    def _dependence(self) -> probing.Dependence | None:
        """In a plane there is nothing to gain by knowing it."""
        worth_it = len(self._crowd[0]) > 2 and self.function.portable and (self.weight or 0) > 0
        return probing.dependence(self.function, *self._crowd, self.span) if worth_it else None

    def price(self, units: Units, control: bool) -> Price:
        def price(crowd: Crowd) -> tuple[Tensor, Tensor]:
            points = self.function.user_rows(crowd.position, units)
            log_density = tf.cast(crowd.log_density[0], points.dtype) + units.log_det
            with tf.GradientTape() as tape:
                tape.watch(log_density)
                cost = self.function(points, time_rows(crowd.time, points, units), log_density)
            marginal = cost + tape.gradient(cost, log_density, unconnected_gradients="zero")
            return tf.cast(cost[None], crowd.position.dtype), tf.cast(marginal[None], crowd.position.dtype)

        return price

    def describe(self) -> dict[str, Any]:
        return super().describe() | self.function.describe()
