"""What a judge finds of an answer, and the one rule that turns that into a verdict.

An answer is `poor` if some error is surely over its limit, and `good` if every error is surely within its tolerance.
Otherwise it is `unchecked`. So doubt counts against an answer, and a figure that is not a number is no evidence.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

Word = Literal["good", "unchecked", "poor"]
WORDS: tuple[Word, ...] = ("good", "unchecked", "poor")
TOLERANCE = 0.02
SURELY_OFF = 0.05  # the limit on a mass or an aggregate, whose own measure is rougher than a cost's
SIZE = "\0"  # where a claim states its error's size. No user's name holds it.
MORE = "Give it more time, iterations or width."


class Error(NamedTuple):
    """One way in which an answer may be off: by at `least` one share of something, and at `most` another.

    Attributes:
        claim: a sentence without its stop, which says what the error is a share of and what shows it.
        remedy: what to do unless it is good.
        rule: whether the error breaks a rule of the game, so that it is no use to be cheap.
    """

    claim: str
    least: float = 0.0
    most: float = math.inf
    remedy: str = ""
    tolerance: float = TOLERANCE
    limit: float = TOLERANCE
    rule: bool = False

    @classmethod
    def measured(cls, claim: str, size: float, **rest: Any) -> "Error":
        """Return an error that is known exactly. One that is not a number has blown up."""
        size = math.inf if math.isnan(size) else size
        return cls(claim, size, size, **rest)

    @property
    def word(self) -> Word:
        if self.least > self.limit:
            return "poor"
        return "good" if self.most <= self.tolerance else "unchecked"

    @property
    def reason(self) -> str:
        if self.word == "good":
            return f"{self.claim.replace(SIZE, f'at most {max(self.most, 1e-4):.2%}')}."
        if self.word == "poor":
            return f"{self.claim.replace(SIZE, f'at least {self.least:.1%}')}. {self.remedy or MORE}"
        loose = f", which is too loose to show {self.tolerance:.0%}" if SIZE in self.claim else ""
        return f"{self.claim.replace(SIZE, f'up to {self.most:.1%}')}{loose}. {self.remedy}".strip()

    def at(self, place: str) -> "Error":
        return self._replace(claim=f"At {place}: {self.claim[0].lower()}{self.claim[1:]}")


@dataclass
class Finding:
    """`figures` are the report's. The first of the `errors` is the main one, and the rest could only belie it."""

    figures: dict[str, Any]
    errors: list[Error]

    @property
    def worst(self) -> Error:
        """A broken rule, or else the first of the least favourable."""
        return max(self.errors, key=lambda own: (WORDS.index(own.word), own.rule and own.word == "poor"))

    @property
    def verdict(self) -> Word:
        return self.worst.word

    @property
    def breaks_a_rule(self) -> bool:
        return self.verdict == "poor" and self.worst.rule

    @property
    def rank(self) -> tuple[int, float]:
        """The lower, the better."""
        return WORDS.index(self.verdict), self.errors[0].most

    def meets(self, target_gap: float) -> bool | None:
        """Say whether the gap is within this share of the objective, if there is a gap."""
        gap = self.figures.get("gap")
        return None if gap is None else bool(gap <= target_gap * abs(self.figures["objective"]))


def largest_first(each: list[list[Error]]) -> list[Error]:
    """Join the errors of several populations or times, so that the largest main one leads."""
    return [error for own in sorted(each, key=lambda own: -own[0].most) for error in own]
