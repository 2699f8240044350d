"""What the simulator and the served signatures ask of an answer. Tensors have one agent in each column."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from mfgtf.backend import Tensor, tf
from mfgtf.problem.model.game import Game

Weights = Mapping[str, Tensor]
Given = dict[str, Tensor]  # the rows of each kind of a game's variables


class Ask(NamedTuple):
    """`x [d, N]` and `t [1, N]`, and under common noise the `observed` aggregates.

    With `moments`, the columns are so many equal blocks, each at one time, so what depends on that is found once.
    """

    x: Tensor
    t: Tensor
    observed: Tensor = None
    moments: int | None = None


class Moments:
    """The distinct times `t` among some that come in so many equal blocks, if that is known."""

    def __init__(self, t: Tensor, count: int | None) -> None:
        self.block = t.shape[1] // count if count else 1
        self.t = t[:, :: self.block] if count else t

    def spread(self, rows: Tensor) -> Tensor:
        """Map rows at those times to all the columns."""
        if self.block == 1:
            return rows
        return tf.reshape(tf.broadcast_to(rows[:, :, None], [*rows.shape, self.block]), [rows.shape[0], -1])


class Policy(Protocol):
    """One population's. It is made from the game, the population's index, and its weights."""

    def control(self, given: Given) -> Tensor:
        """Return `[m, N]`, which may still break a bound."""

    def value(self, given: Given) -> Tensor:
        """Return the cost to go, `[1, N]`."""


class Density(Protocol):
    """One population's. Its mass is that of those who are present."""

    def log_density(self, ask: Ask) -> Tensor: ...

    def score(self, ask: Ask) -> Tensor:
        """Return the log-density's gradient, `[d, N]`."""


class Strategy(Protocol):
    """Everyone's, by the population's index."""

    game: Game
    parameters: Tensor  # of a family, `[k, N]`

    def levels(self, ask: Ask) -> Tensor:
        """Return the game's statistics as the answer foresees them, or as they are observed."""

    def control(self, index: int, ask: Ask) -> Tensor:
        """Return a control that keeps within every bound."""

    def value(self, index: int, ask: Ask) -> Tensor: ...

    def eagerness(self, index: int, ask: Ask) -> Tensor:
        """Return what is over zero where an agent chooses to leave."""

    def log_density(self, index: int, ask: Ask) -> Tensor: ...

    def score(self, index: int, ask: Ask) -> Tensor: ...

    def trusted(self, index: int, ask: Ask) -> Tensor:
        """Return 1 within the crowd that the answer was checked on, and 0 elsewhere."""
