"""Free the code that XLA compiled for earlier solves.

TensorFlow keeps it for the life of the process, at hundreds of memory maps a solve, and crashes when Linux refuses
another. It is dropped only once a later solve has something new to compile, so a solve that can reuse it does.
Whatever is called again afterwards compiles again.
"""

import contextlib
import sys
import threading
import traceback

import tensorflow as tf

# The resource that holds the code, and its C++ type. Neither is public: `benchmarks solves` and a test watch them.
RESOURCE = "xla_device_compiler"
TYPE = "N10tensorflow14DeviceCompilerIN3xla15LocalExecutableENS1_11LocalClientEEE"

_left_over = threading.Event()


def mark_left_over() -> None:
    """Say that all the code so far is another solve's."""
    _left_over.set()


def make_room() -> None:
    """Drop any code that is left over, unless another thread may be running some."""
    if not _left_over.is_set() or not tf.executing_eagerly():
        return
    task = tf.identity(0).device.partition("/device:")[0]  # a cluster's devices include the other workers'
    names = [device.name for device in tf.config.list_logical_devices("CPU")]
    handles = [_handle(name) for name in names if name.startswith(("/device:", f"{task}/"))]
    if not _others_in_tensorflow():
        _left_over.clear()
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


def _others_in_tensorflow() -> bool:
    others = (frame for thread, frame in sys._current_frames().items() if thread != threading.get_ident())
    modules = (frame.f_globals.get("__name__", "") for last in others for frame, _ in traceback.walk_stack(last))
    return any(name.startswith("tensorflow.python.eager") for name in modules)
