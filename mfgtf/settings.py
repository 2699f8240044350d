"""How to solve. Each field is a flag of `mfgtf train` and a keyword of `mfgtf.solve`."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from mfgtf.errors import InputError, suggestion


def option(default: Any, kind: Any, text: str, least: float = 0, most: float = math.inf) -> Any:
    """Declare a setting. `kind` is `int`, `float`, `bool`, `str` or a tuple of choices."""
    return field(default=default, metadata={"kind": kind, "help": text, "range": (least, most)})


def check_options(options: Any) -> None:
    """Check every field of a dataclass of `option`s, and make its numbers plain Python ones."""
    for item in fields(options):
        value, kind, (least, most) = getattr(options, item.name), item.metadata["kind"], item.metadata["range"]
        if value is None and item.default is None:
            continue
        if isinstance(kind, tuple) and value not in kind:
            raise InputError(f"{item.name} is {value!r}. {suggestion(str(value), kind)}")
        if kind is bool and not isinstance(value, bool):
            raise InputError(f"{item.name} is {value!r}. Give True or False.")
        if kind in (int, float):
            fits = isinstance(value, numbers.Integral if kind is int else numbers.Real) and least <= value <= most
            if not fits or not math.isfinite(value):
                span = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:,.10g}"
                raise InputError(f"{item.name} is {value!r}. Give a {'whole ' if kind is int else ''}number {span}.")
            object.__setattr__(options, item.name, kind(value))


@dataclass(frozen=True)
class Settings:
    """A setting left at `None` is the recipe's to choose."""

    seed: int = option(0, int, "Seed of the initial weights and of every agent.", most=2**32 - 1)
    recipe: str = option("default", ("default", "paper"), "Ours, which tunes itself, or the paper's fixed setting.")
    optimizer: str = option(
        "auto", ("auto", "lbfgs", "bfgs", "adam"), "auto is BFGS with Armijo backtracking; lbfgs and bfgs are TFP's."
    )
    max_minutes: float | None = option(None, float, "Stop training after this long, and keep the best so far.")
    target_gap: float | None = option(
        None,
        float,
        "Add units and agents until the gap is under this share of the objective, such as 0.005.",
        1e-6,
        0.25,
    )
    target_error: float = option(
        0.02, float, "The relative error of a model's controls at which its solver may stop.", 1e-4, 0.25
    )
    strategy: str = option(
        "auto", ("auto", "single", "mirrored", "multiworker", "tpu"), "How to spread agents over devices."
    )
    dtype: str = option("float32", ("float32", "float64"), "Float type of training.")
    width: int | None = option(None, int, "Units in each layer of the network.", 1, 4096)
    depth: int | None = option(None, int, "Residual layers after the first.", 0, 64)
    steps: int | None = option(None, int, "RK4 steps in training; the default recipe adds more as needed.", 1, 256)
    agents: int | None = option(None, int, "Training agents; the default recipe adds more as needed.", 16, 2**24)
    iterations: int | None = option(None, int, "The most optimizer iterations.", 0)
    adam_steps: int = option(0, int, "Adam steps to take first, as a warm start.")
    hjb_weight: float = option(1.0, float, "Factor on the recipe's HJB penalty; 0 turns it off.")
    reduce: bool = option(True, bool, "Solve independent Gaussian directions directly, and train on the rest.")

    def __post_init__(self) -> None:
        check_options(self)
        if self.target_gap and self.recipe == "paper":
            raise InputError("target_gap changes the network, which recipe=paper fixes. Leave one of them out.")

    @property
    def fixed_effort(self) -> bool:
        """Whether the user has said how hard to try, so that no stage tries again with more."""
        return self.iterations is not None or self.width is not None

    def require_unset(self, names: Iterable[str], owner: str) -> None:
        """Refuse any of these settings, which would be ignored."""
        for item in fields(self):
            if item.name in names and getattr(self, item.name) != item.default:
                raise InputError(f"{owner} takes no {item.name}, which is for the paper's networks. Leave it out.")

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Settings":
        known = [item.name for item in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(f"{name} is not a setting. {suggestion(name, known)}")
        return cls(**keywords)


@dataclass(frozen=True)
class Scoring:
    """The flags of `mfgtf evaluate`, and the arguments of `Solution.evaluate`."""

    agents: int | None = option(None, int, "Fresh agents to score on (65,536).", 32, 2**30)
    steps: int | None = option(None, int, "RK4 steps (doubled until the objective settles).", 1, 1024)
    seed: int | None = option(None, int, "Seed of the agents (one that the run did not use).", most=2**32 - 1)

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True)
class Sampling:
    """The arguments of `Solution.sample`."""

    count: int = option(1000, int, "Agents to draw.", 1, 10_000_000)
    seed: int = option(0, int, "Seed of those.", most=2**32 - 1)

    def __post_init__(self) -> None:
        check_options(self)


OF_THE_PAPERS_NETWORKS = ("optimizer", "depth", "steps", "agents", "adam_steps", "hjb_weight")
RESUMABLE = ("max_minutes", "strategy")  # may change when a run resumes
