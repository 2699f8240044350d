"""The errors a user is meant to read. Each message names the cause and the remedy."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ADMITTED = ContextVar("admitted", default=False)


class InputError(ValueError):
    """A problem, setting, file or query that cannot be used as given."""


class SolverError(RuntimeError):
    """A run that produced no trustworthy answer."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, or lists them."""
    choices = list(known)
    near = difflib.get_close_matches(word, choices, n=1) or [c for c in choices if c.lower() == word.lower()]
    if near:
        return f"Did you mean {near[0]}?"
    return f"Choose from {', '.join(choices[:30])}{', ...' if len(choices) > 30 else ''}."


@contextmanager
def within(prefix: str = "", suffix: str = "") -> Iterator[None]:
    """Say where an `InputError` arose, by adding text around its message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}{suffix}") from None


def refuse(message: str) -> None:
    """Raise an `InputError` about a problem, unless it is one that has been `admitted`."""
    if not _ADMITTED.get():
        raise InputError(message)


@contextmanager
def admitted() -> Iterator[None]:
    """Build a problem that was accepted before: a stored run's, which must open, or one restated in other units."""
    token = _ADMITTED.set(True)
    try:
        yield
    finally:
        _ADMITTED.reset(token)
