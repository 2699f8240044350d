"""The answer and its queries."""

from mfgtf.solution.opening import load, opened
from mfgtf.solution.single import Solution, _unpickled, write_results

__all__ = ["Solution", "_unpickled", "load", "opened", "write_results"]  # earlier pickles name `_unpickled` here
