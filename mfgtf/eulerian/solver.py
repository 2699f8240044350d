"""Choose a domain for a problem, and solve it from coarse to fine."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.errors import InputError, SolverError
from mfgtf.eulerian.answer import GridAnswer
from mfgtf.eulerian.mesh import Mesh
from mfgtf.eulerian.options import GridSettings, require_solvable
from mfgtf.eulerian.splitting import Fields, Scales, Splitting
from mfgtf.files import versions
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Match, Quadratic

COARSEST, CHECK = 32, 50  # cells along an axis; iterations between looks at the residual
TAIL = 2e-5  # the share of a stated distribution that may lie beyond each wall
AT_WALLS = 2e-3  # the share of the crowd in the outermost cells at which the walls are in its way


def solve_on_grid(problem: Problem, settings: GridSettings, say: Callable[[str], None] = lambda _: None) -> GridAnswer:
    require_solvable(problem)
    began, levels = time.monotonic(), []
    history: list[dict[str, float]] = []
    mesh, scales = _domain(problem)
    resolved = (
        np.exp(mesh.with_cells(settings.cells).log_density(problem.initial)).sum()
        * mesh.with_cells(settings.cells).volume
    )
    if abs(resolved - 1) > (0.1 if problem.initial.bounded else 0.01):
        raise InputError(
            f"initial is too narrow for {settings.cells} cells across the crowd's way. Use more cells, or mfgtf train."
        )
    sizes, splitting = [settings.cells], None
    while sizes[0] >= 2 * COARSEST:
        sizes.insert(0, sizes[0] // 2)
    for cells in sizes:
        splitting = Splitting(problem, mesh.with_cells(cells), scales, splitting)
        # A coarse iteration is cheap, and what it gains carries over.
        rows, settled = _converge(splitting, settings.tolerance, settings.iterations * (1 if cells == sizes[-1] else 2))
        history += [{"iteration": CHECK * (len(history) + i + 1), "cells": cells} | row for i, row in enumerate(rows)]
        levels.append({"cells": cells, "steps": splitting.mesh.steps, "iterations": CHECK * len(rows)} | rows[-1])
        state = f"objective {rows[-1]['objective']:.6g}, residual {rows[-1]['residual']:.1e}"
        say(f"{cells} cells: {state} ({time.monotonic() - began:.0f} s)")
    assert splitting is not None
    fields = splitting.fields()
    masses = fields.density.reshape(len(fields.density), -1) * fields.mesh.volume
    report: dict[str, Any] = {
        "format": versions.RUN,
        **{part: levels[-1][part] for part in ("objective", "transport", "running", "terminal")},
        "hjb": None,
        "lower_bound": None,
        "gap": None,
        "standard_error": None,
        "grid_change": abs(levels[-1]["objective"] - levels[-2]["objective"]) if len(levels) > 1 else None,
        "residuals": {
            "splitting": levels[-1]["residual"],
            "mass": float(np.abs(masses.sum(1) - 1).max()),
            "negative_mass": float(np.maximum(-masses, 0).sum(1).max()),
        },
        "levels": levels,
        "domain": [mesh.low.tolist(), mesh.high.tolist()],
        "stop_reason": "converged" if settled else "max_iterations",
        "iterations": history[-1]["iteration"],
        "seconds": time.monotonic() - began,
        "versions": versions.software(),
    }
    report["warnings"] = _warnings(report, fields)
    return GridAnswer(problem, fields, report, history)


def _converge(splitting: Splitting, tolerance: float, most: int) -> tuple[list[dict[str, float]], bool]:
    """Iterate until the residual, and the objective's change over the last looks, are under `tolerance`."""
    rows: list[dict[str, float]] = []
    while CHECK * len(rows) < most:
        with threadpool_limits(1, "blas"):  # its products are small, and on a busy machine threads wait for each other
            rows.append(splitting.iterate(CHECK))
        if not np.isfinite(rows[-1]["objective"]):
            raise SolverError("The grid's objective is not finite. Check that every cost is finite and convex.")
        size = max(
            sum(abs(rows[-1][part]) for part in ("transport", "running", "terminal")), 1e-3 * splitting.scales.cost
        )
        steady = len(rows) > 2 and np.ptp([row["objective"] for row in rows[-3:]]) < tolerance * size
        if steady and rows[-1]["residual"] < tolerance:
            return rows, True
    return rows, False


def _domain(problem: Problem) -> tuple[Mesh, Scales]:
    """Start from a box around everything the problem names, and move each wall to where a rough solution ends."""
    rng = np.random.default_rng(0)
    terms = [*problem.running, *problem.terminal]
    crowds = [problem.initial, *(term.target for term in terms if isinstance(term, Match))]
    samples = [crowd.sample(1 << 17, rng, "sobol") for crowd in crowds]
    corners = np.concatenate([np.quantile(points, [TAIL, 1 - TAIL], axis=0) for points in samples])
    stated = np.array([corners.min(0), corners.max(0)])
    corners = np.vstack([corners, *(term.center for term in terms if isinstance(term, Quadratic))])
    pad = 0.15 * np.ptp(corners, axis=0)
    mesh = Mesh(corners.min(0) - pad, corners.max(0) + pad, 0, 0, problem.horizon).with_cells(
        COARSEST * (3 - problem.dim)
    )
    weights, speed = np.diag(problem.transport_weight), None
    for _ in range(6):
        cost = speed or float(weights @ (mesh.high - mesh.low) ** 2 / 16 / problem.horizon)
        typical = (mesh.density(problem.initial) ** 2).sum() * mesh.volume
        scales = Scales(np.sqrt(cost * problem.horizon / weights), float(typical), cost)
        rough = Splitting(problem, mesh, scales)
        speed = max(2 * rough.iterate(600)["transport"], 1e-3 * cost)
        shares = _shares(rough.fields())
        blocked = np.array([[share[0], share[-1]] for share in shares]).T > AT_WALLS
        if not blocked.any():
            break
        reach = 0.4 * (mesh.high - mesh.low) * blocked
        mesh = replace(mesh, low=mesh.low - reach[0], high=mesh.high + reach[1])
    else:
        raise InputError(
            "The crowd presses on the walls of every box tried. Add a cost that holds it, or use mfgtf train."
        )
    visited = np.array(
        [centers[share > AT_WALLS][[0, -1]] for centers, share in zip(mesh.centers, shares, strict=True)]
    ).T
    pad = np.maximum(0.08 * (visited[1] - visited[0]), mesh.spacing)
    mesh = replace(mesh, low=np.minimum(visited[0] - pad, stated[0]), high=np.maximum(visited[1] + pad, stated[1]))
    return mesh, replace(scales, lengths=np.sqrt(speed * problem.horizon / weights), cost=speed)


def _shares(fields: Fields) -> list[Array]:
    """Return, for each axis, the largest share of the crowd that each slab of cells holds at any time."""
    masses = (fields.density[1:] + fields.density[:-1]) / 2 * fields.mesh.volume
    masses = np.concatenate([masses, fields.density[-1:] * fields.mesh.volume])
    space = range(1, masses.ndim)
    return [masses.sum(tuple(other for other in space if other != axis)).max(0) for axis in space]


def _warnings(report: dict[str, Any], fields: Fields) -> list[str]:
    size = sum(abs(report[part]) for part in ("transport", "running", "terminal"))
    checks = {
        "The iteration had not settled. Allow more iterations.": report["stop_reason"] != "converged",
        "The objective changed by over 2% on the last refinement. Use more cells.": (report["grid_change"] or 0)
        > 0.02 * size,
        "The crowd touches the domain's walls, which may raise the objective.": any(
            max(s[0], s[-1]) > AT_WALLS for s in _shares(fields)
        ),
    }
    return [text for text, fails in checks.items() if fails]
