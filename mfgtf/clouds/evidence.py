"""What held-out rows show of a map, as the errors of a finding."""

from typing import NamedTuple

from mfgtf.clouds.critic import Mismatch
from mfgtf.core.evidence.match import Comparison
from mfgtf.core.finding import SIZE, TOLERANCE, Error

VISIBLE = 0.6  # of a mismatch: the least that a critic sees, beyond what too few rows hide
UNSEEN = 0.003  # a mismatch too fine for the critic
HIDDEN = 1.5  # times the columns over the rows: the mismatch that sampling leaves, and no check sees
ENERGY_TOLERANCE = 0.01
EXCESS_SHARE = 0.04
FAR_CHANCE = 0.25  # of the variance: under this, an error on a handful of rows may be that of their sample
ROWS_A_COLUMN = 100
LEAST_HELD_OUT = 200


def can_tell(rows: float, held_out_rows: int, dim: int) -> bool:
    """Say whether there are enough rows for a mismatch of 2% to show."""
    return rows >= ROWS_A_COLUMN * dim and held_out_rows >= LEAST_HELD_OUT


class Evidence(NamedTuple):
    """`rows` are those of the smaller cloud, which has `dim` columns.

    These two are squared distances over the variance: the error on rows far from the rest, and the `waste`, by which
    the work exceeds the least for the same ends.
    """

    comparison: Comparison
    mismatch: Mismatch | None
    held_out_rows: int
    rows: float
    dim: int
    far_error: float = 0.0
    waste: float = 0.0

    def errors(self) -> list[Error]:
        found = self.comparison
        strayed = f"{found.strays:.0%} of the moved points land far from the target's"
        if found.strays <= found.missed:
            strayed = f"{found.missed:.0%} of the target is left empty"
        apart = f"The moved points differ from the target's by {found.energy / max(found.noise, 1e-12):.0f} times"
        far = f"On the rows that lie far from the rest, the map is off by {self.far_error:.1%} of the target's variance"
        remedy = "Remove any that are mistakes, take logarithms of a long tail, or give more rows."
        allowed = ENERGY_TOLERANCE + 4 * found.noise
        errors = [
            self._whole(),
            Error.measured(strayed, found.excess_share, tolerance=EXCESS_SHARE, limit=EXCESS_SHARE),
            Error.measured(f"{apart} the sampling noise", found.energy, tolerance=allowed, limit=allowed),
            Error.measured(f"Shorter paths reach the same places, by {self.waste:.1%} of the variance", self.waste),
        ]
        if self.mismatch:
            missed = f"The moved points miss the target by {self.mismatch.share:.1%} of its variance or more"
            errors.append(Error(missed, self.mismatch.share - self.mismatch.error, 0.0, limit=VISIBLE * TOLERANCE))
        if self.far_error > TOLERANCE:  # which then leads, since the critic never sees those rows
            errors.insert(0, Error.measured(far, self.far_error, remedy=remedy, limit=FAR_CHANCE))
        return errors

    def _whole(self) -> Error:
        """Return what the map may get wrong of the target's variance."""
        if not can_tell(self.rows, self.held_out_rows, self.dim):
            few = f"{self.rows:,.0f} rows, of which {self.held_out_rows:,} are held out, are too few to tell 2%"
            return Error(f"No mismatch shows, but {few} in {self.dim} dimensions", remedy="Give more rows.")
        if self.mismatch is None:
            return Error("No mismatch shows, but there was no time for the close check", remedy="Give it more time.")
        seen = abs(self.mismatch.share) + self.mismatch.error  # a critic that does worse than chance has gone astray
        most = seen / VISIBLE + UNSEEN + HIDDEN * self.dim / self.rows + self.waste + self.far_error
        claim = f"The error is {SIZE} of the target's variance, by {self.held_out_rows:,} held-out rows"
        return Error(claim, most=most, remedy="Give more rows.")
