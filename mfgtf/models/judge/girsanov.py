"""The optimum itself, where the noise acts as the control does.

If B R⁻¹Bᵀ is the noise's covariance over some θ, the least cost is −θ log E exp(−cost/θ) along uncontrolled paths. By
Girsanov's theorem that is the same mean along the answer's own paths, of Φ(start) plus the integral of the HJB residual
in place of the cost. It holds for any Φ. Where the weights are uneven, a particle filter takes the mean.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.special import logsumexp

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.models.judge.regret import Distances, Regret
from mfgtf.models.monte_carlo import HALVES, MANY_AXES, Sample
from mfgtf.models.networks import residual
from mfgtf.models.policies.answer import Answer, AnyAnswer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.strategy import Equilibrium, context
from mfgtf.models.simulator import Simulator
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import variables

STARTS, PARTICLES = 8, 128  # in each half, and from each start
UNSEEN = 0.3  # of the gap: what paths too rare to be drawn may add
SOURCE = "Girsanov's formula"


def temperature(answer: AnyAnswer) -> float | None:
    """Return θ, if the answer is one population's network and its game has one."""
    game = answer.game
    plain = not (game.discount or game.planned or game.features & {"bounds", "common_noise", "pairs", "events"})
    if not (plain and isinstance(answer, Answer) and answer.kind == "network" and len(game.players) == 1):
        return None
    (player,), inverse = game.players, game.inverse_prices[0]
    if inverse is None or not player.noisy:
        return None
    known = {name: np.ravel(value)[:16, None] for name, value in game.probes(0).items()}
    steering = arrays.affine(player.drift, variables("u", len(inverse)), known)[..., :-1]
    noise = [arrays.stacked(own, known, (16, 1))[..., 0].T for own in (player.noise, *player.shared)]
    covariance = noise[0][:, None] ** 2 * np.eye(game.dim) + sum(own[:, None] * own[:, :, None] for own in noise[1:])
    mobility = steering @ inverse @ steering.swapaxes(-1, -2) + 0 * covariance
    theta = float(np.abs(covariance).sum() / (np.abs(mobility).sum() + 1e-300))
    return theta if np.abs(theta * mobility - covariance).max() <= 1e-5 * np.abs(covariance).max() else None


def regret(answer: AnyAnswer, sample: Sample, dtype: str, seed: list[int], theta: float, nearby: Regret) -> Regret:
    """Return what a `nearby` search has found, with the saving of the optimum in place of its own."""
    game, strategy = answer.game, answer.strategy(dtype)
    assert isinstance(strategy, Equilibrium)
    starts = STARTS // 2 if game.dim > MANY_AXES else STARTS
    simulator = Simulator(game, partial(answer.strategy, dtype), 1, starts * PARTICLES, dtype, held=True)
    price = np.linalg.inv(game.inverse_prices[0])  # type: ignore[arg-type]

    def residuals(x: Tensor, t: Tensor) -> Tensor:
        return residual.of(strategy.policies[0], context(strategy, Ask(x, t))).value  # type: ignore[arg-type]

    kernel, times = Kernel(residuals), sample.times
    lengths = np.gradient(times) * np.r_[0.5, np.ones(len(times) - 2), 0.5]

    def run(filtered: bool, half: int, times: Array = times) -> Array:
        """Return for each start the mean, variance and soft minimum of the residual's integral, and the effort."""
        rng = np.random.default_rng([*seed, half, filtered])
        state, paid = game.starts(0, starts, rng).T.repeat(PARTICLES, 1).astype(dtype), np.zeros((starts, PARTICLES))
        effort = np.zeros(starts)
        for start, end, length in zip(times, [*times[1:], times[-1]], lengths, strict=False):
            arguments = [tf.constant(state), tf.constant(np.full((1, simulator.count), start, dtype))]
            paid += length * kernel.run(*arguments).reshape(paid.shape)
            if filtered:
                state, paid = _resampled(state, paid, theta, rng)
            step = simulator.step(state, start, end, simulator.shocks(rng, end - start, paired=False))
            state = step.state
            effort += length * (step.control * (price @ step.control)).sum(0).reshape(paid.shape).mean(1) / 2
        return np.array([paid.mean(1), paid.var(1, ddof=1), _soft_minimum(paid, theta), effort])

    run(False, 0, times[:1])  # compiles
    with ThreadPoolExecutor(HALVES) as threads, np.errstate(all="ignore"):
        mean, variance, least, effort = np.hstack(list(threads.map(partial(run, False), range(HALVES))))
        if variance.mean() > theta**2:
            least = np.minimum(least, np.hstack(list(threads.map(partial(run, True), range(HALVES))))[2])
    gaps = mean - least
    saving, error = float(gaps.mean()), float(gaps.std(ddof=1) / np.sqrt(len(gaps)))
    second_order = min(variance.mean() / (2 * theta), 1.5 * saving)
    doubt, stake = (1 + UNSEEN) * max(saving, second_order) - saving + 2 * error, float(effort.mean())
    size = nearby.distances.size  # the saving is the price of the control's error, as the stake is of the control
    return Regret(
        saving, doubt, saving - 2 * error, stake, Distances(size * saving / stake, size * error / stake, size), SOURCE
    )


def _soft_minimum(paid: Array, theta: float) -> Array:
    return -theta * (logsumexp(-paid / theta, 1) - np.log(paid.shape[1]))


def _resampled(state: Array, paid: Array, theta: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the particles of a start again, if a few of them hold most of its weight."""
    level = _soft_minimum(paid, theta)[:, None]
    weights, picks = np.exp((level - paid) / theta) / PARTICLES, np.arange(paid.size).reshape(paid.shape)
    uneven = (weights**2).sum(1) > 2 / PARTICLES
    for row in np.flatnonzero(uneven):
        drawn = np.searchsorted(weights[row].cumsum(), (np.arange(PARTICLES) + rng.random()) / PARTICLES)
        picks[row] = row * PARTICLES + np.minimum(drawn, PARTICLES - 1)
    return state[:, picks.ravel()], np.where(uneven[:, None], level, paid)
