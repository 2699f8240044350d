"""What every product's Keras model offers: its signatures, and the one way to query them on NumPy arrays.

Its traits are methods and not properties, since Keras stores whatever layers a property returns.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion
from mfgtf.io.files import safety, versions
from mfgtf.io.tables import rows
from mfgtf.problem.problem import Problem
from mfgtf.serve import signatures
from mfgtf.serve.routing import Answering

BATCH = 4096


class ServedModel(keras.Model):
    """A product gives `signature`. The rest have plain meanings that it may improve on."""

    problem: Problem
    population: int | None = None  # the one that a view of a model answers for

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        """Return a signature without input checks. Those that are given the same `traces` share their integrator."""
        raise NotImplementedError

    def parts(self) -> list[Any]:
        """Return the models that hold this one's weights: itself, or one for each population."""
        return [self]

    def member(self, index: int) -> "ServedModel":
        """Return one population's answer."""
        raise InputError("This run has one population. Ask the solution itself.")

    def at(self, values: Array) -> "ServedModel":
        """Return the answer to one problem of a family."""
        raise NotImplementedError

    def query(self, signature: str, *inputs: Any, **named: Any) -> dict[str, Array]:
        """The inputs that say which answer is meant may be `named`, and each parameter or aggregate by its own name."""
        offered, wanted = signatures.of(self.problem), signatures.INPUTS.get(signature, ())
        if signature not in offered or not len(wanted) <= len(inputs) <= len(offered[signature]):
            forms = ", ".join(f"{name}({', '.join(keys)})" for name, keys in offered.items())
            raise InputError(f"There is no signature {signature} of {len(inputs)} inputs. Use one of {forms}.")
        given = dict(zip(offered[signature], inputs, strict=False))
        arrays = [self.rows(given.pop("x"))] if "x" in given else []
        count = len(arrays[0]) if arrays else np.size(inputs[0])
        span = signatures.span(self.problem)
        arrays += [checks.times(name, given.pop(name), count, span) for name in wanted if name != "x"]
        if signature == "aggregates" and len(self.problem.members) > 1:  # they are everyone's
            given.setdefault("population", 0)
        arrays += self.selected(count, given | named).values()
        specs = signatures.input_specs(signature, self.problem, "float64")
        return self.batched(signature, lambda: self.signature(signature, self.traces()), specs, arrays)

    def rows(self, x: Any) -> Array:
        return rows.queried("x", x, self.problem.names, bool(self.problem.columns))

    def selected(self, count: int, named: dict[str, Any]) -> dict[str, Array]:
        """Return the rows of each input that says which answer is meant."""
        apart = {own.name: own.names if own.shape else [] for own in self.problem.selectors}
        known = [*apart, *(name for names in apart.values() for name in names)]
        for name in (name for name in named if name not in known):
            remedy = suggestion(name, known) if known else "It takes only x and times."
            raise InputError(f"{name} is no input of this run. {remedy}")
        named, found = {"population": self.population} | named, {}
        for selector in self.problem.selectors:
            by_name = {name: named[name] for name in apart[selector.name] if name in named}
            found[selector.name] = selector.rows(by_name or named.get(selector.name), count)
        return found

    def batched(
        self, name: str, make: Callable[[], Answering], specs: list[Any], arrays: Sequence[Array]
    ) -> dict[str, Array]:
        """Trace a function once, and call it on so few rows at a time that memory is bounded."""
        key, size = (name, *(own.revision() for own in self.parts())), min(own.batch() for own in self.parts())
        if key not in self.traces():
            self.traces()[key] = tf.function(make(), autograph=False).get_concrete_function(*specs)
        outputs = [
            self.traces()[key](*(tf.constant(own[at : at + size]) for own in arrays))
            for at in range(0, max(len(arrays[0]), 1), size)
        ]
        return {output: np.concatenate([own[output] for own in outputs]) for output in outputs[0]}

    def traces(self) -> dict[Any, Any]:
        """Return what has been traced. It holds the weights of that moment, so clear it when they change."""
        return self.__dict__.setdefault("_traced", {})

    def revision(self) -> Any:
        """Return what a trace depends on, beside the weights."""
        return ()

    def batch(self) -> int:
        return BATCH

    def costly(self) -> bool:
        """Say whether an exact density for every pixel of a figure would take too long."""
        return True

    def substeps(self) -> int:
        """Return the steps that noisy agents take between two points of a trajectory."""
        return max(own.substeps() for own in self.parts())

    def simulate(self, x: Array, times: Array, seed: int, named: dict[str, Any]) -> Array:
        """Return `[times, N, d]`: the paths of agents who feel the noise."""
        between = self.substeps()
        fine = np.linspace(times[0], times[-1], between * (len(times) - 1) + 1)
        paths = self.wander(x, fine, np.random.default_rng(seed), **self.selected(len(x), named))
        return np.array(list(islice(paths, 0, None, between)))

    def simulated(self, x: Array, times: Array, seed: int, named: dict[str, Any]) -> tuple[Array, Array | None]:
        """Return those paths, and if agents may leave, the time at which each did."""
        return self.simulate(x, times, seed, named), None

    def wander(self, here: Array, times: Array, rng: np.random.Generator, **which: Array) -> Iterator[Array]:
        """Yield noisy agents' places at each of `times`, by Heun's method. On a floor they reflect at the walls."""
        problem = self.problem
        diffusions = np.array([[own.diffusion] for own in problem.members.values()])
        moves = np.arange(here.shape[1]) < problem.stated.dim  # a family's parameters do not
        diffusion, walls = diffusions[which.get("population", 0)] * moves, diffusions.any() and problem.domain

        def reached(there: Array) -> Array:
            return walls.reflected(here, there) if walls else there

        yield here
        for start, end in pairwise(times):
            step = end - start
            diffused = here + np.sqrt(2 * diffusion * step) * rng.standard_normal(here.shape)
            first = self.query("velocity", here, start, **which)["velocity"]
            second = self.query("velocity", reached(diffused + step * first), end, **which)["velocity"]
            here = reached(diffused + step / 2 * (first + second))
            yield here

    def positions(self, x: Array, times: Array) -> Array:
        """Return `[times, N, d]`: where rows that are at `x` at the first of `times` are at each. For figures."""
        path = [x]
        for leg in pairwise(times):
            path.append(self.query("transport", path[-1], *leg)["position"])
        return np.array(path)

    def carried(self, x: Array, start: float, end: float, steps: int | None) -> tuple[Array, Array | None]:
        """Return where rows end, and the factor on each one's mass if that grows. `steps` are the export's."""
        return self.positions(x, np.array([start, end]))[1], None

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return inputs for every signature: agents of the crowd, each at its own time."""
        first, last = self.problem.span
        shares = rng.random((2, count)) ** np.resize([1, 1, 6], count)  # some early, since a crowd may soon be at rest
        t, t1 = first + shares * (last - first)
        which = {own.name: own.examples(count, rng) for own in self.problem.selectors}
        x = self.query("transport", self.problem.starts(count, rng, *which.values()), first, t, **which)["position"]
        return {"x": x, "t": t, "t0": t, "t1": t1} | which

    def for_lite(self) -> "ServedModel":
        """Return it in a form that TFLite can read."""
        return self


def vet(config: dict[str, Any]) -> None:
    """Refuse a stored model of a newer format, or one that holds a layer that is not ours."""
    versions.check("model.keras", config["format"], versions.MODEL)
    safety.require_own_layers(config, safe_mode_is_off())


def safe_mode_is_off() -> bool:
    try:
        from keras.src.saving.serialization_lib import in_safe_mode
    except ImportError:
        return False
    return in_safe_mode() is False
