"""Seconds to a gap on games with walls: whole solves, against the optimum on a fine grid."""

from collections.abc import Iterator
from typing import Any

from benchmarks.clouds import race
from benchmarks.hard import GAMES
from benchmarks.timing import Row


def measure(options: Any) -> Iterator[Row]:
    return race(GAMES, options)
