"""Ask TF Serving over gRPC. Needs tensorflow-serving-api.

python grpc_client.py localhost:8500 velocity '{"x": [[4, 0]], "t": [0.5]}' [float64]
"""

import json
import sys
from collections import defaultdict
from typing import Any

import grpc
import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc

TIMEOUT = 600  # seconds, as in batching.yaml


def predict(
    address: str, signature: str, inputs: dict[str, Any], dtype: str = "float32", model: str = "mfgtf"
) -> dict[str, np.ndarray]:
    """Return the signature's outputs by name. `dtype` must be the export's."""
    if not len(inputs.get("x", [0])):  # no rows, which under batching would fail the others in their batch
        return defaultdict(lambda: np.zeros(0, dtype))
    request = predict_pb2.PredictRequest()
    request.model_spec.name, request.model_spec.signature_name = model, signature
    for name, values in inputs.items():
        request.inputs[name].CopyFrom(
            tf.make_tensor_proto(np.asarray(values, "int32" if name == "population" else dtype))
        )
    with grpc.insecure_channel(address, [("grpc.max_receive_message_length", -1)]) as channel:
        response = prediction_service_pb2_grpc.PredictionServiceStub(channel).Predict(request, timeout=TIMEOUT)
    return {name: tf.make_ndarray(tensor) for name, tensor in response.outputs.items()}


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    try:
        outputs = predict(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]), *sys.argv[4:])
    except (grpc.RpcError, ValueError) as error:
        sys.exit(f"No answer from {sys.argv[1]}: {error.details() if isinstance(error, grpc.Call) else error}")
    print(json.dumps({name: values.tolist() for name, values in outputs.items()}))
