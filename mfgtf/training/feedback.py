"""Train a deep feedback law on J, with a mild HJB penalty that settles Φ along the directions that no control feels."""

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.layers.activations import Keep
from mfgtf.optimize.minibatch import Schedule
from mfgtf.planning.start import Start, sketches
from mfgtf.problem.system import System
from mfgtf.simulation import agents
from mfgtf.simulation.job import Job
from mfgtf.simulation.scoring import Score, Scorer
from mfgtf.training.objective import centered_square
from mfgtf.training.polish import on_agents

HELD_OUT, BATCH, RATE = 2048, 128, 6e-3
TIME_STEPS, STEP_TOLERANCE = (12, 24, 48, 96), 1e-3
SOLVED = 1e-3  # of the objective's size: an HJB residual under which the start is the optimum
PENALTY = 0.1


def gentle(residual: Tensor, share: Tensor, noise: Tensor, keep: Keep) -> Tensor:
    """A square that turns linear, so that a tall obstacle's residual cannot outweigh J."""
    return tf.sqrt(1 + 4 * centered_square(residual, share, 0.0, keep)) - 1


class FeedbackTraining:
    def __init__(self, job: Job, start: Start) -> None:
        self.job, self.potential = job, start.potential
        self.system = System(job.problem, start.units, tracks_density=job.problem.feels_density)
        self.scorer = Scorer(self.system, self.potential, job.devices, job.settings.dtype)
        self.held_out = job.devices.place(
            agents.draw(self.system, HELD_OUT, 128, job.rng("held out"), "sobol", job.settings.dtype)
        )

    def solved(self) -> bool:
        score = self._score(2 * TIME_STEPS[-1])
        return bool(score.means()["hjb"] < SOLVED * score.size)

    def run(self, effort: int) -> None:
        """Train in place, and keep the result if it scores lower on held-out agents and a finer time grid."""
        job, settings, weights = self.job, self.job.settings, self.potential.arrays()
        fine = self._score(2 * TIME_STEPS[-1])
        enough = (n for n in TIME_STEPS if abs(self._score(n).objective - fine.objective) < STEP_TOLERANCE * fine.size)
        steps = settings.steps or next(enough, TIME_STEPS[-1]) * effort
        alphas = settings.hjb_weight * PENALTY / np.array([1, 1 + sketches(self.system)[1].entropy, np.inf])
        descent, draw = on_agents(job, self.system, self.potential, range(steps, steps + 5), BATCH, gentle, alphas)
        count = int(np.clip(150 * self.system.dim, 1500, 2000)) * effort
        descent.run(
            f"feedback-{effort}",
            draw,
            Schedule(count, BATCH, RATE / effort / self.system.dim**0.5, hold=0.2),
            share=0.8,
        )
        if np.isfinite(fine.objective) and not self._score(2 * TIME_STEPS[-1]).objective < fine.objective:
            self.potential.assign(weights)

    def _score(self, steps: int) -> Score:
        return self.scorer(self.scorer.layout.flatten(self.potential.arrays()), steps, self.held_out)
