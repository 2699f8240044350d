"""What a population would save by its best response, as one of the judge's searches finds it."""

from typing import NamedTuple

from mfgtf.core.finding import SIZE, Error

DENSITY_TOLERANCE = 0.1  # in L1
AT_REST = 0.01  # of what the costs vary by: the least stake, for a crowd that hardly steers


class Regret(NamedTuple):
    """In the user's unit of cost.

    Attributes:
        saving: what the search found; `doubt`, what more there may be; and `sure`, what there is at least.
        stake: ½ E∫ uᵀH_uu u dt, or less if no control at all would cost less more. No constant changes it.
        control_error: the control's distance from the best response's, as a share of that.
        density_error: the served density's L1 distance from the judge's own, where agents feel it.
        blind: why the search could have missed a better response, if it could.
    """

    saving: float
    doubt: float
    sure: float
    stake: float
    control_error: float
    source: str
    density_error: float = 0.0
    blind: str | None = None

    def errors(self, population: str) -> list[Error]:
        who = f"The population {population!r}" if population else "An agent"
        most = (self.saving + self.doubt) / self.stake
        moved = f"the density that agents feel moves by {self.density_error:.0%} on a finer lattice"
        errors = [
            Error(f"{who} could save {SIZE} of what is at stake, by {self.source}", self.sure / self.stake, most),
            Error(
                f"Nobody could save over {most:.1%}, but {moved}", most=self.density_error, tolerance=DENSITY_TOLERANCE
            ),
        ]
        if self.blind:
            errors.append(Error(f"No nearby control saves over {most:.1%}, but {self.blind}"))
        return errors
