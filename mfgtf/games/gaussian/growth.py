"""More capacity for a run that has converged short of its target gap."""

from dataclasses import replace

import numpy as np

from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.potential.networks.moving import MovingPotential

MAX_GROWTHS = 3


def grown(trainer: Trainer) -> Trainer:
    """Return a trainer for the same flow with half as many units again and twice the agents."""
    old, progress = trainer.start.potential, trainer.progress
    assert isinstance(old, MovingPotential)
    seed = trainer.settings.seed + progress.growths + 1
    new = MovingPotential.from_config(old.get_config() | {"width": old.width + (old.width + 1) // 2, "seed": seed})
    weights, rng = new.arrays(), np.random.default_rng(seed)
    kernel = old.arrays()["kernel"]
    # New units look where the trained ones do. They start silent: their readout is zero, and no old unit hears them.
    weights["kernel"] = rng.normal(size=(new.width, old.width)) @ kernel / np.sqrt(old.width)
    for name, value in old.arrays().items():
        weights[name][: len(value)] = 0
        weights[name][: value.shape[0], : value.shape[1]] = value
    new.assign(weights)
    larger = Trainer(trainer.system.problem, trainer.settings, replace(trainer.start, potential=new), trainer.devices)
    flat = larger.progress.weights
    larger.progress = replace(
        progress,
        weights=flat,
        best_weights=flat,
        agents=2 * progress.agents,
        growths=progress.growths + 1,
        best_scores=progress.best_scores[-1:],
        stop_reason=None,
    )
    return larger
