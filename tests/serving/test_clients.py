"""The clients, against stand-ins on loopback that speak the server's protocols, and against the server itself."""

import json
import runpy
import shutil
import socket
import subprocess
import threading
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
import numpy as np
import pytest
import tensorflow as tf
import yaml
from google.protobuf import text_format
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc
from tensorflow_serving.config import model_server_config_pb2

from tests.problems import ROOT, shell

pytestmark = pytest.mark.xdist_group("serving")
INPUTS = {"x": [[0.2, 0.1], [2.5, 1.0]], "t": [0.0, 0.9]}


def program(name):
    return runpy.run_path(str(ROOT / "export" / f"{name}.py"))


@pytest.fixture(scope="module")
def model(trained):
    return program("app")["Model"](trained("clouds")[1] / "saved_model")


def assert_answers(solution, predict, address):
    for signature in ("velocity", "density"):
        found, wanted = predict(address, signature, INPUTS), solution.query(signature, *INPUTS.values())
        assert set(found) == set(wanted)
        for name in wanted:
            np.testing.assert_allclose(found[name], wanted[name], rtol=1e-3, atol=1e-4)


def test_the_grpc_client_sends_the_servers_messages(trained, model):
    class Service(prediction_service_pb2_grpc.PredictionServiceServicer):
        def Predict(self, request, context):
            assert request.model_spec.name == "mfgtf"
            outputs = model.predict(
                request.model_spec.signature_name, {k: tf.make_ndarray(v) for k, v in request.inputs.items()}
            )
            return predict_pb2.PredictResponse(outputs={k: tf.make_tensor_proto(v) for k, v in outputs.items()})

    server = grpc.server(ThreadPoolExecutor(1))
    prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(Service(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        assert_answers(trained("clouds")[0], program("grpc_client")["predict"], f"127.0.0.1:{port}")
    finally:
        server.stop(0)


def test_the_rest_client_reads_named_and_lone_outputs(trained, model):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.path == "/v1/models/mfgtf:predict"
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            outputs = {k: v.tolist() for k, v in model.predict(request["signature_name"], request["inputs"]).items()}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"outputs": outputs if len(outputs) > 1 else outputs.popitem()[1]}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/v1/models/mfgtf"
            assert_answers(trained("clouds")[0], program("rest_client")["predict"], url)
        finally:
            server.shutdown()


def test_the_configuration_parses_and_the_compose_file_mounts_it():
    config = text_format.Parse((ROOT / "export/models.config").read_text(), model_server_config_pb2.ModelServerConfig())
    service = yaml.safe_load((ROOT / "export/compose.yaml").read_text())["services"]["mfgtf"]
    mounts = {volume.split(":")[-2]: volume.split(":")[0] for volume in service["volumes"]}
    assert config.model_config_list.config[0].base_path in mounts
    files = [flag.partition("=")[2] for flag in service["command"] if "_file=" in flag]
    assert len(files) == 2 and all((ROOT / "export" / mounts[file]).is_file() for file in files)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return holder.getsockname()[1]


def test_a_real_server_gives_the_live_answers(trained):
    solution, run = trained("clouds")
    rpc, rest, base = free_port(), free_port(), run / "saved_model"
    if shutil.which("tensorflow_model_server"):
        command = ["tensorflow_model_server", f"--port={rpc}", f"--rest_api_port={rest}", "--model_name=mfgtf"]
        command.append(f"--model_base_path={base}")
    elif shutil.which("docker") and shell("docker", "image", "inspect", "tensorflow/serving").returncode == 0:
        command = ["docker", "run", "--rm", "--init", "-p", f"127.0.0.1:{rpc}:8500", "-p", f"127.0.0.1:{rest}:8501"]
        command += ["-v", f"{base}:/models/mfgtf:ro", "-e", "MODEL_NAME=mfgtf", "tensorflow/serving"]
    else:
        pytest.skip("neither tensorflow_model_server nor Docker with the tensorflow/serving image runs here")
    url, predict = f"http://127.0.0.1:{rest}/v1/models/mfgtf", program("rest_client")["predict"]
    with subprocess.Popen(command) as server:
        try:
            for _ in range(120):
                try:
                    predict(url, "phi", INPUTS)
                    break
                except OSError:
                    time.sleep(0.5)
            assert_answers(solution, predict, url)
            assert_answers(solution, program("grpc_client")["predict"], f"127.0.0.1:{rpc}")
            with pytest.raises(urllib.error.HTTPError, match="400"):
                predict(url, "phi", INPUTS | {"t": [0, 2]})
        finally:
            server.terminate()
