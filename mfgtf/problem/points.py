"""A point cloud as a start or a target."""

import copy
import hashlib
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.io.tables import rows as row_reader
from mfgtf.problem import mixture_fit
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.distributions import Mixture

KEPT_ROWS = 2_000  # of each of `shown` and `held_out`
TIE = 0.05  # the share of a start at one point that is worth a warning
MOST_AT_ONE_POINT = 0.99
DISCLOSING = re.compile(r"^Rows? |is tied at one point")  # the cautions that give a row, or its label


class Points(Mixture):
    """The `rows` of an array `[n, d]`, a sparse matrix or a data frame, with their `weights`.

    `columns` picks a frame's columns, or else names them; `weights` may name a column too. Where a density is needed,
    it is that of a Gaussian mixture, which is fitted on first use and sized by held-out likelihood.

    Attributes:
        cloud: the rows, without those of no weight.
        mass: the number of rows, or the sum of their weights.
        stray_rows: the labels of a few rows that lie very far from the rest.
        shown: some of the fitted rows, for figures.
        held_out: rows that the mixture never saw: from a cloud of 100 or more, a twentieth, within 20 to 2,000.
    """

    def __init__(self, rows: Any, weights: Any = None, columns: Sequence[str] | None = None) -> None:
        frame, wanted = row_reader.as_frame(rows), None if columns is None else [str(name) for name in columns]
        if frame is not None and isinstance(weights, str):
            label = frame.columns[row_reader.find("rows", [str(name) for name in frame.columns], weights)]
            rows, weights = frame.drop(columns=label), row_reader.read("weights", frame[[label]]).values[:, 0]
        table, names = row_reader.read("rows", rows, wanted)
        self.columns, self.rows, self.dim = wanted or names, len(table), table.shape[1]
        checks.dimension(self.dim)
        if self.columns:
            checks.entries("columns", len(self.columns), self.dim)
        shares = checks.shares("weights", weights, len(table))
        self.digest, self.mass = _digest(table, shares), float(len(table) if weights is None else np.sum(weights))
        kept = np.flatnonzero(shares)
        self.cloud = Cloud(table, shares) if len(kept) == len(table) else Cloud(table, shares).take(kept)
        self.stray_rows = [str(row if frame is None else frame.index[row]) for row in kept[self.cloud.strays]]
        self._require_spread()
        self._hold_out(np.clip(len(self.cloud.core) // 20, 20, KEPT_ROWS) if self.cloud.core.can_hold_out() else 0)

    @classmethod
    def of(cls, cloud: Cloud) -> "Points":
        """Return a cloud's rows, with none held out."""
        points = cls(cloud.points, None if cloud.even else cloud.weights)
        points._hold_out(0)
        return points

    def as_start(self) -> "Points":
        """Return the cloud with its mixture fitted to all the rows, and for new ones."""
        if self._restored or self._for_new_rows:
            return self
        start = copy.copy(self)
        vars(start).pop("_mixture", None)
        start._hold_out(0)
        start._for_new_rows = True
        return start

    def in_order(self, owner: str, names: Sequence[str]) -> "Points":
        """Return the cloud with its columns in the order of `names`, if it has names of its own."""
        if not self.columns or self._restored:
            return self
        row_reader.require_same(owner, self.columns, names, "give an array in that order")
        order = row_reader.by_name(owner, self.columns, names)
        if order is None or order == list(range(self.dim)):
            return self
        weights = None if self.cloud.even else self.cloud.weights
        ordered = Points(self.cloud.points[:, order], weights, [self.columns[index] for index in order])
        ordered.stray_rows, ordered.mass = self.stray_rows, self.mass
        return ordered

    def cautions(self, role: str, splits: bool = False) -> list[str]:
        """Return a sentence for each trait of the rows that a user should know. `splits`: a start's ties matter."""
        found = []
        if strays := self.stray_rows:
            listed = ", ".join(strays[:8]) + (f" and {len(strays) - 8} more" if len(strays) > 8 else "")
            subject = f"Rows {listed} of the {role} lie" if len(strays) > 1 else f"Row {listed} of the {role} lies"
            found.append(f"{subject} very far from all the others. Remove any that is a mistake.")
        point, mass = self.cloud.heaviest_point()
        if splits and mass > max(TIE, 3 / len(self.cloud)):
            place = ", ".join(f"{value:.4g}" for value in point[:4]) + (", …" if self.dim > 4 else "")
            found.append(
                f"{mass:.0%} of the {role} is tied at one point, ({place}). No map can split a tie, so those rows all "
                "land together. Add a little noise to them if they should spread."
            )
        if self._restored and len(self.cloud) + len(self.stray_rows) < self.rows:
            found.append(f"The stored run kept {len(self.cloud):,} of the {role}'s {self.rows:,} rows. Give them all.")
        return found

    def plain_moments(self) -> tuple[Array, Array]:
        return self.cloud.core.moments

    @property
    def means(self) -> Array:  # type: ignore[override]
        return self._mixture.means

    @property
    def covs(self) -> Array:  # type: ignore[override]
        return self._mixture.covs

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self._mixture.weights

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Points":
        """Rebuild a cloud from `describe()`, without its file."""
        points, fit = cls.__new__(cls), description.get("fit")
        points.columns, points.rows, points.digest = (description[key] for key in ("columns", "rows", "digest"))
        points.shown, points.stray_rows = np.array(description["shown"]), description.get("stray_rows", [])
        points.dim, points._restored = points.shown.shape[1], True
        points.mass = float(points.rows)
        points.held_out = np.reshape(description["held_out"], (-1, points.dim))
        points.held_out_weights = np.array(description["held_out_weights"])
        points.cloud = points._fitted = Cloud.of(np.concatenate([points.shown, points.held_out]))
        if fit:
            spread = {key: fit.get(key) for key in ("cov", "covs", "weights")}
            points._mixture = Mixture(fit.get("means") or [fit["mean"]], **spread)
        return points

    def describe(self) -> dict[str, Any]:
        kept = {key: getattr(self, key).tolist() for key in ("shown", "held_out", "held_out_weights")}
        source = {"columns": self.columns, "rows": self.rows, "digest": self.digest, "stray_rows": self.stray_rows}
        fit = {"fit": self._mixture.describe()} if "_mixture" in vars(self) else {}
        return {"type": "fitted", **source, **fit, **kept}

    _restored = _for_new_rows = False

    @cached_property
    def _mixture(self) -> Mixture:
        return mixture_fit.with_strays(mixture_fit.fit(self._fitted, self._for_new_rows), self.cloud)

    @cached_property
    def _fitted(self) -> Cloud:
        return self.cloud.core.without(self._held)

    def _hold_out(self, count: int) -> None:
        cloud, rng = self.cloud.core, np.random.default_rng(0)
        self._held, used = np.split(rng.permutation(len(cloud)), [count])
        vars(self).pop("_fitted", None)
        self.held_out, self.held_out_weights = cloud.points[self._held].astype(float), cloud.weights[self._held]
        if not cloud.even:
            used = used[Cloud.of(used[:, None], cloud.weights[used]).pick(KEPT_ROWS, rng)]
        self.shown = cloud.points[used[:KEPT_ROWS]].astype(float)

    def _require_spread(self) -> None:
        if not np.ptp(self.cloud.core.points, axis=0).any():
            raise InputError("rows hold only one distinct point. Give more, or state a narrow gaussian instead.")
        if (mass := self.cloud.heaviest_point()[1]) > MOST_AT_ONE_POINT:
            raise InputError(
                f"rows are nearly all one point, which holds {mass:.2%} of the mass. Remove its copies, or state a "
                "narrow gaussian instead."
            )


def _digest(table: Array, shares: Array) -> str:
    """Return what tells these rows from others, whichever float type they came in."""
    digest = hashlib.sha256()
    for begin in range(0, len(table), KEPT_ROWS):
        digest.update(table[begin : begin + KEPT_ROWS].astype(float).tobytes())
    digest.update(shares.tobytes())
    return digest.hexdigest()
