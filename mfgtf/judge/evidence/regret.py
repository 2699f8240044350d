"""What a population would save by its best response, as one of the judge's searches finds it."""

from typing import NamedTuple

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
