"""An answer as data frames: agents of its crowd, and a summary of that over time or over a family's parameters."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mfgtf.backend import Array

if TYPE_CHECKING:
    import pandas as pd

QUANTILES = (5, 25, 50, 75, 95)  # per cent
TIMES, VALUES = 33, 9  # of a summary; and of each parameter in a family's


class Census(NamedTuple):
    """A crowd at one time: by each population's name the `columns` of some of its agents, and the named `levels`."""

    columns: dict[str, dict[str, Array]]
    levels: dict[str, float]


def carried(solution: Any, times: Array, count: int, seed: int) -> list[Census]:
    """Return the crowd of any answer that has a flow. One that grows is drawn again by its masses."""
    rng, first, found = np.random.default_rng(seed), solution.problem.span[0], [Census({}, {}) for _ in times]
    for name, own in solution.members.items():
        starts, steered = (
            solution.problem.members[name].initial.sample(count, rng, "sobol"),
            own.problem.control is not None,
        )
        for census, t in zip(found, times, strict=True):
            x, _, *growth = own.transport(starts, first, t)
            x = x[rng.choice(count, count, p=np.exp(growth[0]) / np.exp(growth[0]).sum())] if growth else x
            control = (own.control if steered else own.velocity)(x, t)
            stated = own.problem.stated.control if own.problem.stated.general else None
            axes = range(1, control.shape[1] + 1) if steered else own.problem.names
            names = (
                stated if isinstance(stated, list) else [f"{'control' if steered else 'velocity'}_{at}" for at in axes]
            )
            census.columns[name] = dict(zip([*own.problem.names, *names], [*x.T, *control.T], strict=True))
    return found


def sample(census: Census, masses: dict[str, float], count: int) -> "pd.DataFrame":
    """Each population has a share of the rows that goes with its mass."""
    import pandas as pd

    ends = np.round(count * np.cumsum([0, *masses.values()]) / sum(masses.values())).astype(int)
    each = [
        pd.DataFrame(({"population": name} if name else {}) | census.columns[name])[:size]
        for name, size in zip(masses, np.diff(ends), strict=True)
    ]
    return pd.concat(each, ignore_index=True)


def summary(times: Array, censuses: list[Census], names: list[str], report: dict[str, Any]) -> "pd.DataFrame":
    """`names` are those of the populations that it is of."""
    import pandas as pd

    rows = []
    for t, census in zip(times, censuses, strict=True):
        row = {"t": t} | _with_errors(census.levels, report)
        for who in names:
            for name, values in census.columns[who].items():
                figures = {"mean": values.mean(), "spread": values.std()}
                figures |= dict(zip((f"q{own:02}" for own in QUANTILES), np.percentile(values, QUANTILES), strict=True))
                row |= {f"{who}{'.' if who else ''}{name}_{key}": own for key, own in figures.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def sweeps(solution: Any, times: Array) -> "pd.DataFrame":
    """Return a family's aggregates at some values of each parameter, with the others in the middle of their ranges."""
    import pandas as pd

    ranges, game, rows = solution.problem.ranges, solution.problem.game, []
    names = [game.statistics[at].name for at in game.stated]
    for at, name in enumerate(ranges.names):
        for value in np.linspace(ranges.low[at], ranges.high[at], VALUES):
            values = ranges.named(ranges.middle) | {name: value}
            for t, levels in zip(times, solution.aggregates(times, **values), strict=True):
                rows.append(
                    {"varied": name, **values, "t": t}
                    | _with_errors(dict(zip(names, levels, strict=True)), solution.report)
                )
    return pd.DataFrame(rows)


def _with_errors(levels: dict[str, float], report: dict[str, Any]) -> dict[str, float]:
    """After a start at rest each also has its response, in per cent of its level then."""
    found: dict[str, float] = {}
    for name, level in levels.items():
        own = (report.get("aggregates") or {}).get(name, {})
        found |= {name: level, f"{name}_error": np.nan if own.get("error") is None else own["error"]}
        if is_a_base(own):
            found[f"{name}_response"] = 100 * (level - own["at_rest"]) / abs(own["at_rest"])
    return found


def is_a_base(aggregate: dict[str, Any]) -> bool:
    """Say whether one of a report's aggregates has a level at rest that is far enough from zero to take shares of."""
    return abs(aggregate.get("at_rest", 0)) > 10 * (aggregate.get("error") or 0)
