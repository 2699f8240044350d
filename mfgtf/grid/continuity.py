"""The continuity equation on a staggered grid, and the projection onto it.

Density lives on the faces between time steps, and each momentum on the faces between cells along its axis, with none
through the walls. Costs see their averages at the cells' centres, and the last density once more for the terminal cost.
"""

import numpy as np
from scipy import fft

from mfgtf.backend import Array


def along(matrix: Array, values: Array, axis: int) -> Array:
    """Multiply every line of `values` along `axis` by `matrix`."""
    matrix = matrix.astype(values.dtype)
    if axis == values.ndim - 1:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(*values.shape[:-1], -1)
    lines = values.reshape(int(np.prod(values.shape[:axis])), values.shape[axis], -1)
    return (matrix @ lines).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


class Continuity:
    """Centred fields `[density, *momenta]` that are averages of a staggered flow from `initial`, over a unit time.

    The density has one more layer than the momenta: the last density, times `terminal_scale`.
    """

    def __init__(self, initial: Array, steps: int, spacing: Array, terminal_scale: float) -> None:
        self.initial, self.steps, self.spacing, cells = initial, steps, spacing, len(initial)
        self.terminal_scale = terminal_scale
        means = [(np.eye(steps + 1) + np.eye(steps + 1, k=1)) / 2]
        means[0][-1, -1] = terminal_scale
        means[0], slopes = means[0][:, 1:], [np.diff(np.eye(steps + 1), axis=0)[:, 1:] * steps]
        for size in spacing:
            faces = np.eye(cells + 1)[:, 1:-1]
            means.append((faces[1:] + faces[:-1]) / 2)
            slopes.append(np.diff(faces, axis=0) / size)
        self.staggers = [np.linalg.pinv(mean) for mean in means]
        # Averages miss one direction along each axis, the alternating one; the rest is projected through these.
        self.unreachable = [np.linalg.svd(mean)[0][:, -1:] for mean in means]
        self.divergences = [slope @ stagger for slope, stagger in zip(slopes, self.staggers, strict=True)]
        # The normal equations are diagonal in cosines across space, and in these modes across time.
        symbol, self.time_modes = np.linalg.eigh(self.divergences[0] @ self.divergences[0].T)
        for size in spacing:
            symbol = symbol[..., None] + (2 * np.tan(np.pi * np.arange(cells) / (2 * cells)) / size) ** 2
        self.inverse_symbol = 1 / symbol

    def project(self, fields: list[Array], change: bool = False) -> tuple[list[Array], Array]:
        """Return the nearest fields that satisfy the equation, and the constraint's multiplier.

        With `change`, `fields` are a change in some fields, and the result is the change in their projection.
        """
        fields, space = [fields[0].copy(), *fields[1:]], tuple(range(1, fields[0].ndim))
        initial = 0.0 if change else self.initial
        fields[0][0] -= initial / 2
        defect = sum(along(self.divergences[axis], field, axis) for axis, field in enumerate(fields))
        defect[0] -= initial * self.steps  # type: ignore[index]
        spectrum = along(self.time_modes.T, fft.dctn(defect, axes=space, norm="ortho", workers=-1), 0)
        spectrum *= self.inverse_symbol.astype(spectrum.dtype)
        multiplier = fft.idctn(along(self.time_modes, spectrum, 0), axes=space, norm="ortho", workers=-1)
        projected = []
        for axis, field in enumerate(fields):
            stray = self.unreachable[axis]
            moved = field - along(self.divergences[axis].T, multiplier, axis)
            moved -= along(stray.T, field, axis) * stray.astype(field.dtype).reshape(-1, *[1] * (field.ndim - axis - 1))
            projected.append(moved)
        projected[0][0] += initial / 2
        return projected, multiplier

    def densities(self, centred: Array) -> Array:
        """Return the density at every time face, from a projected field."""
        centred = centred.copy()
        centred[0] -= self.initial / 2
        return np.concatenate([self.initial[None], along(self.staggers[0], centred, 0)])
