"""Score a run again on fresh agents. The run folder is not changed."""

import json
from dataclasses import dataclass

from mfgtf.serve.figures import summary
from mfgtf.settings import Scoring, option


@dataclass(frozen=True)
class Output:
    json: bool = option(False, bool, "Print the figures as JSON.")
    leave_one_out: bool = option(
        False, bool, "Train again without each inner snapshot, and score the prediction of it."
    )


USAGE = "mfgtf evaluate RUN [--agents=N] [--steps=N] [--leave_one_out]"
OPTIONS = (Scoring, Output)


def run(folder: str, scoring: Scoring, output: Output) -> None:
    from mfgtf.cli import runs

    if output.leave_one_out:
        from mfgtf import solver

        rows = solver.leave_one_out(runs.load(folder), progress=True)
        print(json.dumps({"leave_one_out": rows}, indent=2) if output.json else summary.predictions(rows))
        return
    figures = runs.load(folder).evaluate(scoring.agents, scoring.steps, scoring.seed)
    print(json.dumps(figures, indent=2) if output.json else summary.text(figures))
