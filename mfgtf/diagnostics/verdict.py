"""The verdict on a run: `good` with evidence that it is within 2%, `poor` with evidence that it is not."""

from typing import Literal, NamedTuple

from mfgtf.diagnostics.critic import Mismatch
from mfgtf.diagnostics.match import Comparison

TOLERANCE = 0.02
PROVEN = 0.06  # a bound is loose by a few times at most, so a gap beyond this is taken as real
MOST_THROUGH_WALLS = 0.005
LARGE_RESIDUAL = 0.3  # of the objective's size
# A critic sees only part of a mismatch, so it is held to less than the tolerance.
SEEN_MISMATCH, ENERGY_TOLERANCE, EXCESS_SHARE = 0.012, 0.01, 0.04
ROWS_A_COLUMN, LEAST_HELD_OUT = 100, 200
MORE = "Give it more time, iterations or width."


class Verdict(NamedTuple):
    word: Literal["good", "poor", "unchecked"]
    reason: str


class GameEvidence(NamedTuple):
    """Each figure is a share of the objective's size, or `None` where there is none.

    Attributes:
        gap: by which the answer may exceed the optimum, and `source`, where that comes from.
        beaten_by: by how much a plan is surely cheaper.
        withheld: why there is no gap.
        residual: the HJB residual.
        noisy: noisy agents against the flow.
    """

    gap: float | None
    source: str
    beaten_by: float | None
    withheld: str | None
    residual: float
    through_walls: float | None = None
    noisy: Comparison | None = None


def of_game(evidence: GameEvidence) -> Verdict:
    gap, beaten_by = evidence.gap, evidence.beaten_by
    if (evidence.through_walls or 0) > 2 * MOST_THROUGH_WALLS:
        return Verdict("poor", f"{evidence.through_walls:.1%} of agents pass through a wall. {MORE}")
    if evidence.noisy and not evidence.noisy.roughly_alike:
        return Verdict("poor", f"Noisy agents who follow the control do not end where the density does. {MORE}")
    if beaten_by is not None and beaten_by > TOLERANCE:
        return Verdict("poor", f"A global plan costs at least {beaten_by:.1%} less than this answer. {MORE}")
    if gap is not None and gap <= TOLERANCE:
        return Verdict("good", f"The objective is within {max(gap, 1e-4):.2%} of the optimum, by {evidence.source}.")
    if gap is not None and gap > PROVEN and beaten_by is None:
        return Verdict("poor", f"The objective may be {gap:.0%} over the optimum, by {evidence.source}. {MORE}")
    if gap is not None:
        return Verdict(
            "unchecked",
            f"The objective is within {gap:.1%} of the optimum by {evidence.source}, which is too loose to show 2%.",
        )
    if evidence.residual > LARGE_RESIDUAL:
        return Verdict("poor", f"The optimality equation is off by {evidence.residual:.0%} of the objective. {MORE}")
    return Verdict(
        "unchecked",
        f"There is no bound, since {evidence.withheld}; the optimality equation is off by {evidence.residual:.1%}.",
    )


class CloudEvidence(NamedTuple):
    """`waste` is by how much the work exceeds the least for the same ends: a squared distance over the variance."""

    comparison: Comparison
    mismatch: Mismatch | None
    waste: float | None
    held_out_rows: int


def can_tell(rows: int, held_out_rows: int, dim: int) -> bool:
    """Say whether there are enough rows for a mismatch of 2% to show."""
    return rows >= ROWS_A_COLUMN * dim and held_out_rows >= LEAST_HELD_OUT


def of_clouds(evidence: CloudEvidence) -> Verdict:
    comparison, mismatch, rows = evidence.comparison, evidence.mismatch, evidence.held_out_rows
    if comparison.excess_share > EXCESS_SHARE:
        if comparison.strays > comparison.missed:
            return Verdict("poor", f"{comparison.strays:.0%} of the moved points land far from the target's. {MORE}")
        return Verdict("poor", f"{comparison.missed:.0%} of the target is left empty. {MORE}")
    if mismatch and mismatch.share - mismatch.error > SEEN_MISMATCH:
        return Verdict(
            "poor", f"The moved points miss the target by {mismatch.share:.1%} of its variance or more. {MORE}"
        )
    if comparison.energy > ENERGY_TOLERANCE + 4 * comparison.noise:
        excess = comparison.energy / max(comparison.noise, 1e-12)
        return Verdict(
            "poor", f"The moved points differ from the target's by {excess:.0f} times the sampling noise. {MORE}"
        )
    if (evidence.waste or 0) > TOLERANCE:
        return Verdict("poor", f"Shorter paths reach the same places, by {evidence.waste:.1%} of the variance. {MORE}")
    if mismatch is None:
        return Verdict(
            "unchecked", f"No mismatch shows, but {rows:,} held-out rows are too few to tell 2% here. Give more rows."
        )
    if mismatch.share + mismatch.error > 2 * TOLERANCE:
        return Verdict(
            "unchecked", f"The mismatch is {mismatch.share:.1%} ± {mismatch.error:.1%} of the variance. Give more rows."
        )
    waste = "" if evidence.waste is None else f", and their paths waste {evidence.waste:.1%} of it"
    return Verdict(
        "good",
        f"On {rows:,} held-out rows the moved points miss the target by about {max(mismatch.share, 0):.1%} of its "
        f"variance{waste}.",
    )
