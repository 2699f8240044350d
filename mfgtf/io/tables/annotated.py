"""An AnnData as a data frame: its `obs` columns, and then the coordinates."""

from typing import Any

import numpy as np

from mfgtf.errors import InputError, suggestion

USUAL, MOST_GENES = "X_pca", 200


def is_annotated(value: Any) -> bool:
    return any(kind.__name__ == "AnnData" for kind in type(value).__mro__)


def as_frame(data: Any, obsm: str | None) -> tuple[Any, list[str]]:
    """Return the frame and the names of its coordinates: the array `obsm`, or its PCA, or a narrow X."""
    import pandas as pd

    reduced = [name for name in data.obsm if "pca" in name.lower()]
    if not obsm and USUAL not in reduced and len(reduced) > 1:
        raise InputError(f"The AnnData has the arrays {', '.join(reduced)}. Name its coordinates with obsm.")
    obsm = obsm or (USUAL if USUAL in reduced else next(iter(reduced), "X"))
    if obsm == "X":
        if data.n_vars > MOST_GENES or data.X is None:
            raise InputError(
                f"The AnnData has {data.n_vars:,} variables and no {USUAL}. Compute a PCA, or name an array with obsm "
                f"({', '.join(data.obsm) or 'it has none'})."
            )
        values, names = data.X[:], [str(name) for name in data.var_names]
    elif obsm in data.obsm:
        values = data.obsm[obsm]
        names = [f"{obsm}_{index + 1}" for index in range(values.shape[1])]
    else:
        raise InputError(f"obsm is {obsm!r}, which the AnnData lacks. {suggestion(obsm, ['X', *data.obsm])}")
    values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    notes = data.obs.drop(columns=[name for name in names if name in data.obs])
    return pd.concat([notes, pd.DataFrame(values, data.obs.index, names)], axis=1), names


def key_of(names: list[str]) -> str | None:
    """Return the `obsm` that gave coordinates these names, if one did."""
    stem = names[0].removesuffix("_1")
    return stem if names == [f"{stem}_{index + 1}" for index in range(len(names))] else None
