"""Compile a loop with Numba."""

from collections.abc import Callable
from typing import Any

from numba import njit


def native(function: Callable[..., Any]) -> Any:
    """The code is kept for later runs wherever Numba finds a folder to write to."""
    try:
        return njit(function, cache=True, nogil=True)
    except RuntimeError:  # it has found none
        return njit(function, nogil=True)
