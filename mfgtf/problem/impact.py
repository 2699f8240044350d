"""A cost that depends on how the others move, and not only on where they are."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Tensor, tf
from mfgtf.errors import InputError
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.functions.user import UserFunction
from mfgtf.problem.terms import Price, Term
from mfgtf.units import Units


class Impact(Term):
    """An agent at x pays `weight` times the mean of `function(x, y, w)` over the others' places y and velocities w.

    The function takes three `[N, d]` and gives `[N]`. By default it is x·w: a price that the crowd's trading moves.
    """

    type = "impact"
    feels_density = False
    pairwise = True

    def __init__(self, function: Callable[..., Any] | None = None, weight: float = 1.0, of: Any = None) -> None:
        if function is not None and not callable(function):
            raise InputError("function must be callable: impact(x, y, w).")
        self.function: Any = function
        self.weight, self.of = float(checks.numbers("weight", weight, (0,))), checks.names("of", of)

    @property
    def needs_equilibrium(self) -> bool:
        return True

    def settled(self, initial: Distribution) -> Term:
        ready, rng = copy.copy(self), np.random.default_rng(0)
        if self.function:
            examples = [*initial.sample(32, rng).reshape(2, 16, -1), rng.normal(size=(16, initial.dim))]
            ready.function = UserFunction(
                "function", self.function, examples, False, ("x", "y", "w")
            ).require_portable()
        return ready

    def between(self, x: Tensor, y: Tensor, velocity: Tensor) -> Tensor:
        return self.function(x, y, velocity) if self.function else tf.reduce_sum(x * velocity, 1)

    def price(self, units: Units, control: bool) -> Price:
        raise InputError("impact has no potential, which this needs. Use mfgtf train with the default recipe.")

    def describe(self) -> dict[str, Any]:
        own = {"type": "python", "impact": True} | self.function.describe() if self.function else {}
        return super().describe() | own
