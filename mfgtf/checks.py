"""Checks at the door: each turns a user's value into numbers, or says what is wrong with it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion

MAX_DIM = 4096


def numbers(name: str, value: Any, ranks: tuple[int, ...], keep_single: bool = False) -> Array:
    """Return a copy of `value` as a finite float64 array with one of the given numbers of axes.

    With `keep_single`, a float32 array stays one.
    """
    wanted = " or ".join(("a number", "a list of numbers", "a list of equally long lists")[min(r, 2)] for r in ranks)
    dtype = np.dtype(value.dtype if isinstance(value, np.ndarray | np.generic) else object)
    first = value[0] if isinstance(value, list | tuple) and value else value
    if getattr(stated := getattr(first, "dtype", dtype), "kind", "O") in "cmM":  # NumPy would make numbers of these
        raise InputError(f"{name} holds {stated}. Give real numbers.")
    try:
        array = _floats(value, np.float32 if keep_single and dtype == np.float32 else np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {wanted}.") from None
    if value is None or array.ndim not in ranks or array.size == 0:
        raise InputError(f"{name} must be {wanted}.")
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0])
        state = "is masked" if np.ma.isMaskedArray(value) and np.ma.getmaskarray(value)[place] else "is not finite"
        where = "".join(f"[{i}]" for i in place) + (
            f", in row {place[0]} and column {place[1]}," if state == "is masked" and len(place) == 2 else ""
        )
        raise InputError(f"{name}{where} {state}. Give a finite number.")
    return array


def _floats(value: Any, dtype: type) -> Array:
    """Return NaN wherever a value is masked or stands for "missing"."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(dtype), np.nan)
    if isinstance(value, list | tuple) and value and np.ma.isMaskedArray(value[0]):
        return np.array([_floats(row, dtype) for row in value])
    try:
        return np.array(value, dtype)
    except TypeError:
        import pandas as pd

        cells = np.array(value, object)
        return np.where(pd.isna(cells), np.nan, cells).astype(dtype)


def vector(name: str, value: Any) -> Array:
    """Return `value` as a vector; a bare number is a point in one dimension."""
    return np.atleast_1d(numbers(name, value, (1, 0)))


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """Return `value` as a positive float."""
    number = float(numbers(name, value, (0,)))
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} is {number:g}. Give {'zero or ' if or_zero else ''}a positive number.")
    return number


def entries(name: str, count: int, dim: int) -> None:
    """Check that a vector has one entry for each dimension."""
    if count != dim:
        raise InputError(f"{name} has {count} entries but dim is {dim}. Give {dim} entries, or set dim = {count}.")


def dimension(dim: int) -> None:
    """Check a dimension against the limit, before anything of size dim × dim is made."""
    if not 1 <= dim <= MAX_DIM:
        raise InputError(f"dim is {dim}. Use 1 to {MAX_DIM} dimensions.")


def definite(name: str, value: Any, dim: int, rows: str = "axes") -> Array:
    """Return a number, a diagonal or a matrix as a symmetric positive definite `[dim, dim]` matrix."""
    dimension(dim)
    array = numbers(name, value, (0, 1, 2))
    if array.ndim and set(array.shape) != {dim}:
        shape = " × ".join(map(str, array.shape))
        raise InputError(f"{name} has {shape} entries for {dim} {rows}. Give one number, {dim}, or {dim} × {dim}.")
    diagonal = np.diag(array) if array.ndim == 2 else np.broadcast_to(array, dim)
    if (diagonal <= 0).any():
        raise InputError(f"{name} has {diagonal.min():g} on its diagonal. Give positive numbers.")
    if array.ndim < 2:
        return np.diag(diagonal)
    scaled = array / np.sqrt(np.outer(diagonal, diagonal))
    if np.abs(scaled - scaled.T).max() > 1e-5:
        raise InputError(f"{name} is not symmetric. Give a matrix that equals its transpose.")
    if np.linalg.eigvalsh(scaled).min() < 1e-12:
        raise InputError(f"{name} is not positive definite. Give a matrix whose eigenvalues are all positive.")
    return (array + array.T) / 2


def covariance(name: str, value: Any, dim: int) -> Array:
    """Return a matrix that is `definite` but for axes that have no variance at all."""
    array = numbers(name, value, (0, 1, 2))
    if array.ndim == 2 and array.shape == (dim, dim):
        pinned = np.diag(~(array.any(0) | array.any(1)))
        return definite(name, array + pinned, dim) - pinned
    matrix = definite(name, array + (array == 0), dim)
    return matrix * np.broadcast_to(array != 0, dim)


def semidefinite(name: str, value: Any) -> Array:
    """Return a diagonal or a matrix as a symmetric matrix with no negative eigenvalue."""
    array = numbers(name, value, (2, 1))
    matrix = np.diag(array) if array.ndim == 1 else array
    if len(matrix) != matrix.shape[1] or np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(f"{name} is not symmetric. Give a square matrix that equals its transpose, or its diagonal.")
    matrix, largest = (matrix + matrix.T) / 2, np.abs(matrix).max()
    values, axes = np.linalg.eigh(matrix)
    if values.min() >= -1e-8 * largest:
        return matrix
    sizes = np.sqrt(np.maximum(np.diag(matrix), 1e-8 * largest))
    if np.linalg.eigvalsh(matrix / np.outer(sizes, sizes)).min() < -1e-6 * len(matrix):  # more than float32's rounding
        raise InputError(f"{name} has a negative eigenvalue, so the cost has no floor. Give one without.")
    matrix = axes * np.maximum(values, 0) @ axes.T
    return (matrix + matrix.T) / 2


def shares(name: str, value: Any, count: int) -> Array:
    """Return `count` non-negative weights that sum to one; equal ones for `None`."""
    if value is None:
        return np.full(count, 1 / count)
    array = numbers(name, value, (1,))
    if len(array) != count:
        raise InputError(f"{name} has {len(array)} entries. Give {count}.")
    if (array < 0).any():
        raise InputError(f"{name}[{array.argmin()}] is {array.min():g}. Give weights of zero or more.")
    if not array.any():
        raise InputError(f"{name} are all zero. Give some a positive weight.")
    return array / array.sum()


def outside_span(moments: Array, span: tuple[float, float]) -> Array:
    slack = 1e-6 * np.abs(span)  # float32 may round either end outward
    return (moments < span[0] - slack[0]) | (moments > span[1] + slack[1])


def times(name: str, value: Any, count: int, span: tuple[float, float]) -> Array:
    """Return one time, or one for each of `count` points, as `[count]`."""
    if count == 0:
        return np.zeros(0)
    array = numbers(name, value, (0, 1))
    if array.size not in (1, count):
        raise InputError(f"{name} has {array.size} entries for {count} points. Give one time, or one for each point.")
    outside = outside_span(array, span)
    if outside.any():
        where = f"[{outside.argmax()}]" if array.ndim else ""
        raise InputError(
            f"{name}{where} is {array[outside][0]:g}. Give a time from {span[0]:g} to the horizon, {span[1]:g}."
        )
    return np.broadcast_to(array, count)


def plane(name: str, axes: Any, dim: int) -> Array:
    """Return two different axes, by default the first two."""
    chosen = vector(name, (0, 1) if axes is None else axes)
    if dim < 2:
        raise InputError("A domain or a region lies in a plane, but dim is 1. Use 2 or more dimensions.")
    if len(chosen) != 2 or len(set(chosen)) != 2 or not set(chosen) <= set(range(dim)):
        raise InputError(f"{name} are {chosen.tolist()}. Give two different ones from 0 to {dim - 1}.")
    return chosen.astype(int)


def names(name: str, value: Any) -> tuple[str, ...]:
    """Return one name, or several different ones, as a tuple. `None` gives none."""
    given = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(each, str) and each for each in given) or len(set(given)) < len(given) or value in ([], ()):
        raise InputError(f"{name} is {value!r}. Give a name, or a list of different names.")
    return given


def table(name: str, value: Any, needed: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    """Return a table that has the `needed` keys, and no others but the `optional` ones."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table, with the keys {', '.join([*needed, *optional])}.")
    for key in value.keys() - {*needed, *optional}:
        raise InputError(f"{name}.{key} is not a known key. {suggestion(str(key), [*needed, *optional])}")
    for key in (key for key in needed if value.get(key) is None):
        raise InputError(f"{name}.{key} is missing. Add it.")
    return {key: own for key, own in value.items() if own is not None}
