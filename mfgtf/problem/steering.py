"""How agents steer, where that is not a free velocity at a quadratic price."""

from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.problem.distributions import compact
from mfgtf.problem.features import Features, attributes
from mfgtf.problem.functions.user import UserFunction
from mfgtf.problem.hamiltonian import Actuated, Hamiltonian, Stated
from mfgtf.units import Units

MAX_DIM = 256
MAX_STATED_DIM = 32  # with a user's Hamiltonian


class Steering:
    """A `control` matrix, a `power` and a `max_speed`, or else a user's `hamiltonian`.

    `points` and `times` are examples, on which a user's function is tried.

    Attributes:
        weight: R, over the controls.
        limit: a bound on |u|, or one on each control.
    """

    def __init__(
        self, control: Any, power: float, max_speed: Any, hamiltonian: Any, weight: Any, points: Array, times: Array
    ) -> None:
        self.dim, self.power = points.shape[1], power
        if self.dim > (most := MAX_DIM if hamiltonian is None else MAX_STATED_DIM):
            raise InputError(f"dim is {self.dim}, and this way of steering goes up to {most}. Use fewer dimensions.")
        self.control = None if control is None else _checked_control(control, points, times)
        count = (
            self.dim
            if self.control is None
            else self.control.result_shape[1]
            if callable(self.control)
            else self.control.shape[1]
        )
        self.weight, self.limit = _checked_weight(weight, count, self.dim), _checked_limit(max_speed, count)
        self.max_speed = None if self.limit is None else self.limit.tolist()
        weight = compact(self.weight)
        if power != 2 and (not isinstance(weight, float) or isinstance(self.max_speed, list)):
            raise InputError(
                f"With power {power:g}, the weight and max_speed are each one number. Give those, or power 2."
            )
        if hamiltonian is not None and (control is not None or power != 2 or max_speed is not None or weight != 1):
            raise InputError(
                "hamiltonian states the whole price of steering. Leave out control, transport_power, max_speed and "
                "transport_weight."
            )
        self.hamiltonian = None if hamiltonian is None else _checked_hamiltonian(hamiltonian, points, times)

    @property
    def features(self) -> Features:
        own = attributes(self, frozenset({"dim", "weight", "power", "max_speed", "free_weight"}))
        return own | {"power"} if self.power != 2 else own

    @property
    def functions(self) -> dict[str, UserFunction]:
        """The user's own functions, by their keys in a description."""
        own = {"control": self.control, "hamiltonian": self.hamiltonian}
        return {key: value for key, value in own.items() if isinstance(value, UserFunction)}

    @cached_property
    def free_weight(self) -> Array | None:
        """Λ, if but for the limit this is a free velocity at the price ½vᵀΛv."""
        if self.hamiltonian or self.power != 2 or callable(self.control):
            return None
        matrix = np.eye(self.dim) if self.control is None else self.control
        mobility = matrix @ np.linalg.solve(self.weight, matrix.T)
        return np.linalg.inv(mobility) if np.linalg.cond(mobility) < 1e8 else None

    def in_units(self, units: Units) -> Hamiltonian:
        if self.hamiltonian:
            return Stated(self.hamiltonian, units)
        matrix = np.eye(self.dim) if self.control is None else self.control
        return Actuated(matrix, self.weight, self.power, self.limit, units)


def checked_power(value: Any) -> float:
    power = float(checks.numbers("power", value, (0,)))
    if not 1 < power <= 16:
        raise InputError(f"power is {power:g}. Give a number over 1, and up to 16; for a bound alone, use max_speed.")
    return power


def _checked_weight(weight: Any, count: int, dim: int) -> Array:
    """Return R. One number may also come as a multiple of the identity over the coordinates."""
    array = checks.numbers("transport_weight", weight, (0, 1, 2))
    if (
        array.ndim
        and set(array.shape) == {dim}
        and isinstance(lone := compact(checks.definite("transport_weight", array, dim)), float)
    ):
        array = np.array(lone)
    return checks.definite("transport_weight", array, count, "controls")


def _checked_limit(max_speed: Any, count: int) -> Array | None:
    if max_speed is None:
        return None
    limit = checks.numbers("max_speed", max_speed, (0, 1))
    if limit.ndim and len(limit) != count:
        raise InputError(f"max_speed has {len(limit)} entries for {count} controls. Give one number, or {count}.")
    checks.positive("max_speed", limit.min())
    return limit


def _checked_control(control: Any, points: Array, times: Array) -> Array | UserFunction:
    dim = points.shape[1]
    if callable(control):
        function = UserFunction("control", control, [points, times], None).require_portable()
        if len(function.result_shape) != 2 or function.result_shape[0] != dim:
            raise InputError(f"control returned shape {list(function.fingerprint.shape)}. Return [N, {dim}, controls].")
        return function
    matrix = checks.numbers("control", control, (2, 1))
    if len(matrix) != dim or not matrix.any():
        fault = f"has {len(matrix)} rows but dim is {dim}" if len(matrix) != dim else "is all zeros"
        raise InputError(f"control {fault}. Give one row for each coordinate, and one column for each control.")
    return matrix.reshape(dim, -1)


def _checked_hamiltonian(hamiltonian: Any, points: Array, times: Array) -> UserFunction:
    if not callable(hamiltonian):
        raise InputError("hamiltonian must be a function H(x, p, t) that returns one number for each row of x.")
    first, second = (
        np.random.default_rng(0).normal(size=(2, *points.shape)) * np.geomspace(0.1, 3, len(points))[:, None]
    )
    function = UserFunction("hamiltonian", hamiltonian, [points, first, times], False).require_portable()
    left, right, middle = (
        function(tf.constant(points), tf.constant(p), tf.constant(times)).numpy()
        for p in (first, second, (first + second) / 2)
    )
    excess, noise = (left + right) / 2 - middle, 1e-5 * (np.abs(left) + np.abs(right))
    if (excess < -noise).any() or not (excess > noise).any():
        raise InputError("hamiltonian is not convex in p. State it so that the velocity is −∂H/∂p, as with |p|²/2.")
    return function
