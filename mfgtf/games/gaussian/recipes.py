"""The two recipes: what each fixes at the outset, and how it reacts to a validation."""

from dataclasses import dataclass, field

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.optimize import armijo, optimizers
from mfgtf.core.optimize.optimizers import Optimizer
from mfgtf.games.gaussian import objective
from mfgtf.games.gaussian.guidance import Guidance
from mfgtf.potential.fitting.start import sketches
from mfgtf.potential.flow.scoring import Score
from mfgtf.problem.system import System
from mfgtf.settings import Settings

ROUND = 25  # iterations on one draw of agents


@dataclass
class Progress:
    """Everything but the optimizer's state that a run needs to go on."""

    weights: Array
    best_weights: Array
    steps: int
    agents: int
    iteration: int = 0
    evaluations: int = 0
    seconds: float = 0.0
    penalty_factor: float = 1.0
    residual: float = np.inf  # the least HJB residual so far
    promised: float = 0.0  # how much the last round lowered the objective of its own agents
    growths: int = 0  # times the network was widened for a target gap
    setbacks: int = 0  # in a row
    best_scores: list[float] = field(default_factory=list)  # after each validation at this number of agents
    history: list[dict[str, float]] = field(default_factory=list)
    stop_reason: str | None = None
    began_from: Array | None = None  # a fingerprint of the first weights


class PaperRecipe:
    """The paper's fixed setting: that of its crowd for a problem with running costs, else that of its transport."""

    penalty = staticmethod(objective.absolute)
    sampling = "random"
    guidance = None

    def __init__(self, system: System, settings: Settings) -> None:
        self.settings, crowded = settings, bool(system.problem.running)
        row = int(np.searchsorted([2, 10, 50], system.dim))
        sides = [(32, 48), (64, 80), (80, 96), (92, 112)] if crowded else [(32, 48), (64, 80), (112, 128), (160, 192)]
        self.agents, self.final_agents = (settings.agents or side**2 for side in sides[row])
        self.steps = settings.steps or (4 if crowded else 2)
        self.alphas = settings.hjb_weight * np.array([10.0, 1.0] if crowded else [3.0, 3.0])
        usual = 10_000 if settings.optimizer == "adam" else 1000
        self.iterations = usual if settings.iterations is None else settings.iterations

    def optimizer(self, name: str) -> Optimizer:
        if name == "adam":
            return optimizers.Adam(1e-3, refinements=0)
        if name == "lbfgs":
            return optimizers.Tfp(1e-2, dense=False)
        return armijo.DenseBfgs()

    def capacity(self, steps: int) -> int:
        return steps

    def ease(self, iteration: int) -> float:
        return 0.0

    def validation_steps(self, steps: int) -> int:
        return max(16, 2 * steps)

    def review(self, progress: Progress, fine: Score, coarse: Score, optimizer: Optimizer) -> None:
        """Keep the latest weights, whatever they score, and move to more agents half way."""
        if np.isfinite(fine.objective):
            progress.best_weights = progress.weights
        if progress.iteration - self.settings.adam_steps >= self.iterations / 2:
            progress.agents = self.final_agents


class DefaultRecipe:
    """Ours: it keeps the best weights, and adds steps and agents until neither helps."""

    penalty = staticmethod(objective.centered_square)
    sampling = "matched"
    TOLERANCE = 1e-4  # of the objective's size: a smaller gain over `WINDOW` validations is a plateau
    RESIDUAL_SHARE = 6e-3
    WINDOW = 3
    MAX_STEPS = 64
    MAX_SETBACKS = 6
    EASING = (0.85, 0.7, 0.5, 0.25)

    def __init__(self, system: System, settings: Settings, warm: bool = False) -> None:
        self.agents = settings.agents or (1024 if system.initial.quasi_random else 4096) * (1 if system.dim <= 4 else 2)
        self.final_agents = 4 * self.agents
        self.steps = settings.steps or 6
        terminal = sketches(system)[1]
        # The terminal residual grows with the weight on log ρ, and should not swamp the rest when that is large.
        self.alphas = settings.hjb_weight * 4 / np.array([np.sqrt(max(1, system.dim / 2)), 1 + terminal.entropy])
        self.certifiable = not system.diffusion  # whether a zero HJB residual proves the optimum
        self.guidance, self.warm = Guidance.for_system(system), warm
        usual = 20_000 if settings.optimizer == "adam" else 2000
        self.iterations = usual if settings.iterations is None else settings.iterations
        # A long journey must not excuse a poor shape, nor an objective near zero demand every digit.
        self.sizes = system.units.cost * np.array([0.01, 5 * max(2, system.dim)])

    def optimizer(self, name: str) -> Optimizer:
        if name == "adam":
            return optimizers.Adam(3e-3, refinements=2)
        if name == "auto":
            return armijo.LimitedBfgs()
        return optimizers.Tfp(1e-2, dense=name == "bfgs")

    def capacity(self, steps: int) -> int:
        """Leave room for more steps, since changing the capacity means compiling again."""
        return max(16, 1 << (steps - 1).bit_length())

    def ease(self, iteration: int) -> float:
        """Return the share of the terminal cost that its Gaussian fit takes in the round of this iteration."""
        stages = min(len(self.EASING), self.iterations // ROUND // 2) if self.guidance and not self.warm else 0
        return self.EASING[iteration // ROUND] if iteration // ROUND < stages else 0.0

    def validation_steps(self, steps: int) -> int:
        return 2 * steps + 1  # an odd count shares no inner stage time with the training grid

    def review(self, progress: Progress, fine: Score, coarse: Score, optimizer: Optimizer) -> None:
        best = progress.best_scores[-1] if progress.best_scores else np.inf
        exact = self.TOLERANCE * float(np.clip(fine.size, *self.sizes))
        # The HJB residual says how far off the optimum is. Gains that are small beside it are not worth their time.
        progress.residual = min(progress.residual, fine.means()["hjb"])
        tolerance = max(exact, self.RESIDUAL_SHARE * progress.residual) / 2**progress.growths
        flattery = fine.objective - coarse.objective  # how much better the training grid makes the weights look
        more_steps = max(progress.steps, min(self.MAX_STEPS, progress.steps + (progress.steps + 1) // 2))
        if not np.isfinite(flattery) or min(fine.objective - best, flattery) > 20 * tolerance:
            # Training has begun to exploit the grid's error, or has blown up: go back, and make that harder.
            progress.weights, progress.steps = progress.best_weights, more_steps
            progress.penalty_factor *= 1.5
            progress.setbacks += 1
            optimizer.reset()
            if progress.setbacks >= self.MAX_SETBACKS:
                progress.stop_reason = "unstable"
            return
        if fine.objective < best + tolerance / 4:  # in a tie the later weights solve the HJB equation better
            progress.best_weights, progress.setbacks = progress.weights, 0
        progress.best_scores.append(min(best, fine.objective))
        window = progress.best_scores[-self.WINDOW - 1 :]
        delivered = best - fine.objective
        overfitted = progress.agents < self.final_agents and progress.promised > max(4 * delivered, 4 * tolerance)
        gain = window[0] - window[-1] if len(window) > self.WINDOW else np.inf
        if progress.iteration and self.ease(progress.iteration - 1):
            progress.best_scores = progress.best_scores[-1:]  # the true cost was not what the last round lowered
        elif self.certifiable and fine.means()["hjb"] < exact and fine.objective < best + tolerance / 4:
            progress.stop_reason = "converged"  # the optimality conditions hold, as they do from a Gaussian start
        elif abs(flattery) > max(4 * tolerance, gain / 4) and more_steps > progress.steps:
            progress.steps = more_steps
        elif overfitted or gain < 1.5 * tolerance * min(self.final_agents / progress.agents, 4) ** 2:
            progress.best_scores = progress.best_scores[-1:]
            if progress.agents < self.final_agents:  # a few agents serve only while the gains are large
                progress.agents *= 2
            elif not optimizer.refine():
                progress.stop_reason = "converged"


Recipe = PaperRecipe | DefaultRecipe
