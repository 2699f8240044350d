"""When to measure the networks' error, and when to stop."""

from dataclasses import asdict, dataclass, fields

import numpy as np

from mfgtf.core.job import Arrays

FIRST_CHECK, SOONEST, LATEST = 12, 3, 1.4  # steps to the first; the fewest between two; and the most, as a factor
MARGIN = 0.75  # of the target: what the measured error must fall to, since it is itself an estimate
GAIN, NEAR_GAIN = 0.93, 0.75  # of the last check's error: what counts as a gain; and within twice the target
SETTLING = 0.15  # of the steps so far: the short ones that end a training that no longer gains
SMOOTHING = 0.5  # of the loss, over the steps


@dataclass
class Progress:
    """The error falls as the root of the loss does, which tells when it is worth measuring again.

    Attributes:
        since: the step at which the weights last started afresh.
        checked: the step of the last check, which found the `error` at the `checked_loss`.
        last: the step at which to end, once the checks show no gain.
    """

    steps: int = 0
    since: int = 0
    loss: float = np.inf
    checked: int = 0
    checked_loss: float = np.inf
    error: float = np.inf
    last: int = 0

    def step(self, loss: float) -> None:
        fresh = self.steps == self.since or not np.isfinite(self.loss)
        self.steps, self.loss = self.steps + 1, loss if fresh else loss ** (1 - SMOOTHING) * self.loss**SMOOTHING

    @property
    def settling(self) -> bool:
        return self.last > 0

    def due(self, target: float) -> bool:
        if self.settling:
            return self.steps >= self.last
        if self.checked <= self.since:
            return self.steps >= self.since + FIRST_CHECK
        foreseen = self.error * np.sqrt(self.loss / (self.checked_loss + 1e-300))
        return self._overdue or (self.steps >= self.checked + SOONEST and foreseen <= MARGIN * target)

    @property
    def _overdue(self) -> bool:
        return self.steps - self.since >= LATEST * (self.checked - self.since)

    def check(self, error: float, target: float) -> None:
        """The error is noisy, and far from the answer may not show a gain. So a loss that moves much counts as one."""
        near, ratio = error < 2 * target, self.loss / (self.checked_loss + 1e-300)
        moving = ratio < 1 / 2 if near else not 1 / 1.5 < ratio < 1.5
        if self._overdue and not (self.settling or moving or error < (NEAR_GAIN if near else GAIN) * self.error):
            self.last = self.steps + max(int(SETTLING * self.steps), 2 * SOONEST)
        self.checked, self.checked_loss, self.error = self.steps, self.loss, error

    def outcome(self, target: float) -> str | None:
        """Return why to stop, if it is time to."""
        if self.error <= (target if self.settling else MARGIN * target):
            return "converged"
        return "stalled" if self.settling and self.steps >= self.last else None

    def stored(self) -> Arrays:
        return {name: np.array(own) for name, own in asdict(self).items()}

    @classmethod
    def of(cls, stored: Arrays) -> "Progress":
        return cls(*(stored[own.name].item() for own in fields(cls)))
