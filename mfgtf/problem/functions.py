"""A user's TensorFlow function, checked once and then called from the solver's graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.errors import InputError
from mfgtf.problem.units import Units


class UserFunction:
    """A function whose arguments and result each have one row for each agent.

    It may be written for float32, float64 or both: `examples` are tried in each.
    """

    def __init__(self, name: str, function: Callable[..., Any], examples: Sequence[Array], vector: bool) -> None:
        self.name, self.function = name, function
        self.row_shapes = [example.shape[1:] for example in examples]
        self.result_shape = examples[0].shape[1:] if vector else ()
        self.dtypes: list[str] = []
        self._step: Array | None = None
        results, failure = [], None
        for dtype in ("float32", "float64"):
            specs = [tf.TensorSpec([None, *shape], dtype) for shape in self.row_shapes]
            try:
                traced = tf.function(function, input_signature=specs)
                results.append(np.asarray(traced(*(tf.constant(e, dtype) for e in examples)), np.float64))
                self.dtypes.append(dtype)
                self.portable = not ops_named("PyFunc", traced.get_concrete_function())
            except Exception as error:  # whatever the user's code raises
                failure = failure or error
        if not results:
            reason = [line.strip() for line in str(failure).splitlines() if line.strip()] or [repr(failure)]
            arguments = (
                "x, y"
                if examples[1:] and examples[1].ndim == 2
                else ", ".join(("x", "t", "log_density")[: len(examples)])
            )
            raise InputError(f"{name} failed: {reason[-1]} Write it as a function of ({arguments}) in TensorFlow ops.")
        self.fingerprint, self._inline = results[-1], self._inlined()
        wanted = (len(examples[0]), *self.result_shape)
        if self.fingerprint.shape != wanted:
            raise InputError(
                f"{name} returned shape {list(self.fingerprint.shape)} for {wanted[0]} points. Return {list(wanted)}."
            )
        if not np.isfinite(self.fingerprint).all():
            row = np.argwhere(~np.isfinite(self.fingerprint))[0, 0]
            raise InputError(f"{name} is not finite at x = {examples[0][row].round(4).tolist()}. Make it finite.")
        if not self.portable and len(examples) == 3 and self._lacks_gradient(examples):
            self._step = np.append(examples[0].std(0), 1.0) * (1e-4 if "float64" in self.dtypes else 1e-2)

    def __call__(self, *rows: Tensor) -> Tensor:
        return self._plain(*rows) if self._step is None else self._differenced(*rows)

    def _inlined(self) -> Callable[..., Any]:
        """Return the function in the form to call from the solver's graphs, which are traced without autograph."""
        plain = getattr(self.function, "python_function", self.function)
        try:
            specs = [tf.TensorSpec([None, *shape], self.dtypes[-1]) for shape in self.row_shapes]
            tf.function(plain, autograph=False).get_concrete_function(*specs)
        except Exception:  # it branches on a tensor
            return tf.function(self.function)
        return plain

    def _plain(self, *rows: Tensor) -> Tensor:
        outer = rows[0].dtype
        inner = outer.name if outer.name in self.dtypes and self.portable else self.dtypes[-1]
        result = self._inline(*(tf.cast(row, inner) for row in rows))
        return tf.cast(tf.ensure_shape(result, [rows[0].shape[0], *self.result_shape]), outer)

    def _lacks_gradient(self, examples: Sequence[Array]) -> bool:
        rows = [tf.constant(example) for example in examples]
        with tf.GradientTape() as tape:
            tape.watch(rows)
            value = self._plain(*rows)
        return not any(np.any(slope) for slope in tape.gradient(value, rows, unconnected_gradients="zero"))

    def _differenced(self, *rows: Tensor) -> Tensor:
        """Call a cost that runs NumPy, with central differences in position and log-density for its gradient."""
        steps, time = np.asarray(self._step), rows[1]

        @tf.custom_gradient
        def cost(joined: Tensor, time: Tensor) -> Any:
            def gradient(upstream: Tensor) -> Any:
                shifts = tf.constant(np.concatenate([np.diag(steps), -np.diag(steps)])[:, None], joined.dtype)
                shifted = cost(tf.reshape(joined + shifts, [-1, len(steps)]), tf.tile(time, [2 * len(steps)]))
                above, below = tf.unstack(tf.reshape(shifted, [2, len(steps), -1]))
                return upstream[:, None] * tf.transpose(above - below) / (2 * steps), None

            return tf.stop_gradient(self._plain(joined[:, :-1], time, joined[:, -1])), gradient

        joined = tf.cast(tf.concat([rows[0], rows[2][:, None]], 1), tf.float64)
        return tf.cast(cost(joined, tf.cast(time, tf.float64)), time.dtype)

    def user_rows(self, z: Tensor, units: Units) -> Tensor:
        """Return solver columns as rows in the user's units, in float64 where an offset would eat float32."""
        if "float64" in self.dtypes and np.abs(units.basis @ units.center).max() > 100:
            z = tf.cast(z, "float64")
        return tf.transpose(units.to_user(z))

    def traced(self) -> Any:
        """Return a `tf.function` that can be saved without the user's code."""
        specs = [tf.TensorSpec([None, *shape], self.dtypes[-1]) for shape in self.row_shapes]
        return tf.function(self.function, input_signature=specs)

    def describe(self) -> dict[str, Any]:
        """Return the function's values at the example points, which tell one function from another."""
        return {"values": self.fingerprint.ravel()[:64].tolist(), "portable": self.portable}

    def require_portable(self) -> "UserFunction":
        """Refuse a function that the exported model would need, but could not run."""
        if not self.portable:
            raise InputError(f"{self.name} calls Python, which an exported model cannot. Use TensorFlow ops alone.")
        return self


def ops_named(word: str, concrete: Any) -> set[str]:
    """Return the kinds of op in a traced function, and in those it calls, whose name holds `word`."""
    graph = concrete.graph.as_graph_def()
    nodes = [*graph.node, *(node for function in graph.library.function for node in function.node_def)]
    return {node.op for node in nodes if word in node.op}


def time_rows(time: Tensor, points: Tensor, units: Units) -> Tensor:
    """Return solver time `[1, 1 or N]` as the user's time `[N]`, to go with `[N, d]` points."""
    return tf.cast(time[0], points.dtype) * units.time + tf.zeros_like(points[:, 0])
