"""The settings of the process around us: those we borrow and give back, and those that a user may ask for."""

import atexit
import contextlib
import gc
import logging
import os
from collections.abc import Iterator
from typing import Any

import wrapt

from mfgtf.backend import tf

# Each core runs a whole chunk of agents, so splitting every op between cores as well only adds waiting.
XLA_FLAGS = ["--xla_disable_hlo_passes=cpu-parallel-task-assigner"]
# XLA aborts on a flag it does not know, so these go only to the release they were measured on. They keep
# reductions in XLA's own loops and matrix products on one thread, use AVX-512 where there is any, and leave out
# two code generators that only lengthen compiling.
# Three more settings compile sooner, and are not worth it. `xla_cpu_disable_new_fusion_emitters` passes over the
# adjoint's whole buffer at every stage, an optimization level under 3 leaves sums over the units unvectorised,
# and without the `fusion-wrapper` pass some problems do not compile.
MEASURED_ON = "2.22."
MEASURED_FLAGS = [
    "--xla_disable_hlo_passes=transpose-folding",  # see `resnet.adjoint_product`
    "--xla_cpu_scheduler_type=CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # reuses buffers while they are in the cache
    "--xla_cpu_experimental_ynn_fusion_type=individual_dot",
    "--xla_cpu_multi_thread_eigen=false",
    "--xla_cpu_prefer_vector_width=512",
    "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true,xla_cpu_small_while_loop_byte_threshold=0",
]


def tune() -> None:
    """Set this process up as the `mfgtf` command does, for speed on a CPU. Call it before TensorFlow runs anything.

    It sets `XLA_FLAGS`, unless you have, and makes Python collect garbage less often.
    """
    gc.set_threshold(10_000_000)  # importing and tracing make objects by the million, and hardly any garbage
    wrapt.register_post_import_hook(_after_import, "tensorflow")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # also announces itself before any log level applies
    atexit.register(gc.freeze)  # or a last collection would take a second


def _after_import(tensorflow: Any) -> None:
    """Ask the module for its version: one wheel may be laid over another, whose metadata stays."""
    measured = tensorflow.__version__.startswith(MEASURED_ON)
    os.environ.setdefault("XLA_FLAGS", " ".join(XLA_FLAGS + MEASURED_FLAGS * measured))
    gc.freeze()
    gc.set_threshold(100_000)


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Work at full precision, and leave the host's settings as they were.

    A line search and an export's check need the digits that a GPU's TF32 products drop. And TensorFlow logs through
    absl, which gives the root logger a handler if it finds none.
    """
    was, placeholder = tf.config.experimental.tensor_float_32_execution_enabled(), logging.NullHandler()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    if not logging.root.handlers:
        logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)
        tf.config.experimental.enable_tensor_float_32_execution(was)
