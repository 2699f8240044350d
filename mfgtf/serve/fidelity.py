"""Whether an export gives the live model's answers, and the float type that lets it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError, SolverError, suggestion
from mfgtf.serve.live import LiveModel
from mfgtf.serve.signatures import of as signatures_of

POSITION_TOLERANCE = 1e-3  # of the crowd's spread along each axis: what a served transport may be off by
LOG_DENSITY_TOLERANCE = 5e-3
TOLERANCES = {"float32": 1e-3, "float64": 1e-5}  # a user's own functions may compute in float32, whatever the type
COARSEST = 1e-4  # of the room that the crowd moves in: the resolution that its places need,
NARROWEST = 2e-3  # and of its own spread: the one that its density needs
WIDEST = 1e15  # a length or a cost whose square is still finite in float32


class Unfaithful(SolverError):
    """A reloaded export that does not give the live model's answers."""


def float_type(live: LiveModel, wanted: str | None = None) -> str:
    """Return float32 if that holds the answer, or else float64. A type that is `wanted` must hold it."""
    if wanted not in (None, *TOLERANCES):
        raise InputError(f"dtype is {wanted!r}. {suggestion(str(wanted), TOLERANCES)}")
    models = live.model.parts()
    units, coarseness = models[0].units, max(map(_rounding, models))
    holds = coarseness < 1 and all(1 / WIDEST < size < WIDEST for size in (np.abs(units.inverse).max(), units.cost))
    if wanted == "float32" and not holds:
        raise InputError(
            "float32 cannot hold this answer: its places, times or parameters are too far from zero for their spread, "
            "or its units too large or small. Export a SavedModel without dtype, or shift and rescale the problem."
        )
    return wanted or ("float32" if holds else "float64")


def _rounding(model: Any) -> float:
    """Return float32's resolution of the inputs, over the one that they need."""
    problem, room = model.problem, model.room
    offsets = [abs(problem.span[0]) / problem.horizon / COARSEST]
    for mean, cov in (crowd.plain_moments() for crowd in (problem.initial, problem.target) if crowd):
        spread = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
        offsets += list(np.abs(mean) / np.clip(COARSEST * room, COARSEST * spread, NARROWEST * spread))
    return 2.0**-23 * max(offsets)


def examples(live: LiveModel, count: int, dtype: str) -> dict[str, Array]:
    """Return inputs for every signature: agents of the crowd, each at its own time."""
    kinds = {own.name: own.dtype for own in live.problem.selectors}
    found = live.model.examples(count, np.random.default_rng(1))
    return {name: values.astype(kinds.get(name) or dtype) for name, values in found.items()}


def verify(live: LiveModel, ask: Callable[[str, dict[str, Array]], Any], dtype: str, signatures: Iterable[str]) -> None:
    """Raise unless a reloaded export, queried by `ask(signature, inputs)`, gives the live model's answers.

    Where paths merge, an agent has many origins and no exact density. Any origin is right from which it returns.
    """
    inputs, models = examples(live, 64, dtype), live.model.parts()
    # Rounding may change the steps that an agent chooses.
    tolerance = TOLERANCES[dtype] + LOG_DENSITY_TOLERANCE * any(model.tolerance for model in models)
    merging = any(model.merging for model in models)
    for signature in signatures:
        given = {name: inputs[name] for name in signatures_of(live.problem)[signature]}
        served = {name: np.array(value, float) for name, value in ask(signature, given).items()}
        wanted = live.query(signature, *given.values())
        finite = all(np.isfinite(values).all() for values in served.values())
        if merging and signature == "transport" and finite:
            x, start, end, *which = given.values()
            back = end < start
            served["position"][back] = live.transport(served["position"], end, start, *which).position[back]
            wanted["position"][back], served["log_det"][back] = x[back], wanted["log_det"][back]
        for output in wanted.keys() - {"density"}:  # which may underflow, and log_density vouches for it
            errors, values = np.abs(served[output] - wanted[output]), wanted[output]
            centred = values - values.mean(tuple(range(values.ndim - 1))) if "position" in output else values
            spread = centred.std() + np.abs(centred).max() / 100 + ("log" in output)
            close = np.quantile(errors, 0.99) <= tolerance * spread + 1e-30
            # On the edge of a region, rounding decides.
            excused = (output in ("trusted", "leaves") and errors.mean() < 0.05) or (
                merging and signature == "exact_density"
            )
            if not (finite and (close or excused)):
                raise Unfaithful(
                    f"In {dtype} the reloaded {signature} signature's {output} differs from the live model's, so "
                    f"nothing was published.{' Export a SavedModel without dtype.' if dtype == 'float32' else ''}"
                )
