"""A user's TensorFlow function, checked and frozen once and then called from the solver's graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.errors import InputError, refuse
from mfgtf.problem.functions.graph import Graph
from mfgtf.units import Units

DTYPES = ("float32", "float64")
FAR_PROBES = 2048


class Stored(dict[str, Graph]):
    """The `graphs` of a function, by float type, as a run stores them."""

    def __call__(self, *rows: Tensor) -> Tensor:
        return self[rows[0].dtype.name](*rows)[0]


class UserFunction:
    """A function whose arguments and result each have one row for each agent, as it was when given.

    It may be written for float32, float64 or both: `examples` are tried in each. `function` may also be the `graphs`
    of an earlier one. One that calls Python is not `portable`: it has no graph, and is called as it stands.
    Each row of the result is a `vector` like x or a number; `None` accepts any shape.

    It must be finite at the `examples`. A stored run knows it by its values there, or else at the `marks`.
    """

    graphs: Stored
    python: Callable[..., Any] | None

    def __init__(
        self,
        name: str,
        function: Any,
        examples: Sequence[Array],
        vector: bool | None,
        names: Sequence[str] = (),
        marks: Sequence[Array] = (),
    ) -> None:
        if isinstance(function, UserFunction):
            function = function.graphs or function.python
        self.name = name
        self.graphs = Stored()
        self.python = None
        self.row_shapes = [example.shape[1:] for example in examples]
        self.result_shape = examples[0].shape[1:] if vector else ()
        self.dtypes: list[str] = []
        self._step: Array | None = None
        failure = None
        for dtype in function if isinstance(function, Stored) else DTYPES:
            try:
                self.fingerprint = self._adopt(function, examples, dtype)
                self.dtypes.append(dtype)
            except Exception as error:  # whatever the user's code raises
                self.graphs.pop(dtype, None)
                failure = failure or error
        if not self.dtypes:
            reason = [line.strip() for line in str(failure).splitlines() if line.strip()] or [repr(failure)]
            pair = len(examples) > 1 and examples[1].ndim == 2
            usual = ("x", "t", "log_density") if not pair else ("x", "y") if len(examples) == 2 else ("x", "p", "t")
            arguments = ", ".join(names or usual[: len(examples)])
            raise InputError(f"{name} failed: {reason[-1]} Write it as a function of ({arguments}) in TensorFlow ops.")
        self.result_shape = self.fingerprint.shape[1:] if vector is None else self.result_shape
        wanted = (len(examples[0]), *self.result_shape)
        if self.fingerprint.shape != wanted:
            raise InputError(
                f"{name} returned shape {list(self.fingerprint.shape)} for {wanted[0]} points. Return {list(wanted)}."
            )
        if not np.isfinite(self.fingerprint).all():
            row = np.argwhere(~np.isfinite(self.fingerprint))[0, 0]
            when = f" and t = {examples[1][row]:g}" if len(examples) > 1 and examples[1].ndim == 1 else ""
            refuse(f"{name} is not finite at x = {examples[0][row].round(4).tolist()}{when}. Make it finite.")
        if not isinstance(function, Stored):
            self._require_independent_rows(examples)
        if marks:
            self.fingerprint = self._values_at(marks)
        self._identity = (
            {"graph": self.graphs[self.dtypes[-1]].digest} if self.portable else self._far_values(marks or examples)
        )
        if not self.portable and len(examples) == 3 and examples[1].ndim == 1 and self._lacks_gradient(examples):
            self._step = np.append(examples[0].std(0), 1.0) * (1e-4 if "float64" in self.dtypes else 1e-2)

    @property
    def portable(self) -> bool:
        return self.python is None

    def __call__(self, *rows: Tensor) -> Tensor:
        return self._plain(*rows) if self._step is None else self._differenced(*rows)

    def _adopt(self, function: Any, examples: Sequence[Array], dtype: str) -> Array:
        """Keep the function's form for one float type, and return its values at the examples."""
        specs = [tf.TensorSpec([None, *shape], dtype) for shape in self.row_shapes]
        graph = function[dtype] if isinstance(function, Stored) else Graph.trace(function, specs)
        rows = [tf.constant(example, dtype) for example in examples]
        if any("PyFunc" in op for op in graph.ops):
            self.python = _without_autograph(function, specs)
            return np.asarray(self.python(*rows), np.float64)
        self.graphs[dtype] = graph
        return np.asarray(tf.squeeze(tf.stack(graph(*rows)), 0), np.float64)

    def _plain(self, *rows: Tensor) -> Tensor:
        outer = rows[0].dtype
        inner = outer.name if outer.name in self.graphs else self.dtypes[-1]
        arguments = [tf.cast(row, inner) for row in rows]
        result = self.python(*arguments) if self.python else self.graphs[inner](*arguments)[0]
        return tf.cast(tf.ensure_shape(result, [rows[0].shape[0], *self.result_shape]), outer)

    def _require_independent_rows(self, examples: Sequence[Array]) -> None:
        """A batch is whatever rows a solver or a server puts together, so a mean over it means nothing."""

        def values(rows: Array) -> Array:
            return np.asarray(self._plain(*(tf.constant(example[rows], tf.float64) for example in examples)))

        rows = np.arange(len(examples[0]))
        whole = values(rows)
        some = rows[:-6:-2], *np.array_split(rows, min(len(rows), 16))  # a few may hold the largest, but not each alone
        noise = 10 * np.abs(values(rows) - whole).max()  # of a function that draws random numbers
        if max(np.abs(values(own) - whole[own]).max() for own in some) > 1e-4 * np.abs(whole).max() + noise:
            refuse(
                f"{self.name} gives a row another result among other rows, as a mean over axis 0 does. A batch is not "
                'the crowd. To draw agents to the crowd\'s mean, use the term mfgtf.Interaction("quadratic"); for the '
                "mean of K(x, y) over the crowd, mfgtf.Interaction(K); and for one over its velocities, mfgtf.Impact."
            )

    def _values_at(self, marks: Sequence[Array]) -> Array:
        try:
            values = self._plain(*(tf.constant(mark, self.dtypes[-1]) for mark in marks))
        except Exception:  # the user's code need not work there
            return self.fingerprint
        return np.nan_to_num(np.asarray(values, np.float64), posinf=0, neginf=0)

    def _far_values(self, examples: Sequence[Array]) -> dict[str, Any]:
        """Tell functions without a graph apart by their values, out to a hundred times the start's spread."""
        rng, points = np.random.default_rng(0), examples[0]
        reach = np.geomspace(1, 100, FAR_PROBES)[:, None] * rng.standard_normal((FAR_PROBES, points.shape[1]))
        rows = [points.mean(0) + points.std(0) * reach, *(rng.choice(other, FAR_PROBES) for other in examples[1:])]
        try:
            with np.errstate(all="ignore"):
                values = np.nan_to_num(np.arcsinh(self._plain(*map(tf.constant, rows))), posinf=0, neginf=0)
        except Exception:  # the user's code need not work that far out
            return {}
        return {"far": {"values": values.reshape(32, -1).mean(1).tolist()}}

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

    def describe(self) -> dict[str, Any]:
        """Return the function's values at the example points, and what tells it from any other."""
        return {"values": self.fingerprint.ravel()[:64].tolist(), "portable": self.portable} | self._identity

    def reads(self, argument: int) -> bool:
        """Say whether the result may depend on the argument of this number."""
        return not self.portable or self.graphs[self.dtypes[-1]].reads(argument)

    def require_portable(self) -> "UserFunction":
        """Refuse a function that the exported model would need, but could not run."""
        if not self.portable:
            raise InputError(f"{self.name} calls Python, which an exported model cannot. Use TensorFlow ops alone.")
        return self


def _without_autograph(function: Any, specs: Sequence[Any]) -> Callable[..., Any]:
    """Return the function in the form to call from the solver's graphs, which are traced without autograph."""
    plain = getattr(function, "python_function", function)
    try:
        tf.function(plain, autograph=False).get_concrete_function(*specs)
    except Exception:  # it branches on a tensor
        return tf.function(function)
    return plain


def time_rows(time: Tensor, points: Tensor, units: Units) -> Tensor:
    """Return solver time `[1, 1 or N]` as the user's time `[N]`, to go with `[N, d]` points."""
    return tf.cast(time[0], points.dtype) * units.time + tf.zeros_like(points[:, 0])
