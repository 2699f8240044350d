"""Reaching other machines: the workers in `TF_CONFIG`, or a TPU."""

import contextlib
import json
import os
import socket
import sys
import time
import warnings

import tensorflow as tf

from mfgtf.errors import InputError, SolverError

WAIT = "MFGTF_WAIT_SECONDS"
WAIT_SECONDS, QUIET_SECONDS = 120, 10
EXAMPLE = 'Set it to {"cluster": {"worker": ["HOST:PORT", ...]}, "task": {"type": "worker", "index": 0}}.'
Address = tuple[str, int]


def join() -> tf.distribute.Strategy:
    """Return the strategy of the workers in `TF_CONFIG`, once all have started."""
    if not os.environ.get("TF_CONFIG"):
        raise InputError(f"strategy is multiworker, but TF_CONFIG is not set. {EXAMPLE}")
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        others = {
            f"{role} {index}": _address(address)
            for role in ("chief", "worker")
            for index, address in enumerate(config["cluster"].get(role, ()))
        }
        own = others.pop(f"{config['task']['type']} {int(config['task']['index'])}")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"TF_CONFIG is not usable ({error}). {EXAMPLE}") from None
    wait_for(others, own)
    # The address is fixed in TensorFlow's core/distributed_runtime/rpc/grpc_server_lib.cc.
    warnings.warn(
        f"TensorFlow listens on port {own[1]} of every address of this machine, whatever TF_CONFIG says, and runs any "
        "graph sent to it. Let only the other workers reach that port.",
        stacklevel=1,
    )
    try:
        return tf.distribute.MultiWorkerMirroredStrategy()
    except RuntimeError:
        raise InputError("TensorFlow ran before the workers met. Call solve before any other TensorFlow op.") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"TF_CONFIG is not usable ({str(error).splitlines()[0]}). {EXAMPLE}") from None


def wait_for(others: dict[str, Address], own: Address) -> None:
    """Return once every other worker's port has answered. TensorFlow alone would wait for an hour in silence.

    Meanwhile this worker's port answers too, though it reads nothing. Afterwards TensorFlow's server does.
    """
    try:
        limit = float(os.environ.get(WAIT, WAIT_SECONDS))
    except ValueError:
        raise InputError(f"{WAIT} is {os.environ[WAIT]!r}. Give a number of seconds.") from None
    began, next_line = time.monotonic(), 2.0
    with _listening(own):
        while others := {name: address for name, address in others.items() if not _answers(address)}:
            waited = time.monotonic() - began
            awaited = ", ".join(f"{name} at {host}:{port}" for name, (host, port) in others.items())
            if waited > limit:
                raise SolverError(
                    f"No answer from {awaited} in {limit:g} s. See whether it started or refused its input, or set "
                    f"{WAIT} to wait longer."
                )
            if waited > next_line:
                print(f"Waiting for {awaited}", file=sys.stderr, flush=True)
                next_line = waited + QUIET_SECONDS
            time.sleep(0.2)


def tpu() -> tf.distribute.Strategy:
    if not (os.environ.get("TPU_NAME") or tf.config.list_physical_devices("TPU")):
        raise InputError(
            "strategy is tpu, but TensorFlow sees none. On a TPU machine install mfgtf's tpu extra; "
            "for a remote one set TPU_NAME; or use strategy=auto."
        )
    name = os.environ.get("TPU_NAME", "local")
    try:
        resolver = tf.distribute.cluster_resolver.TPUClusterResolver(name)
        tf.config.experimental_connect_to_cluster(resolver)
        tf.tpu.experimental.initialize_tpu_system(resolver)
        return tf.distribute.TPUStrategy(resolver)
    except (ValueError, RuntimeError, ImportError, OSError, tf.errors.OpError) as error:
        cause = " ".join(str(getattr(error, "message", error)).split())[:300]
        needed = "tensorflow-tpu" if name == "local" else "cloud-tpu-client"
        raise InputError(
            f"The TPU {name!r} cannot be reached: {type(error).__name__}: {cause} Check that {needed} is installed, "
            "or unset TPU_NAME and use strategy=auto."
        ) from None


def _address(text: str) -> Address:
    host, _, port = text.rpartition(":")
    return host.strip("[]") or "localhost", int(port)


def _listening(own: Address) -> socket.socket:
    with contextlib.suppress(OSError):  # behind a gateway the stated host is not one of this machine's
        return socket.create_server(own, backlog=1024)
    try:
        return socket.create_server(("", own[1]), backlog=1024)
    except OSError as error:
        raise InputError(f"Port {own[1]} of TF_CONFIG cannot be opened ({error.strerror}). Choose another.") from None


def _answers(address: Address) -> bool:
    try:
        socket.create_connection(address, timeout=2).close()
    except OSError:
        return False
    return True
