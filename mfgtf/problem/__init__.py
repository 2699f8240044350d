"""What is asked: distributions, cost terms, Lagrangians and the paper's two problems."""

# `Problem(...)` chooses among these kinds, which are built on it.
from mfgtf.problem.evacuation import Evacuation
from mfgtf.problem.family import Family
from mfgtf.problem.model.formulated import Formulated

__all__ = ["Evacuation", "Family", "Formulated"]
