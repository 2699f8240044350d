"""A grid's own flow, as the tables of `models.policies.table`."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array, tf
from mfgtf.grid.levelling import levelled
from mfgtf.grid.mesh import Fields, Mesh
from mfgtf.grid.options import GridSettings
from mfgtf.grid.solver import solve_on_grid
from mfgtf.grid.sweeps import steps_for
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost, Term

CELLS, NOISY_CELLS, MOST_CELLS, NOISY_STEPS = 176, 160, 256, 32
BLUR, FAR_BLUR, FAR_SHARE = 1.1, 5.0, 1e-3  # in cells; and the weight of the wider blur, which reaches strays
CAUTION = 1.0  # spreads of one step's noise, by which walls are thickened
OUTLIERS = 1e-4  # the share of the crowd that lies outside what is trusted


def tables(
    problem: Problem, box: Array, optimum: float, error: float, say: Callable[[str], None], late: Callable[[], bool]
) -> dict[str, Array]:
    """Solve on a fine grid. A rough one has found the `optimum` with its `error`, within the ends `box [2, d]`."""
    cells, solved = CELLS, problem
    if problem.diffusion:
        # A grid sees noisy agents only at its own times, and would let them graze steep walls in between.
        wanted = np.ptp(box, axis=0).max() * np.sqrt(NOISY_STEPS / (3 * problem.diffusion * problem.horizon))
        cells = int(np.clip(wanted, NOISY_CELLS, MOST_CELLS))
        steps = max(steps_for(problem, Mesh(box[0], box[1], cells, 1, problem.horizon)), 1)
        margin = CAUTION * np.sqrt(2 * problem.diffusion * problem.horizon / steps)
        solved = problem.changed(running=[thickened(term, margin, problem) for term in problem.running])
    answer = solve_on_grid(solved, GridSettings(cells, 1e-3, 600), say, late)
    fields, mesh = answer.fields, answer.fields.mesh
    times, density, control, phi = _noisy(fields) if problem.diffusion else _quiet(problem, fields)
    change, lowered = abs(answer.report["objective"] - optimum), levelled(problem)
    optimum, error = (optimum, error + change) if problem.diffusion else (answer.report["objective"], change / 2)
    constants = {"transport": 0.0, "running": lowered.rate * problem.horizon, "terminal": lowered.last}
    parts = np.array([answer.report[part] - own for part, own in constants.items()])
    stake = max(abs(parts.sum()), np.abs(parts).sum() / 2)
    order = np.sort(density.reshape(len(times), -1), 1)
    faint = (order.cumsum(1) * mesh.volume > OUTLIERS).argmax(1)
    stored = {"0.density": density[..., None], "0.control": control, "0.phi": phi[..., None]}
    return (
        {name: own.reshape(-1, own.shape[-1]).astype(np.float32) for name, own in stored.items()}
        | {f"axis{axis}": centers for axis, centers in enumerate(mesh.centers)}
        | {"times": times, "density_times": times, "levels": np.zeros((len(times), 0))}
        | {"0.floor": np.log(order[range(len(times)), faint] / 2)[:, None]}
        | {"optimum": np.array([optimum, error]), "stake": np.array(stake)}
    )


def thickened(term: Term, margin: float, problem: Problem) -> Term:
    """Return a Python cost as its largest value within `margin`."""
    if not isinstance(term, Cost):
        return term
    shifts = margin * np.concatenate([np.zeros((1, problem.dim)), np.eye(problem.dim), -np.eye(problem.dim)])
    cost = Cost(lambda x, *rest: tf.reduce_max([term.function(x + own, *rest) for own in shifts], 0), term.weight or 0)
    return cost.during((0.0, problem.horizon)).settled(problem.initial)


def _quiet(problem: Problem, fields: Fields) -> tuple[Array, Array, Array, Array]:
    """Blur the density and the momentum alike, so that their ratio still carries the density, and has no ripples."""
    mesh, density = fields.mesh, np.maximum(fields.density, 0)

    def blurred(values: Array) -> Array:
        """Also take each two steps together."""
        values = values[: len(values) // 2 * 2].reshape(-1, 2, *values.shape[1:]).mean(1)
        near, far = (ndimage.gaussian_filter(values, own, axes=range(1, mesh.dim + 1)) for own in (BLUR, FAR_BLUR))
        return near + FAR_SHARE * far

    middle = (density[1:] + density[:-1]) / 2
    weights = (middle + 1e-12 * middle.max())[..., None]
    steering = fields.velocity
    if problem.drift:
        x, t = np.tile(mesh.points, (mesh.steps, 1)), np.repeat(mesh.middles, len(mesh.points))
        steering = steering - problem.drift(tf.constant(x), tf.constant(t)).numpy().reshape(steering.shape)
    control = blurred(weights * steering) / blurred(weights)
    phi = (blurred(weights * fields.potential[..., None]) / blurred(weights))[..., 0]
    return _with_ends(fields, mesh.times[1::2][: len(phi)], blurred(middle) / (1 + FAR_SHARE), control, phi)


def _noisy(fields: Fields) -> tuple[Array, Array, Array, Array]:
    assert fields.log_middle is not None
    space = tuple(range(1, fields.mesh.dim + 1))
    density = np.exp(fields.log_middle - fields.log_middle.max(space, keepdims=True))
    density /= density.sum(space, keepdims=True) * fields.mesh.volume
    return _with_ends(fields, fields.mesh.middles, density, fields.velocity, fields.potential)


def _with_ends(fields: Fields, times: Array, density: Array, *others: Array) -> tuple[Array, Array, Array, Array]:
    """Add the first time and the horizon, at which the control and Φ are those of the nearest step."""
    ends = np.maximum(fields.density[[0, -1]], 0)
    control, phi = (np.concatenate([own[:1], own, own[-1:]]) for own in others)
    return np.r_[0, times, fields.mesh.horizon], np.concatenate([ends[:1], density, ends[1:]]), control, phi
