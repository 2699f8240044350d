"""A mean field game or control problem, as data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion, within
from mfgtf.problem import checks
from mfgtf.problem.distributions import compact
from mfgtf.problem.external import as_distribution
from mfgtf.problem.functions import UserFunction
from mfgtf.problem.points import Points
from mfgtf.problem.terms import KL, Cost, Match, Term

KINDS = ("game", "control")
ARRIVAL_MISS = 0.03  # "arrive" stops short of the target by about this share of the target's spread


class Problem:
    """Minimise J = ∫∫ ½ (v − f)ᵀΛ(v − f) ρ dx dt + ∫ running dt + terminal over crowds that start at `initial`.

    Args:
        initial: ρ₀: one of this package's distributions, or a TFP distribution.
        running, terminal: cost terms. A bare function `c(x, t, log_density)` stands for `Cost(c)`.
        transport_weight: Λ: a number, a diagonal or a matrix.
        horizon: T.
        kind: `"game"` or `"control"`.
        diffusion: ν, for agents that follow dX = v dt + √(2ν) dW.
        drift: f, a TensorFlow function `f(x [N, d], t [N]) -> [N, d]`.
        proposal: a distribution to draw training agents from, weighted by ρ₀ over its density.
        columns: names of the coordinates. Point clouds bring their own.
    """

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
        drift: Callable[..., Any] | None = None,
        proposal: Any = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        self.initial = as_distribution("initial", initial)
        if isinstance(self.initial, Points):
            self.initial = self.initial.as_start()
        self.dim = self.initial.dim
        self.horizon = checks.positive("horizon", horizon)
        if kind not in KINDS:
            raise InputError(f"kind is {kind!r}. {suggestion(str(kind), KINDS)}")
        self.kind = kind
        self.transport_weight: Array = checks.definite("transport_weight", transport_weight, self.dim)
        self.diffusion = checks.positive("diffusion", diffusion, or_zero=True)
        if self.diffusion and not isinstance(compact(self.transport_weight), float):
            raise InputError("diffusion needs a transport weight that is one number. Give one, or no diffusion.")
        if self.diffusion and self.initial.bounded:
            raise InputError("diffusion needs a start without edges. Give mfgtf.Points(initial.sample(20000)).")
        self.proposal = None if proposal is None else as_distribution("proposal", proposal)
        if self.proposal and (self.proposal.dim != self.dim or (self.proposal.bounded and not self.initial.bounded)):
            raise InputError(f"proposal must have {self.dim} dimensions and cover all of initial. Give a wider one.")
        self.drift = None if drift is None else self._checked_drift(drift)
        named = self.initial.columns if isinstance(self.initial, Points) else None
        self.columns = [str(name) for name in named or ()] if columns is None else [str(name) for name in columns]
        if self.columns:
            checks.entries("columns", len(self.columns), self.dim)
        self.running = self._checked_terms("running", running)
        self.terminal = self._checked_terms("terminal", terminal)
        if not (self.running or self.terminal):
            raise InputError("The problem has no running or terminal term, so nobody would steer. Add one.")

    @property
    def names(self) -> list[str]:
        """The coordinates' names: `columns`, or x1, x2 and so on."""
        return self.columns or [f"x{axis + 1}" for axis in range(self.dim)]

    @property
    def target(self) -> Any:
        """The distribution that the first terminal `kl` or `least_squares` term aims at, if any."""
        return next((term.target for term in self.terminal if isinstance(term, Match)), None)

    def describe(self) -> dict[str, Any]:
        """Return the problem in full, with the keys of a problem file."""
        extras = {
            "diffusion": self.diffusion,
            "drift": self.drift and self.drift.describe(),
            "proposal": self.proposal and self.proposal.describe(),
            "columns": self.columns,
        }
        return {
            "dim": self.dim,
            "horizon": self.horizon,
            "kind": self.kind,
            "initial": self.initial.describe(),
            "transport": {"weight": compact(self.transport_weight)},
            "running": [term.describe() for term in self.running],
            "terminal": [term.describe() for term in self.terminal],
            **{key: value for key, value in extras.items() if value},
        }

    def _checked_drift(self, drift: Any) -> UserFunction:
        if not callable(drift):
            raise InputError("drift must be a function f(x, t) that returns one velocity for each row of x.")
        examples = [self.initial.sample(16, np.random.default_rng(0)), np.linspace(0, self.horizon, 16)]
        plain = drift.function if isinstance(drift, UserFunction) else drift
        return UserFunction("drift", plain, examples, vector=True).require_portable()

    def _checked_terms(self, role: str, terms: Any) -> list[Term]:
        checked = []
        for index, term in enumerate(terms if isinstance(terms, list | tuple) else [terms]):
            if isinstance(term, type) or not (isinstance(term, Term) or callable(term)):
                raise InputError(f"{role}[{index}] is not a cost. Give a term such as mfgtf.KL(target), or a function.")
            with within(f"{role}[{index}]."):
                term = (term if isinstance(term, Term) else Cost(term)).settled(self.initial)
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
        (start, start_cov), (end, end_cov) = self.initial.moments(), term.target.moments()
        start_variances, variances = (np.linalg.eigvalsh(root.T @ cov @ root) for cov in (start_cov, end_cov))
        spread = np.sqrt(variances.sum())
        distance = np.hypot(np.linalg.norm((end - start) @ root), np.sqrt(start_variances.sum()) - spread)
        return float(f"{variances.max() * max(distance / spread, 1) / self.horizon / ARRIVAL_MISS:.3g}")
