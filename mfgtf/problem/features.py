"""What a problem has beyond one crowd that moves freely and pays for where it is.

Whatever solves or judges a problem lists the features that it handles, and leaves a problem with any other alone. Any
attribute of a problem that is set counts as a feature of its name, so a new key cannot be ignored by an oversight.
"""

from typing import Any

import numpy as np

Features = frozenset[str]

PLAIN = frozenset(
    ("initial", "proposal", "dim", "horizon", "kind", "columns", "transport_weight", "running", "terminal")
)
NOISE = frozenset({"diffusion"})
DRIFT = frozenset({"drift", "state_matrix"})
FLOOR = frozenset({"domain"})
BOUNDED_SPEED = frozenset({"control", "limit"})  # what a velocity that is free but for its limit may be stated by
STEERING = BOUNDED_SPEED | {"power", "hamiltonian"}
CROWDING = frozenset({"density", "pairs"})  # of the terms
RIVALS = frozenset({"populations", "equilibrium"})
PARAMETERS = frozenset({"ranges"})
SNAPSHOTS = frozenset({"clouds", "times", "masses", "clock", "growth"})
FORMULA_KEYS = (
    *("controls", "noise", "common_noise", "aggregates", "prices", "define", "series", "bounds", "periodic"),
    *("discount", "states", "jump", "draws", "exit", "entry", "guess"),
)
EVACUATION_KEYS = ("people", "exits", "jam_density")

FREE_VELOCITY = NOISE | DRIFT | BOUNDED_SPEED | CROWDING
ANY_MOTION = FREE_VELOCITY | STEERING


def attributes(owner: Any, plain: Features) -> Features:
    """Return the names of the public attributes that are set and not `plain`."""
    return frozenset(name for name, value in vars(owner).items() if name[0] != "_" and _is_set(value)) - plain


def _is_set(value: Any) -> bool:
    return isinstance(value, np.ndarray) or bool(value)
