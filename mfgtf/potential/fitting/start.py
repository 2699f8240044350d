"""Where each recipe starts: its units and its potential."""

from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.potential.fitting import gaussian, subspace
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.moving import PATH_TERMS, SHEARED, MovingPotential
from mfgtf.potential.networks.potential import BasePotential, Potential
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd
from mfgtf.settings import Settings
from mfgtf.units import Units

PAPER_MAX_DIM = 150  # dense BFGS keeps (d + 1)⁴ numbers: 5 GB here
PROBES = 512
E_FOLDINGS = 8  # of a decay over the horizon, which those polynomials follow to a ten-thousandth of the cost
FREE_AXES = 4  # up to this many, every direction trains at full speed


@dataclass(frozen=True)
class Start:
    """A potential, in float64, and the units it works in.

    `origin` is `cold`, `warm` (with an earlier solution's weights), `planned` (it follows a global plan) or `solved`
    (every direction is inert). `gain` is what a convex dual has gained on the linear map, on held-out rows.
    """

    units: Units
    potential: BasePotential
    origin: str = "cold"
    gain: float | None = None

    def reduced(self) -> "Start":
        """Return the same start without its inert axes."""
        full = self.potential
        if not isinstance(full, MovingPotential) or full.active == full.dim:
            return self
        part = MovingPotential.from_config(full.get_config() | {"dim": full.active})
        part.assign(full.active_part(full.arrays()))
        return Start(self.units.leading(full.active), part)


def paper_start(problem: Problem, settings: Settings) -> Start:
    """The paper's network and initial weights, in the user's own lengths."""
    if problem.dim > PAPER_MAX_DIM and settings.optimizer in ("auto", "bfgs"):
        raise InputError(
            f"dim is {problem.dim}, and the paper's dense BFGS fits up to {PAPER_MAX_DIM}. "
            "Use optimizer=lbfgs or the default recipe."
        )
    root = np.linalg.cholesky(problem.transport_weight / np.diag(problem.transport_weight).mean()).T
    units = Units(np.zeros(problem.dim), root, np.linalg.inv(root), problem.horizon)
    depth = 1 if settings.depth is None else settings.depth
    return Start(units, Potential(problem.dim, settings.width or 16, depth, settings.seed, dtype="float64"))


def default_start(problem: Problem, settings: Settings) -> Start:
    """The Gaussian solution, in units that make the transport weight, the horizon and the natural cost 1."""
    units, needed = active_axes(problem, settings.reduce)
    active = max(needed, 1)
    system = System(problem, units)
    frame = _gaussian_frame(system)
    first = frame["spread"][:active, 0]
    last = first * (1 + frame["growth"][:active, 0]) * np.exp(frame["swell"][:active, 0])
    warp = float(np.clip(np.sqrt(last.sum() / first.sum()), 0.1, 10))
    width = settings.width or (48 if active <= 2 else 64)
    fading = bool(frame["swell"][:active, 0].mean() < -0.5)
    sizes = (problem.dim, active, width, settings.depth or 0)
    potential = MovingPotential(*sizes, round(warp, 3), fading, settings.seed, dtype="float64")
    potential.assign(frame)

    rng = np.random.default_rng([settings.seed, 1])
    part = Start(units, potential).reduced()
    cost_spread, stress, axes = _probe(System(problem, part.units), part.potential, rng)
    # Rows of one length, along the directions in which the costs are least like quadratics and the crowd is wide.
    spread = axes * np.hypot(stress, 0.1 / np.sqrt(active)) @ axes.T
    kernel = rng.standard_normal((width, active)) @ spread * np.sqrt(first * last)
    kernel *= 1.5 / np.linalg.norm(kernel, axis=1, keepdims=True)

    length = float(np.sqrt(np.hypot((first * last).mean(), cost_spread)))
    potential.assign({name: frame[name] / length for name in ("start", "spread", "wind", "path")})
    focus = axes * np.maximum(stress, min(FREE_AXES / active, 1) ** 2) @ axes.T
    potential.assign({"kernel": kernel, "kernel_focus": focus})
    return Start(units.lengthened(length), potential, "cold" if needed or settles_early(problem) else "solved")


def settles_early(problem: Problem) -> bool:
    """Say whether running costs bring the crowd to rest too soon for the Gaussian flow's polynomials in time."""
    if not problem.running:
        return False
    running = sketches(System(problem, natural_units(problem, *problem.initial.moments())))[0]
    return bool(np.linalg.eigvalsh(running.curvature).max() > E_FOLDINGS**2)


def natural_units(problem: Problem, mean: Array, cov: Array) -> Units:
    """Return units about `mean` in which the transport weight, the horizon and the mean variance of `cov` are 1."""
    root = np.linalg.cholesky(problem.transport_weight).T
    center = mean.astype(np.float32).astype(float)  # so that a float32 export subtracts it exactly
    units = Units(center, root, np.linalg.inv(root), problem.horizon, 1 / problem.horizon, problem.span[0])
    return units.lengthened(np.sqrt(np.trace(root @ cov @ root.T) / problem.dim))


def gaussian_potential(system: System) -> MovingPotential:
    """Return the Gaussian flow alone, for a system whose axes are all inert."""
    potential = MovingPotential(system.dim, 1, 1, 0, 1.0, dtype="float64")
    potential.assign(_gaussian_frame(system))
    return potential


def sketches(system: System) -> tuple[gaussian.Summary, gaussian.Summary]:
    """Return the sketches of the running and of the terminal costs."""
    problem, units = system.problem, system.units
    return (
        gaussian.summarise(system, problem.running, units.time / units.cost),
        gaussian.summarise(system, problem.terminal, 1 / units.cost),
    )


def active_axes(problem: Problem, reduce: bool) -> tuple[Units, int]:
    """Return units whose axes are the active and then the inert directions, and how many are active."""
    units = natural_units(problem, *problem.initial.moments())
    system = System(problem, units)
    running, terminal = sketches(system)
    cov = system.initial.moments()[1]
    departures = [system.initial.departures(), *running.departures, *terminal.departures]
    if not reduce or problem.drift or problem.proposal:
        departures.append(None)
    active, inert = subspace.split(problem.dim, departures, [cov, *running.matrices, *terminal.matrices])
    needed = len(active)
    if not needed:
        active, inert = inert[:1], inert[1:]
    cov, curvature = (active @ m @ active.T for m in (cov, terminal.curvature + running.curvature / 2))
    stretch = gaussian.straight_map(cov, curvature, terminal.entropy + running.entropy / 2)
    tie_break = 1e-6 * cov * np.abs(stretch).max() / np.abs(cov).max()
    rotation = np.concatenate([subspace.diagonalising(np.eye(len(active)), stretch + tie_break) @ active, inert])
    return replace(units, basis=rotation @ units.basis, inverse=units.inverse @ rotation.T), needed


def _gaussian_frame(system: System) -> dict[str, Array]:
    running, terminal = sketches(system)
    start, cov = system.initial.moments()
    spread = np.sqrt(np.diag(cov))
    growth = np.diag(gaussian.straight_map(cov, terminal.curvature, terminal.entropy)) - 1
    wind = np.zeros((system.dim, PATH_TERMS))
    path = gaussian.mean_path(start, wind, running, terminal)
    if system.drift:
        for _ in range(8):  # the wind depends on the path: settle the two by damped turns
            places = tf.constant(start[:, None] + path @ gaussian.CURVES)
            felt = system.drift.velocity(places, tf.constant(gaussian.TIMES[None])).numpy()
            wind = (wind + felt * gaussian.QUADRATURE @ gaussian.RATES.T) / 2
            path = gaussian.mean_path(start, wind, running, terminal)
    swell = gaussian.spread_path(spread, growth, running, terminal, system.diffusion)
    columns = {"start": start[:, None], "spread": spread[:, None], "growth": growth[:, None]}
    return columns | {"wind": wind, "path": path, "swell": swell}


def _probe(system: System, potential: BasePotential, rng: np.random.Generator) -> tuple[float, Array, Array]:
    """Look at the costs along the Gaussian flow.

    Return how much the running cost differs between agents, and how far, from 0 to 1, the costs' gradients are
    beyond the quadratic part's reach along each of some axes, with those axes as columns.
    """
    count = max(PROBES, 8 * system.dim)
    origin = tf.constant(system.initial.sample(count, rng, "sobol").T)
    times = np.array([0, *clock.warped(np.linspace(0.1, 0.9, 5), 1 / potential.warp), 1])
    frames = potential.snapshots(potential.tensors(), times)
    spreads = [tf.exp(frame["log_spread"]) for frame in frames]
    inputs = (origin - frames[0]["center"]) / spreads[0]
    design = np.concatenate([inputs.numpy(), np.ones((1, count))]).T
    variances, roughness = [], np.zeros((system.dim, system.dim))
    for time, frame, spread in zip(times[1:], frames[1:], spreads[1:], strict=True):
        now = tf.constant([[time]], tf.float64)
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            log_density = system.initial.log_density(frames[0]["center"] + inputs * spreads[0])
            log_density += frames[0]["log_volume"] - frame["log_volume"]
            crowd = Crowd(frame["center"] + inputs * spread, now, log_density, tf.ones_like(log_density))
            marginal = (system.terminal if time == 1 else system.running)(crowd)[1]
        slopes = np.nan_to_num(tape.gradient(marginal, inputs, unconnected_gradients="zero").numpy().T)
        linear = np.linalg.lstsq(design, slopes)[0]
        if system.dim > SHEARED[-1]:  # the quadratic part is diagonal
            linear[:-1] *= np.eye(system.dim)
        rough = slopes - design @ linear
        roughness += rough.T @ rough * (1 if time == 1 else 0.2)
        variances.append(np.var(marginal))
    if not np.isfinite(variances).all():
        raise InputError("A cost is not finite on the crowd's way. Make every cost finite everywhere.")
    values, axes = np.linalg.eigh(roughness)
    stress = np.sqrt(np.maximum(values, 0) / values.max()) if values.max() > 1e-12 else np.ones(system.dim)
    return float(np.sqrt(np.mean(variances[:-1]))), stress, axes
