"""Point clouds from tables, with the columns of every later cloud matched to the first one's."""

import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError, within
from mfgtf.io.files.schema import PointsKeys, SnapshotsKeys
from mfgtf.io.tables import reader, spelling, timeline
from mfgtf.io.tables.options import TableOptions
from mfgtf.io.tables.rows import Rows, require_same
from mfgtf.problem.course import Course, checked_growth
from mfgtf.problem.points import Points
from mfgtf.problem.snapshots import by_time


class CloudReader:
    """Reads the `points` distributions of one problem. Paths are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.first: Points | None = None

    def __call__(self, keys: PointsKeys, dim: int | None) -> Points:
        rows, found, shares = self._read(keys, dim)
        with within(f"{rows.table.path}: "):
            cloud = Points(found.values, shares, found.names)
        cloud.stray_rows = [str(rows.frame.index[int(row)]) for row in cloud.stray_rows]
        self.first = self.first or cloud
        return cloud

    def course(self, keys: SnapshotsKeys, dim: int | None) -> Course:
        growth = checked_growth(keys.growth)
        rows, found, shares = self._read(keys, dim, keys.time)
        table, column = rows.table, rows.table.find(keys.time)
        times, labels = timeline.read(
            f"{table.path}: column {keys.time}", rows.frame[column], keys.times or None, table.decimal
        )
        clouds, moments = by_time(str(table.path), found, times, shares, rows.frame.index)
        return Course(clouds, moments, growth, keys.diffusion or 0.0, {"column": table.names[column], "labels": labels})

    def _read(
        self, keys: PointsKeys, dim: int | None, time: str | None = None
    ) -> tuple[reader.Rows, Rows, Array | None]:
        """Return the table's rows, their coordinates and their weights."""
        dim = self.first.dim if self.first else dim
        options = TableOptions(**keys.model_dump(include={item.name for item in fields(TableOptions)}))
        path = self.folder / Path(keys.file).expanduser()
        if not path.exists() and "\\" in keys.file:  # written on Windows
            path = self.folder / keys.file.replace("\\", "/")
        table = reader.Table(path, options, dim, [time] if time else [])
        filters = {table.find(name): value for name, value in keys.where.items()}
        weights = [] if keys.weights is None else [table.find(keys.weights)]
        apart = [*filters, *weights, *([table.find(time)] if time else [])]
        wanted = self.first.columns if self.first else None
        if keys.columns:
            columns = [table.find(name) for name in keys.columns]
            if wanted and sorted(map(reader.key, wanted)) == sorted(map(reader.key, keys.columns)):
                columns = [table.find(name) for name in wanted]
        else:
            columns = table.coordinates(wanted, apart)
            _mention_unused(table, [*columns, *apart])
        names = [table.names[index] for index in columns]
        if dim and len(columns) != dim:
            raise InputError(
                f"{path} has {len(columns)} coordinate columns ({', '.join(names[:8])}) but dim is {dim}. "
                "Name the ones to use with columns."
            )
        if wanted and table.named and not keys.columns:
            require_same(path, names, wanted, "list them in that order with columns, or --target_columns")
        rows = table.read([*columns, *weights])
        for index, value in filters.items():
            rows = _where(rows, index, value)
        points, shares = rows.numbers(columns), rows.numbers(weights)[:, 0] if weights else None
        if shares is not None and (shares < 0).any():
            row = rows.frame.index[shares.argmin()]
            raise InputError(f"{path}: row {row}, column {keys.weights} is negative. Give weights of zero or more.")
        return rows, Rows(points, (wanted or names) if table.named else None), shares


def _mention_unused(table: reader.Table, used: list[int]) -> None:
    if not table.annotated and (unused := [name for index, name in enumerate(table.names) if index not in used]):
        warnings.warn(f"{table.path}: not used as coordinates: {', '.join(unused[:12])}.", stacklevel=1)


def _where(rows: reader.Rows, column: int, value: bool | float | str) -> reader.Rows:
    """Keep the rows whose cell equals `value`, as a number or as text in any letter case."""
    table, cells = rows.table, rows.frame[column]
    if cells.isna().any():
        raise InputError(
            f"{table.path}: row {cells.isna().idxmax()}, column {table.names[column]} is missing. Fill it in."
        )

    def meaning(cell: object, decimal: str) -> float | str:
        number = spelling.number(str(cell), decimal)
        return reader.key(str(cell)) if number is None else number

    distinct = cells.unique()
    matching = [cell for cell in distinct if meaning(cell, table.decimal) == meaning(value, ".")]
    if not matching:
        seen = ", ".join(map(str, np.asarray(distinct)[:8]))
        raise InputError(
            f"{table.path} has no row where {table.names[column]} is {value!r}. Its values include {seen}."
        )
    return reader.Rows(table, rows.frame[cells.isin(matching)])
