"""A mean field game or control problem, as data."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, constant, tf
from mfgtf.errors import InputError, suggestion, within
from mfgtf.problem import probing
from mfgtf.problem.distributions import compact
from mfgtf.problem.domain import Confined, Domain
from mfgtf.problem.external import as_distribution
from mfgtf.problem.features import (
    EVACUATION_KEYS,
    FLOOR,
    FORMULA_KEYS,
    FREE_VELOCITY,
    PARAMETERS,
    PLAIN,
    RIVALS,
    SNAPSHOTS,
    Features,
    attributes,
)
from mfgtf.problem.functions.user import UserFunction
from mfgtf.problem.geometry.goals import Goals
from mfgtf.problem.points import Points
from mfgtf.problem.selection import ByParameters, Selector
from mfgtf.problem.steering import Steering, checked_power
from mfgtf.problem.terms import KL, Cost, Match, NearestGoal, Obstacle, Quadratic, Term

KINDS = ("game", "control")
RELAXABLE = FREE_VELOCITY | FLOOR | RIVALS | PARAMETERS | SNAPSHOTS
ARRIVAL_MISS = 0.03  # "arrive" stops short of the target by about this share of the target's spread


class Problem:
    """Minimise J = ∫∫ ½ (v − f)ᵀΛ(v − f) ρ dx dt + ∫ running dt + terminal over crowds that start at `initial`.

    Args:
        initial: ρ₀: one of this package's distributions, or a TFP distribution.
        running, terminal: cost terms. A bare function `c(x, t, log_density)` stands for `Cost(c)`.
        transport_weight: Λ: a number, a diagonal or a matrix. With `control` it is R, over the controls.
        horizon: T.
        kind: `"game"` or `"control"`.
        diffusion: ν, for agents that follow dX = v dt + √(2ν) dW.
        drift: f: a TensorFlow function `f(x [N, d], t [N]) -> [N, d]`, or a matrix A for f = A x.
        control: B: a matrix `[d, m]`, or a function `B(x, t) -> [N, d, m]`. Agents follow f + B u, and pay for u.
        transport_power: p, for the price Λ|u|ᵖ/p.
        max_speed: a bound on |u|, or a list of one for each control.
        hamiltonian: any other `H(x [N, d], p [N, d], t [N]) -> [N]` that is convex in p. Agents follow f − ∂H/∂p.
        proposal: a distribution to draw training agents from, weighted by ρ₀ over its density.
        columns: names of the coordinates. Point clouds bring their own.
        domain: a floor plan that agents stay inside: a shapely polygon, or its WKT or GeoJSON. What lies outside it of
            `initial` is left out.
        domain_axes: the two axes of that plan, by default the first two.
        parameters: a range `(low, high)` for each of some names. The problem is then a `Family`.
        formulas: `controls`, `noise`, `common_noise`, `aggregates`, `prices`, `define`, `series`, `bounds`,
            `periodic`, `discount`, `states`, `jump`, `draws`, `exit` and `entry`, with a `drift` for each axis and
            `Formula` terms: see `docs/models.md`. With `people`, `exits` and `jam_density` it is an `Evacuation`.
    """

    growth: float | str | None = None  # only snapshots have any
    clouds: Sequence[Points] = ()  # likewise
    state_matrix: Array | None = None
    selectors: tuple[Selector, ...] = ()  # if its answer is really several
    ranges: ByParameters | None = None  # of its parameters
    general = False  # whether it is stated in formulas
    precedence = 0  # among the kinds that claim the same keys

    def __new__(cls, *given: Any, **options: Any) -> "Problem":
        """Return the kind of problem that these keys state. The package imports each kind before this can run."""
        lists = [*given[1:], options.get("running"), options.get("terminal")]
        terms = [term for own in lists for term in (own if isinstance(own, list | tuple) else [own])]
        kinds = [kind for kind in cls.__subclasses__() if cls is Problem and kind.claims(terms, options)]
        return super().__new__(max(kinds, key=lambda kind: kind.precedence, default=cls))

    @staticmethod
    def claims(terms: list[Any], options: Mapping[str, Any]) -> bool:
        return False

    def __init__(
        self,
        initial: Any,
        running: Sequence[Any] = (),
        terminal: Sequence[Any] = (),
        *,
        transport_weight: Any = 1.0,
        horizon: float = 1.0,
        kind: str = "game",
        diffusion: float = 0.0,
        drift: Any = None,
        control: Any = None,
        transport_power: float = 2.0,
        max_speed: Any = None,
        hamiltonian: Callable[..., Any] | None = None,
        proposal: Any = None,
        columns: Sequence[str] | None = None,
        domain: Any = None,
        domain_axes: Sequence[int] | None = None,
        parameters: Any = None,
        **formulas: Any,
    ) -> None:
        for key in formulas.keys() - {*FORMULA_KEYS, *EVACUATION_KEYS}:
            raise TypeError(f"Problem() got an unexpected keyword argument {key!r}")
        self.initial = as_distribution(
            "initial", initial.whole if isinstance(initial, Confined) else initial, self.general
        )
        if isinstance(self.initial, Points):
            if columns is not None and set(map(str, columns)) == set(self.initial.columns or ()):
                self.initial = self.initial.in_order("initial", [str(name) for name in columns])
            self.initial = self.initial.as_start()
        self.dim = self.initial.dim
        self.horizon = checks.positive("horizon", horizon)
        if kind not in KINDS:
            raise InputError(f"kind is {kind!r}. {suggestion(str(kind), KINDS)}")
        self.kind = kind
        self.diffusion = checks.positive("diffusion", diffusion, or_zero=True)
        self.proposal = None if proposal is None else as_distribution("proposal", proposal)
        if self.proposal and (self.proposal.dim != self.dim or (self.proposal.bounded and not self.initial.bounded)):
            raise InputError(f"proposal must have {self.dim} dimensions and cover all of initial. Give a wider one.")
        self.drift = None if drift is None else self._checked_drift(drift)
        self.steering, power = None, checked_power(transport_power)
        if power != 2 or any(given is not None for given in (control, max_speed, hamiltonian)):
            self.steering = Steering(control, power, max_speed, hamiltonian, transport_weight, *self._examples())
            free = self.steering.free_weight
            transport_weight = np.diag(self.steering.weight).mean() if free is None else free
        # Over the coordinates. Where the velocity is not free, it is only a scale.
        self.transport_weight: Array = checks.definite("transport_weight", transport_weight, self.dim)
        named = self.initial.columns if isinstance(self.initial, Points) else None
        self.columns = [str(name) for name in named or ()] if columns is None else [str(name) for name in columns]
        if self.columns:
            checks.entries("columns", len(self.columns), self.dim)
        if isinstance(self.proposal, Points) and self.columns:
            self.proposal = self.proposal.in_order("proposal", self.columns)
        self.running = self._checked_terms("running", running)
        self.terminal = self._checked_terms("terminal", terminal)
        if not (self.running or self.terminal):
            raise InputError("The problem has no running or terminal term, so nobody would steer. Add one.")
        self.domain = None if domain is None else self._checked_domain(domain, domain_axes)
        if self.domain:
            self.initial = Confined(self.initial, self.domain)
            self.domain.require_reachable(self.initial, self.terminal)

    @property
    def names(self) -> list[str]:
        """The coordinates' names: `columns`, or x1, x2 and so on."""
        return self.columns or [f"x{axis + 1}" for axis in range(self.dim)]

    @property
    def control(self) -> Any:
        """The control matrix or its function, if there is one."""
        return self.steering.control if self.steering else None

    @property
    def span(self) -> tuple[float, float]:
        """The first time and the last."""
        return 0.0, self.horizon

    @property
    def features(self) -> Features:
        """See `problem.features`."""
        own = attributes(self, PLAIN | {"steering", "selectors", "readings", "lifted", "family"})
        return own.union(*(part.features for part in (*self.terms, self.steering) if part))

    @property
    def arrival(self) -> bool:
        """Whether the whole problem is to arrive at a cloud with the least effort."""
        if self.running or self.steering or self.features != {"density"} or len(self.terminal) != 1:
            return False
        (term,) = self.terminal
        return isinstance(term, KL) and term.arrive and isinstance(term.target, Points)

    @property
    def relaxed(self) -> "Problem | None":
        """This problem with a free velocity at a quadratic price, if its agents have that but for a limit.

        It has no drift that is zero wherever it is probed. So the wording of a motion does not decide how it is solved.
        """
        if self.features - RELAXABLE or (self.steering and self.steering.free_weight is None):
            return None
        still = self.drift and self._drift_vanishes
        return (
            self.changed(steering=None, **{"drift": None, "state_matrix": None} if still else {})
            if self.steering or still
            else self
        )

    @property
    def members(self) -> dict[str, "Problem"]:
        """Each population's problem, by its name."""
        return {"": self}

    @property
    def masses_by_name(self) -> dict[str, float]:
        return {"": 1.0}

    @property
    def lifted(self) -> "Problem":
        """The problem that is trained on. That of a family has an axis for each parameter."""
        return self

    @property
    def stated(self) -> "Problem":
        """The problem that this one was lifted from."""
        return self

    def starts(self, count: int, rng: np.random.Generator, *selected: Any) -> Array:
        """Return agents at the first time, who go with these rows of the `selectors`."""
        return self.initial.sample(count, rng)

    def unread(self) -> set[str]:
        """Return the parameters that nothing depends on."""
        return set()

    def changed(self, **attributes: Any) -> "Problem":
        """Return a copy with other attributes, which are not checked."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    @property
    def task(self) -> str:
        """What kind of answer is wanted: the optimum of a `game`, an `equilibrium`, or a map between `clouds`."""
        if any(term.needs_equilibrium for term in self.terms):
            return "equilibrium"
        return "clouds" if self.arrival else "game"

    @property
    def limited(self) -> bool:
        return self.steering is not None and self.steering.limit is not None

    @property
    def smooth_noise(self) -> bool:
        """Whether any noise is as the Gaussian descent and the grid need it: alike in every direction, with no edge."""
        return not self.diffusion or (isinstance(compact(self.transport_weight), float) and not self.initial.bounded)

    @property
    def obstructed(self) -> bool:
        """Whether there may be anything to go round."""
        return any(term.obstructs for term in self.terms)

    @property
    def may_hide_a_better_way(self) -> bool:
        """A descent does see both ways round one bump, but not a door in a long wall."""
        return (
            any(isinstance(t, Cost | NearestGoal) for t in self.terms)
            or sum(isinstance(t, Obstacle) for t in self.terms) > 1
        )

    @property
    def terms(self) -> list[Term]:
        return [*self.running, *self.terminal]

    @property
    def feels_crowd(self) -> bool:
        """Whether what an agent pays depends on the others at all."""
        return any(term.feels_density or term.pairwise for term in self.terms)

    @property
    def feels_density(self) -> bool:
        """Whether any cost depends on the crowd's density where an agent is."""
        return any(term.feels_density for term in self.terms)

    @property
    def target(self) -> Any:
        """The distribution that the first terminal `kl` or `least_squares` term aims at, if any."""
        return next((term.target for term in self.terminal if isinstance(term, Match)), None)

    @property
    def aim(self) -> NearestGoal | None:
        """The places to reach in a plane: a terminal cost's region, or on a floor plan its centre."""
        import shapely

        for term in self.terminal:
            if isinstance(term, NearestGoal):
                return term
            if isinstance(term, Quadratic) and self.domain:
                center = Goals("center", shapely.Point(term.center[self.domain.axes]))
                return NearestGoal(term.weight or 0.0, center, self.domain.axes, self.initial)
        return None

    @property
    def functions(self) -> dict[str, UserFunction]:
        """The user's functions that move the agents, by their keys in a description."""
        drift = {"drift": self.drift} if self.drift and self.state_matrix is None else {}
        return drift | (self.steering.functions if self.steering else {})

    def describe(self) -> dict[str, Any]:
        """Return the problem in full, with the keys of a problem file."""
        self.initial.moments()  # so that a cloud's mixture is fitted, and kept
        steering = self.steering
        transport = {"weight": compact(self.steering.weight if self.steering else self.transport_weight)}
        matrices = {"state": self.state_matrix, "control": self.control}
        if steering:
            transport |= {"power": steering.power} | ({"max_speed": steering.max_speed} if steering.max_speed else {})
        extras = {
            "diffusion": self.diffusion,
            "dynamics": {key: value.tolist() for key, value in matrices.items() if isinstance(value, np.ndarray)},
            **{key: function.describe() for key, function in self.functions.items()},
            "proposal": self.proposal and self.proposal.describe(),
            "columns": self.columns,
            "domain": self.domain and self.domain.describe(),
        }
        return {
            "dim": self.dim,
            "horizon": self.horizon,
            "kind": self.kind,
            "initial": self.initial.describe(),
            "transport": transport,
            "running": [term.describe() for term in self.running],
            "terminal": [term.describe() for term in self.terminal],
            **{key: value for key, value in extras.items() if value},
        }

    @cached_property
    def _drift_vanishes(self) -> bool:
        assert self.drift
        mean, cov = self.initial.moments()
        points = probing.probes(mean, np.sqrt(np.diag(cov)), probing.PROBES, rng := np.random.default_rng(0))
        return not np.any(self.drift(tf.constant(points), tf.constant(self.horizon * rng.random(len(points)))))

    def _checked_domain(self, domain: Any, axes: Any) -> Domain:
        if not self.relaxed:
            raise InputError(
                "A domain needs a free velocity at a quadratic price, which max_speed may limit. With other dynamics, "
                "state the walls as a running cost."
            )
        if isinstance(domain, Domain):
            domain, axes = domain.region, domain.axes if axes is None else axes
        return Domain(domain, axes, self.dim)

    def _examples(self) -> list[Array]:
        return [self.initial.sample(16, np.random.default_rng(0)), np.linspace(0, self.horizon, 16)]

    def _checked_drift(self, drift: Any) -> UserFunction:
        if callable(drift):
            return UserFunction("drift", drift, self._examples(), vector=True).require_portable()
        matrix = self.state_matrix = checks.numbers("drift", drift, (2,))
        if matrix.shape != (self.dim, self.dim):
            raise InputError(
                f"drift is {len(matrix)} × {matrix.shape[1]}. Give {self.dim} × {self.dim}, or a function f(x, t)."
            )
        return UserFunction("drift", lambda x, t: x @ constant(matrix.T, x), self._examples(), vector=True)

    def _checked_terms(self, role: str, terms: Any) -> list[Term]:
        checked = []
        for index, term in enumerate(terms if isinstance(terms, list | tuple) else [terms]):
            if isinstance(term, type) or not (isinstance(term, Term) or callable(term)):
                raise InputError(f"{role}[{index}] is not a cost. Give a term such as mfgtf.KL(target), or a function.")
            with within(f"{role}[{index}]."):
                term = term if isinstance(term, Term) else Cost(term)
                if isinstance(term, Match) and isinstance(term.target, Points) and self.columns:
                    ordered, term = term.target.in_order("target", self.columns), copy.copy(term)
                    term.target = ordered
                term = term.during((self.horizon * (role == "terminal"), self.horizon)).settled(self.initial)
                if isinstance(term, KL) and term.weight is None:
                    if role == "running":
                        raise InputError("weight is missing. Only a terminal kl may go without one.")
                    term = KL(term.target, self._arrival_weight(term))
                    term.arrive = True
            checked.append(term)
        return checked

    def _arrival_weight(self, term: KL) -> float:
        """Return the weight at which Gaussians with these moments end about `ARRIVAL_MISS` spreads apart.

        Agents stop short by their displacement times the target's covariance over the weight, so its widest
        direction decides.
        """
        root = np.linalg.cholesky(self.transport_weight)
        (start, start_cov), (end, end_cov) = self.initial.plain_moments(), term.target.plain_moments()
        start_variances, variances = (np.linalg.eigvalsh(root.T @ cov @ root) for cov in (start_cov, end_cov))
        spread = np.sqrt(variances.sum())
        distance = np.hypot(np.linalg.norm((end - start) @ root), np.sqrt(start_variances.sum()) - spread)
        weight = variances.max() * max(distance / spread, 1) / self.horizon / ARRIVAL_MISS
        if (
            self.steering and self.steering.free_weight is None
        ):  # the price of a little more speed is that of a quadratic with another weight
            speed = max(distance, spread) / np.sqrt(self.transport_weight[0, 0]) / self.horizon
            weight *= 4 * speed ** (self.steering.power - 2)
        return float(f"{weight:.3g}")
