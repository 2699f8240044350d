"""The clients, against stand-ins on loopback that speak the server's protocols, and against the server itself."""

import json
import re
import runpy
import shutil
import socket
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest.mock import Mock

import grpc
import numpy as np
import pytest
import tensorflow as tf
import yaml
from google.protobuf import text_format
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc
from tensorflow_serving.config import model_server_config_pb2

from tests.problems import FIXTURES, ROOT, shell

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


def compose(*words, **variables):
    """Run Docker Compose on the guide's file."""
    plugin = shutil.which("docker") and shell("docker", "compose", "version").returncode == 0
    if not (plugin or shutil.which("docker-compose")):
        pytest.skip("needs Docker Compose")
    program = ["docker", "compose"] if plugin else ["docker-compose"]
    return shell(*program, "-p", "mfgtf-test", "-f", ROOT / "export/compose.yaml", *words, env=variables)


@pytest.mark.parametrize("batching", [None, "false", "true"])
def test_the_rendered_compose_file_keeps_the_servers_flag_rules(tmp_path, batching):
    """The rules are those of `Server::BuildAndStart` in TF Serving's model_servers/server.cc."""
    rendered = compose("config", MODELS=str(tmp_path), **({"BATCHING": batching} if batching else {}))
    assert rendered.returncode == 0, rendered.stderr
    (service,) = yaml.safe_load(rendered.stdout)["services"].values()
    flags = dict(word.removeprefix("--").split("=") for word in service["command"])
    assert (flags.get("enable_batching") == "true") == ("batching_parameters_file" in flags) == (batching == "true")
    assert re.fullmatch(r"tensorflow/serving:\d+\.\d+\.\d+", service["image"])
    mounts = {volume["target"]: Path(volume["source"]) for volume in service["volumes"]}
    assert all(mounts[value].is_file() for name, value in flags.items() if name.endswith("_file"))
    models = mounts[flags["model_config_file"]].read_text()
    config = text_format.Parse(models, model_server_config_pb2.ModelServerConfig())
    assert mounts[config.model_config_list.config[0].base_path] == tmp_path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return holder.getsockname()[1]


@pytest.mark.parametrize("batching", ["false", "true"])
def test_a_real_server_gives_the_live_answers(trained, batching):
    image = yaml.safe_load((ROOT / "export/compose.yaml").read_text())["services"]["mfgtf"]["image"]
    if not shutil.which("docker") or shell("docker", "image", "inspect", image).returncode:
        pytest.skip(f"needs Docker with the image {image}")
    (solution, run), rpc, rest = trained("clouds"), free_port(), free_port()
    variables = {
        "MODELS": str(run / "saved_model"),
        "BATCHING": batching,
        "GRPC_PORT": str(rpc),
        "REST_PORT": str(rest),
    }
    url, predict = f"http://127.0.0.1:{rest}/v1/models/mfgtf", program("rest_client")["predict"]
    try:
        assert compose("up", "--detach", **variables).returncode == 0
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
        compose("down", **variables)


def test_the_guide_states_what_batching_changes():
    guide = (ROOT / "docs/serving.md").read_text(encoding="utf-8")
    limit = int(re.search(r"(?m)^max_batch_size { value: (\d+)", (ROOT / "export/batching.config").read_text())[1])
    assert all(words in guide for words in (f"{limit:,} rows", "empty request", "merged batch"))


def test_the_server_and_the_programs_turn_tf32_off():
    tf.config.experimental.enable_tensor_float_32_execution(True)
    program("app")["Model"](FIXTURES / "floor-3/saved_model")
    assert not tf.config.experimental.tensor_float_32_execution_enabled()
    service = yaml.safe_load((ROOT / "export/compose.yaml").read_text())["services"]["mfgtf"]
    assert service["environment"]["NVIDIA_TF32_OVERRIDE"] == "0"
    assert 'setenv("NVIDIA_TF32_OVERRIDE", "0", 1)' in (ROOT / "export/query.c").read_text()


@pytest.mark.parametrize("name", ["rest_client", "grpc_client"])
def test_a_client_sends_no_empty_request_and_waits_as_long_as_the_server(name, monkeypatch):
    for module, opener in ((urllib.request, "urlopen"), (grpc, "insecure_channel")):
        monkeypatch.setattr(module, opener, Mock(side_effect=AssertionError("it was sent")))
    client = program(name)
    assert len(client["predict"]("http://127.0.0.1", "phi", {"x": [], "t": []})["phi"]) == 0
    for service in yaml.safe_load((ROOT / "export/batching.yaml").read_text())["services"].values():
        assert f"--rest_api_timeout_in_ms={1000 * client['TIMEOUT']}" in service["command"]


def test_the_older_tensorflow_of_the_tests_is_the_servers():
    if not (python := ROOT / ".venv/older/bin/python").exists():
        pytest.skip("needs the older TensorFlow of `make .venv/older/installed`, which Python 3.13 lacks")
    version = shell(python, "-c", "import importlib.metadata as m; print(m.version('tensorflow'))").stdout.strip()
    assert f"image: tensorflow/serving:{version}\n" in (ROOT / "export/compose.yaml").read_text()
