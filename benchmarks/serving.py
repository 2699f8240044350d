"""Latency, throughput and memory of each exported signature, through `tf.saved_model.load`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

import mfgtf
from benchmarks.timing import Row, in_own_process, once, peak_megabytes, typical
from mfgtf.layers.signatures import SIGNATURES

BATCHES = (1, 1_000, 100_000)


def empty_model(dim: int, path: Path) -> None:
    """Save a signature that takes what `velocity` takes and computes nothing."""
    specs = [tf.TensorSpec([None, dim], name="x"), tf.TensorSpec([None], name="t")]
    function = tf.function(lambda x, t: {"velocity": x}, autograph=False).get_concrete_function(*specs)
    tf.saved_model.save(tf.Module(), str(path), {"velocity": function})


def one_signature(folder: Path, name: str, dim: int) -> Row:
    models = [tf.saved_model.load(str(folder / part)) for part in ("run/saved_model/1", "empty")]
    signature, empty = models[0].signatures[name], models[1].signatures["velocity"]
    rng, row = np.random.default_rng(0), {"d": dim, "signature": name}

    def inputs(count: int, names: tuple[str, ...]) -> dict[str, Any]:
        x = mfgtf.crowd(dim).initial.sample(count, rng)
        return {key: tf.constant(x if key == "x" else rng.uniform(size=count), "float32") for key in names}

    one, nothing = inputs(1, SIGNATURES[name]), inputs(1, ("x", "t"))
    signature(**one), empty(**nothing)
    # In turns, so that the machine's mood is the same for both.
    pairs = [
        (once(lambda: signature(**one)), once(lambda: empty(**nothing)))
        for _ in range(500 if name in ("phi", "velocity") else 20)
    ]
    ours, bare = np.median(pairs, 0)
    row |= {"ms for 1": 1e3 * ours, "× empty": ours / bare}
    before, batch = peak_megabytes(), inputs(BATCHES[1], SIGNATURES[name])
    row["ms for 1,000"] = 1e3 * typical(lambda: signature(**batch), 0.3)
    for count in (BATCHES[2] // 4, BATCHES[2]):
        batch = inputs(count, SIGNATURES[name])
        seconds = once(lambda: signature(**batch))  # noqa: B023
        row[f"kB a row at {count:,}"] = 1024 * (peak_megabytes() - before) / count
    return row | {"s for 100,000": seconds, "rows a second": round(BATCHES[2] / seconds)}


def measure(options: Any) -> Iterator[Row]:
    for dim in (2, 100):
        with tempfile.TemporaryDirectory() as folder:
            mfgtf.solve(mfgtf.crowd(dim), Path(folder, "run"))
            empty_model(dim, Path(folder, "empty"))
            for name in SIGNATURES:
                yield in_own_process(one_signature, Path(folder), name, dim)
