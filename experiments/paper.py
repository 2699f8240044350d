"""Each experiment yields the rows of its table. Its runs are ordinary run folders, which is what makes it resume."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf
from experiments import finite_volume
from mfgtf import atomic
from mfgtf.cli import grid
from mfgtf.cli.train import Task
from mfgtf.grid.answer import GridAnswer
from mfgtf.grid.mesh import Mesh
from mfgtf.grid.options import GridSettings
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.problem.builtin import BUILTIN
from mfgtf.serve.figures import plots

Row = dict[str, Any]
PARTS = ("transport", "running", "terminal", "objective")
# The boxes of the authors' scorer (evaluateObjective.m in MFGnet.jl), which cut off part of each start.
AUTHORS_BOXES = {"ot": ([-5, -5], [5, 5]), "crowd": ([-3, -4], [3, 4])}
STEPS_PER_CELL = {"ot": 2, "crowd": 4}  # the paper takes 2, at which the crowd's fast tails break the CFL condition


@dataclass(frozen=True)
class Lab:
    folder: Path
    dims: Sequence[int] = (2,)
    settings: dict[str, Any] = field(default_factory=dict)  # for every run, to try the command on a small scale
    cells: int = 128

    def table(self, name: str) -> str:
        """Run an experiment, and write and return its table."""
        rows = list(EXPERIMENTS[name](self))
        lines = [list(rows[0]), ["---"] * len(rows[0])]
        lines += [
            [f"{value:.5g}" if isinstance(value, float) else str(value) for value in row.values()] for row in rows
        ]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        atomic.write_text(self.folder / f"{name}.md", text)
        return text

    def train(self, problem: str, dim: int = 2, **settings: Any) -> mfgtf.Solution:
        name = "-".join([problem, str(dim), *(f"{key}={value}" for key, value in settings.items())])
        return mfgtf.solve(BUILTIN[problem](dim), self.folder / name, progress=True, **settings | self.settings)

    def grid(self, problem: str) -> GridAnswer:
        folder = self.folder / f"{problem}-grid"
        grid.run(Task(problem, out=str(folder)), GridSettings(self.cells))
        return GridAnswer.read(RunFolder(folder))

    def compare(self, runs: dict[str, mfgtf.Solution], name: str) -> Iterator[Row]:
        """Draw the runs' convergence in one figure, and yield their figures."""
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        for axis, column, title in zip(
            figure.subplots(1, 2), ("objective", "hjb"), ("objective", "HJB residual"), strict=True
        ):
            for label, run in runs.items():
                axis.loglog(
                    *zip(*((row["iteration"], row[column]) for row in run.history[1:]), strict=True), label=label
                )
            axis.set(title=f"{title}, on a fine time grid", xlabel="iteration")
        figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=len(runs))
        plots.save(figure, self.folder / f"{name}.png")
        for label, run in runs.items():
            yield {"run": label, **_figures(run), "on the training grid": run.history[-1]["coarse_objective"]}


def _figures(run: mfgtf.Solution) -> Row:
    return {key: run.report[key] for key in (*PARTS, "standard_error", "hjb", "training_seconds")}


def table1(lab: Lab) -> Iterator[Row]:
    for dim in lab.dims:
        for problem in BUILTIN:
            for recipe in ("paper", "default"):
                yield {
                    "problem": problem,
                    "d": dim,
                    "recipe": recipe,
                    **_figures(lab.train(problem, dim, recipe=recipe)),
                }


def penalty(lab: Lab) -> Iterator[Row]:
    runs = {
        "penalty, 2 steps": lab.train("ot", recipe="paper"),
        "penalty, 8 steps": lab.train("ot", recipe="paper", steps=8),
    }
    runs |= {f"none, {steps} steps": lab.train("ot", recipe="paper", hjb_weight=0, steps=steps) for steps in (2, 8)}
    return lab.compare(runs, "penalty")


def adam(lab: Lab) -> Iterator[Row]:
    return lab.compare(
        {"BFGS": lab.train("ot", recipe="paper"), "Adam": lab.train("ot", recipe="paper", optimizer="adam")}, "adam"
    )


def eulerian(lab: Lab) -> Iterator[Row]:
    for problem in BUILTIN:
        reference = lab.grid(problem)
        answers: dict[str, Any] = {"grid": reference} | {
            recipe: lab.train(problem, recipe=recipe) for recipe in ("paper", "default")
        }
        plots.save(_potentials(reference, answers["default"]), lab.folder / f"{problem}-potentials.png")
        own = reference.fields.mesh
        for solver, answer in answers.items():
            row = {"problem": problem, "solver": solver, "own score": answer.report["objective"]}
            velocity = finite_volume.sampled(answer.velocity, own)
            for cells in (lab.cells // 2, lab.cells, 2 * lab.cells):
                mesh = Mesh(own.low, own.high, cells, STEPS_PER_CELL[problem] * cells, own.horizon)
                row[f"{cells}²"] = finite_volume.score(answer.problem, velocity, mesh)["objective"]
            cut = Mesh(*np.array(AUTHORS_BOXES[problem], float), mesh.cells, mesh.steps, mesh.horizon)
            lossy = finite_volume.score(answer.problem, finite_volume.sampled(answer.velocity, cut), cut, rescale=False)
            yield row | {"authors' box": lossy["objective"], "mass in it": lossy["mass"]}


def _potentials(reference: GridAnswer, solution: mfgtf.Solution) -> Figure:
    mesh, figure = reference.fields.mesh, Figure(figsize=(10, 5.6), layout="constrained")
    for axes, time in zip(figure.subplots(2, 3), (0.0, mesh.horizon), strict=True):
        density = reference.density(mesh.points, time).reshape(mesh.shape)
        ours, theirs = (answer.phi(mesh.points, time).reshape(mesh.shape) for answer in (solution, reference))
        shared = dict(zip(("vmin", "vmax"), np.quantile(ours[density > 1e-3 * density.max()], [0, 1]), strict=True))
        panels = [
            ("network", ours, shared),
            ("grid", theirs, shared),
            ("difference", abs(ours - theirs), {"vmin": 0, "vmax": 1}),
        ]
        for axis, (title, values, colors) in zip(axes, panels, strict=True):
            figure.colorbar(axis.pcolormesh(*mesh.centers, values.T, **colors), extend="max")
            axis.contour(*mesh.centers, density.T, [0.02 * density.max()], colors="w", linewidths=0.8)
            axis.set_title(f"Φ at t = {time:g}: {title}")
    return figure


EXPERIMENTS = {"table1": table1, "penalty": penalty, "adam": adam, "eulerian": eulerian}
