"""Settings that suit a process of our own, and that a library must not impose on its host."""

import gc
import logging
import os
from importlib import metadata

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


def apply() -> None:
    """Quieten and tune TensorFlow, before it is imported. A variable that the user has set stays as it is."""
    try:
        measured = metadata.version("tensorflow").startswith(MEASURED_ON)
    except metadata.PackageNotFoundError:
        measured = False
    os.environ.setdefault("XLA_FLAGS", " ".join(XLA_FLAGS + MEASURED_FLAGS * measured))
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # announces itself before the log level applies
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ["KERAS_BACKEND"] = "tensorflow"
    logging.disable(logging.WARNING)
    gc.set_threshold(100_000)  # importing and tracing make objects by the million, and hardly any garbage
