"""A cost that is stated as a formula."""

from typing import Any

from mfgtf.errors import InputError
from mfgtf.problem.terms import Price, Term
from mfgtf.units import Units


class Formula(Term):
    """What an agent pays, taking the crowd as given. Under `kind="control"` the planner minimises its mean.

    `cost` is text, or a TensorFlow function of `x [N, d]` and `t [N]` that gives `[N]`. A function gets the controls
    `u [N, m]`, the `density`, or any name of the model, by having an argument of that name.
    """

    type = "formula"
    weight = 1.0
    feels_density = False  # the game that it is a part of says so
    general = True

    def __init__(self, cost: Any) -> None:
        self.cost = cost

    def price(self, units: Units, control: bool) -> Price:
        raise InputError("A formula has no potential, which this needs. Use mfgtf train with the default recipe.")

    def describe(self) -> dict[str, Any]:
        return {"type": self.type, "cost": self.cost}
