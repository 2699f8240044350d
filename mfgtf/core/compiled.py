"""Code that XLA has compiled: use it again for other numbers, and free it when earlier solves have left too much.

TensorFlow keeps it for the life of the process, at hundreds of memory maps a solve, and crashes when Linux refuses
another. It is dropped only once a later solve has something new to compile, and never while the host has code
of its own there. Whatever is called again afterwards
compiles again.
"""

import contextlib
import gc
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context  # which alone lists the functions of the process

from mfgtf.backend import Tensor
from mfgtf.core.templates import OURS, Template, Trace, ours

KEPT = 24  # programs of earlier solves
# The resource that holds the code, and its C++ type. Neither is public: `benchmarks solves` and a test watch them.
RESOURCE = "xla_device_compiler"
TYPE = "N10tensorflow14DeviceCompilerIN3xla15LocalExecutableENS1_11LocalClientEEE"

tracing = ContextVar("tracing", default=False)  # whether the ops that are now built will run under XLA
_left_over = threading.Event()
_templates: list[Template | None] = []  # for each program since the code was last freed


class Program:
    """A function of tensors like these `arguments`, which returns a tensor or a list. With `jit` it runs under XLA."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Tensor], jit: bool = True) -> None:
        traced = ours(function, jit)
        before = tracing.set(jit)
        try:
            self._concrete = traced.get_concrete_function(*(tf.TensorSpec(own.shape, own.dtype) for own in arguments))
        finally:
            tracing.reset(before)
        self.outputs, trace = self._concrete.structured_outputs, Trace(self._concrete)
        self._numbers: list[Tensor] = []
        self.nests = any("PartitionedCall" in op for op in trace.ops)
        if jit and (template := _template(trace)):
            self._numbers = [*self._concrete.captured_inputs, *(template.packed(trace) or ())]
            self._concrete = template.function

    def __call__(self, *arguments: Tensor) -> Any:
        """Eagerly it goes past `tf.function`'s dispatch, which holds the interpreter's lock for a chunk's time."""
        direct = getattr(getattr(self._concrete, "inference_fn", None), "call_flat", None)  # not a public interface
        if direct and tf.executing_eagerly():
            results = direct(*arguments, *self._numbers, *self._concrete.captured_inputs)
        else:
            results = tf.nest.flatten(self._concrete(*arguments, *self._numbers))
        return results[0] if tf.is_tensor(self.outputs) else results


def _template(trace: Trace) -> Template | None:
    if known := next((own for own in list(_templates) if own and own.packed(trace) is not None), None):
        return known
    make_room()
    template = Template(trace) if trace.separable else None
    _templates.append(template)
    return template


def mark_left_over() -> None:
    """Say that all the code so far is another solve's. A little of that may stay."""
    if len(_templates) > KEPT:
        _left_over.set()


def make_room() -> None:
    """Drop any code that is left over, unless some of it may be another's, or another thread may be running some."""
    if not _left_over.is_set() or not tf.executing_eagerly() or _others_have_compiled():
        return
    task = tf.identity(0).device.partition("/device:")[0]  # a cluster's devices include the other workers'
    names = [device.name for device in tf.config.list_logical_devices("CPU")]
    handles = [_handle(name) for name in names if name.startswith(("/device:", f"{task}/"))]
    if not _others_in_tensorflow():
        _left_over.clear()
        _templates.clear()
        for handle in handles:
            with contextlib.suppress(tf.errors.OpError):
                tf.raw_ops.DestroyResourceOp(resource=handle, ignore_lookup_error=True)


def _handle(device: str) -> tf.Tensor:
    # A handle names its type by a hash of 64 bits, of which this op gives a remainder. Two of those fix it.
    low, fifth = (int(tf.strings.to_hash_bucket(TYPE, modulus)) for modulus in (2**62, 5))
    code = next(value for value in range(low, 2**64, 2**62) if value % 5 == fifth)
    with tf.device(device):
        proto = tf.make_tensor_proto(0)
        proto.Clear()
        proto.dtype, own = tf.resource.as_datatype_enum, tf.identity(0).device
        proto.resource_handle_val.add(device=own, container="localhost", name=RESOURCE, hash_code=code)
        return tf.io.parse_tensor(proto.SerializeToString(), tf.resource)


def _others_have_compiled() -> bool:
    """XLA keeps everyone's code together. A host's may run on threads that Python does not see, as tf.data's do.

    An iterator holds its own copy of the functions that it maps, so one that is alive counts too.
    """
    runtime = context.context()
    for name in runtime.list_function_names():
        with contextlib.suppress(tf.errors.NotFoundError):  # it has been collected meanwhile
            marks = runtime.get_function_def(name).attr if OURS not in name else {}
            if "_XlaMustCompile" in marks and marks["_XlaMustCompile"].b:
                return True
    return any(tf.data.Iterator in type(own).__mro__ for own in gc.get_objects())


def _others_in_tensorflow() -> bool:
    others = (frame for thread, frame in sys._current_frames().items() if thread != threading.get_ident())
    modules = (frame.f_globals.get("__name__", "") for last in others for frame, _ in traceback.walk_stack(last))
    return any(name.startswith("tensorflow.python.eager") for name in modules)
