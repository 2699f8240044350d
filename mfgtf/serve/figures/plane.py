"""The plane in which a solution is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.problem import Problem


@dataclass(frozen=True)
class Plane:
    """Orthonormal `directions` (`[2, d]`; `[1, d]` on a line) and their labels."""

    directions: Array
    labels: list[str]

    def project(self, points: Array) -> Array:
        return points @ self.directions.T

    def lift(self, flat: Array, through: Array) -> Array:
        """Return the points with these coordinates in the parallel plane through a point."""
        return through + (flat - self.project(through)) @ self.directions


def of_axes(problem: Problem, axes: Sequence[int]) -> Plane:
    return Plane(np.eye(problem.dim)[list(axes)], [problem.names[axis] for axis in axes])


def named(problem: Problem, words: Sequence[str]) -> Plane:
    """Return the plane of two columns, each given by name or by its number from 0."""
    names, axes = [name.casefold() for name in problem.names], []
    for word in (str(word).strip() for word in words):
        if word.casefold() in names:
            axes.append(names.index(word.casefold()))
        elif word.isdecimal() and int(word) < problem.dim:
            axes.append(int(word))
        else:
            raise InputError(f"plane names {word!r}, which is no column. {suggestion(word, problem.names)}")
    if len(axes) != min(2, problem.dim) or len(set(axes)) != len(axes):
        raise InputError(f"plane needs two different columns, such as {','.join(problem.names[:2])}.")
    return of_axes(problem, axes)


def busiest(problem: Problem, paths: Array) -> Plane:
    """Return the plane in which `paths [N, K, d]` move most: one of two columns if they are named or come close."""
    if problem.dim <= 2:
        return of_axes(problem, range(problem.dim))
    moves = np.diff(paths, axis=1).reshape(-1, problem.dim)
    motion = moves.T @ moves
    sizes, directions = np.linalg.eigh(motion)
    axes = np.sort(np.argsort(-np.diag(motion), kind="stable")[:2])
    if problem.columns or np.diag(motion)[axes].sum() >= 0.98 * sizes[-2:].sum():
        return of_axes(problem, axes.tolist())
    chosen = directions[:, :-3:-1].T
    leaders = [problem.names[np.abs(direction).argmax()] for direction in chosen]
    return Plane(chosen, [f"direction of motion {rank} (led by {name})" for rank, name in enumerate(leaders, 1)])
