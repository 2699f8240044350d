"""Choose a domain for a problem, and solve it from coarse to fine."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.errors import InputError, SolverError
from mfgtf.grid import box, walls
from mfgtf.grid.answer import GridAnswer
from mfgtf.grid.levelling import levelled
from mfgtf.grid.mesh import Fields, Mesh
from mfgtf.grid.options import GridSettings, require_solvable
from mfgtf.grid.splitting import GridSplitting, Scales
from mfgtf.grid.sweeps import Sweeps, steps_for
from mfgtf.io.files import versions
from mfgtf.problem.problem import Problem

CHECK = 50  # iterations between looks at the residual
LEAST_NOISY_STEPS = 8


class TooCoarse(InputError):
    """More cells would do."""


def solve_on_grid(
    problem: Problem,
    settings: GridSettings,
    say: Callable[[str], None] = lambda _: None,
    stop: Callable[[], bool] = lambda: False,
) -> GridAnswer:
    """Solve from coarse to fine. `say` hears of each level, and `stop` may cut each short.

    The report's `global` says whether every way that could be cheaper lies in a box that was solved.
    """
    require_solvable(problem)
    lowered = levelled(problem)
    answer = _solved(lowered.problem, settings, say, stop)
    fields, constants = answer.fields, {"running": lowered.rate * problem.horizon, "terminal": lowered.last}
    for row in (answer.report, *answer.report["levels"], *answer.history):
        row |= {part: row[part] + own for part, own in (constants | {"objective": sum(constants.values())}).items()}
    to_go = lowered.to_go(fields.mesh.middles).reshape(-1, *[1] * problem.dim)
    return GridAnswer(problem, replace(fields, potential=fields.potential + to_go), answer.report, answer.history)


def _solved(
    problem: Problem, settings: GridSettings, say: Callable[[str], None], stop: Callable[[], bool]
) -> GridAnswer:
    mesh, scales = box.around(problem)
    answer = _solve_in(problem, mesh, scales, settings, say, stop)
    if wider := box.within_reach(problem, answer.fields, answer.report):
        say("Looking for a way round, in a wider box")
        try:
            rough = replace(settings, cells=max(settings.cells // 2, 16)) if problem.diffusion else settings
            other = _solve_in(problem, wider, scales, rough, say, stop)
            if rough is not settings:  # coarse sweeps hop over walls, so only a gain beyond that counts
                coarse, change = answer.report["levels"][0]["objective"], answer.report["grid_change"] or 0
                gains = other.report["objective"] < coarse - change
                other = _solve_in(problem, wider, scales, settings, say, stop) if gains else answer
        except (TooCoarse, SolverError):
            other = None
        if other and other.report["objective"] + (other.report["grid_change"] or 0) < answer.report["objective"]:
            return other
        if not other or stop():
            answer.report["global"] = False
            answer.report["warnings"].append("A cheaper way may lie outside the grid's box. More cells could tell.")
    return answer


def _solve_in(
    problem: Problem,
    mesh: Mesh,
    scales: Scales,
    settings: GridSettings,
    say: Callable[[str], None],
    stop: Callable[[], bool],
) -> GridAnswer:
    began, levels = time.monotonic(), []
    history: list[dict[str, float]] = []
    resolved = (
        np.exp(mesh.with_cells(settings.cells).log_density(problem.initial)).sum()
        * mesh.with_cells(settings.cells).volume
    )
    if abs(resolved - 1) > (0.1 if problem.initial.bounded else 0.01):
        raise TooCoarse(
            f"initial is too narrow for {settings.cells} cells across the crowd's way. Use more cells, or mfgtf train."
        )
    sizes = _levels(problem, mesh, settings.cells)
    splitting: GridSplitting | Sweeps | None = None
    for cells in sizes:
        level = mesh.with_cells(cells)
        coarser = splitting if isinstance(splitting, GridSplitting) else None
        splitting = Sweeps(problem, level) if problem.diffusion else GridSplitting(problem, level, scales, coarser)
        # A coarse iteration is cheap, and what it gains carries over.
        rows, settled = _converge(
            splitting, settings.tolerance, settings.iterations * (1 if cells == sizes[-1] else 2), scales.cost, stop
        )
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
        "global": True,
        "levels": levels,
        "domain": [mesh.low.tolist(), mesh.high.tolist()],
        "stop_reason": "converged" if settled else "max_iterations",
        "iterations": history[-1]["iteration"],
        "seconds": time.monotonic() - began,
        "versions": versions.software(),
    }
    report["warnings"] = _warnings(report, fields, problem)
    return GridAnswer(problem, fields, report, history)


def _levels(problem: Problem, mesh: Mesh, cells: int) -> list[int]:
    """Return the cells of each level, without any that are too coarse for the problem's doors or its noise."""

    def fault(count: int) -> str | None:
        level = mesh.with_cells(count)
        if problem.domain and not walls.keeps_doors(problem.domain, level):
            return "A door of the domain is narrower than"
        if problem.diffusion and steps_for(problem, level) < (LEAST_NOISY_STEPS if problem.running else 2):
            return "The diffusion is too weak to show on"
        return None

    if found := fault(cells):
        raise TooCoarse(f"{found} a grid of {cells} cells. Use more cells.")
    sizes = [cells]
    while sizes[0] >= 2 * box.COARSEST and not fault(sizes[0] // 2):
        sizes.insert(0, sizes[0] // 2)
    return sizes[-2:] if problem.diffusion else sizes  # sweeps gain nothing from a coarse start


def _converge(
    splitting: GridSplitting | Sweeps, tolerance: float, most: int, cost: float, stop: Callable[[], bool]
) -> tuple[list[dict[str, float]], bool]:
    """Iterate until the residual, and the objective's change over the last looks, are under `tolerance`."""
    rows: list[dict[str, float]] = []
    while CHECK * len(rows) < most and not (rows and stop()):
        with threadpool_limits(1, "blas"):  # its products are small, and on a busy machine threads wait for each other
            rows.append(splitting.iterate(CHECK))
        if not np.isfinite(rows[-1]["objective"]):
            raise SolverError("The grid's objective is not finite. Check that every cost is finite and convex.")
        size = max(sum(abs(rows[-1][part]) for part in ("transport", "running", "terminal")), 1e-3 * cost)
        steady = len(rows) > 2 and np.ptp([row["objective"] for row in rows[-3:]]) < tolerance * size
        if steady and rows[-1]["residual"] < tolerance:
            return rows, True
    return rows, False


def _warnings(report: dict[str, Any], fields: Fields, problem: Problem) -> list[str]:
    size = sum(abs(report[part]) for part in ("transport", "running", "terminal"))
    checks = {
        "The iteration had not settled. Allow more iterations.": report["stop_reason"] != "converged",
        "The objective changed by over 2% on the last refinement. Use more cells.": (report["grid_change"] or 0)
        > 0.02 * size,
        "The crowd touches the edge of the grid's box, which may raise the objective.": not problem.domain
        and any(max(s[0], s[-1]) > box.AT_WALLS for s in box.shares_by_slab(fields)),
    }
    return [text for text, fails in checks.items() if fails]
