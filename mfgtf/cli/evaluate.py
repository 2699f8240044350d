"""Score a run again on fresh agents. The run folder is not changed."""

import json
from dataclasses import dataclass

from mfgtf.diagnostics import summary
from mfgtf.training.settings import Scoring, option


@dataclass(frozen=True)
class Output:
    json: bool = option(False, bool, "Print the figures as JSON.")


USAGE = "mfgtf evaluate RUN [--agents=N] [--steps=N]"
OPTIONS = (Scoring, Output)


def run(folder: str, scoring: Scoring, output: Output) -> None:
    from mfgtf.cli import runs

    figures = runs.load(folder).evaluate(scoring.agents, scoring.steps, scoring.seed)
    print(json.dumps(figures, indent=2) if output.json else summary.text(figures))
