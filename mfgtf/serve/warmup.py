"""Requests that TF Serving replays before it takes traffic, so that no client waits for graph optimisation."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

from mfgtf.backend import Array

FILE = Path("assets.extra", "tf_serving_warmup_requests")


def write(saved_model: Path, signatures: Mapping[str, Iterable[str]], inputs: dict[str, Array]) -> None:
    """Write one request for each signature."""
    (saved_model / FILE).parent.mkdir(exist_ok=True)
    with tf.io.TFRecordWriter(str(saved_model / FILE)) as writer:
        for signature in signatures:
            log = prediction_log_pb2.PredictionLog()
            log.predict_log.request.model_spec.signature_name = signature
            for name in signatures[signature]:
                log.predict_log.request.inputs[name].CopyFrom(tf.make_tensor_proto(inputs[name]))
            writer.write(log.SerializeToString(deterministic=True))
