"""The seconds to solve an economy's path after a shock: the first time, again, and from the first answer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import mfgtf
from benchmarks.timing import Row


def economy(fall: float) -> mfgtf.Problem:
    """It is that of `docs/tutorial-economy.md`."""
    firms = {"made": "tfp*capital**(1/3)*0.93**(2/3)", "r": "made/(3*capital) - 0.06", "w": "2*made/(3*0.93)"}
    return mfgtf.Problem(
        mfgtf.LongRun({"tfp": 1}, mfgtf.Uniform(low=[0], high=[9])), [mfgtf.Formula("1/c")], [mfgtf.LongRun()],
        horizon=100, discount=0.0533, columns=["a", "z"], states={"z": {"values": [0.3, 1]}}, bounds={"a": (0, np.inf)},
        jump=[{"rate": "where(z < 1, 0.9, 0.1)", "to": {"z": "1.3 - z"}}], controls={"c": (0, np.inf)},
        drift={"a": "w*z + r*a - c"}, aggregates={"capital": "a"}, define=firms | {"tfp": f"1 - {fall}*exp(-t/4)"},
    )  # fmt: skip


def measure(options: Any) -> Iterator[Row]:
    first = mfgtf.solve(economy(0.02))
    later = {"a second": mfgtf.solve(economy(0.03)), "a second, warm": mfgtf.solve(economy(0.03), warm_start=first)}
    for name, own in ({"the first": first} | later).items():
        report = own.report
        yield {
            "shock": name,
            "solving s": report["training_seconds"],
            "s": report["seconds"],
            "verdict": report["verdict"],
        }
