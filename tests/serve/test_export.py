import json
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow_serving.apis import prediction_log_pb2

import mfgtf
from mfgtf.potential.served import accuracy
from mfgtf.serve import export, fidelity, signatures
from mfgtf.serve.signatures import SIGNATURES
from tests.problems import HOSTILE, ROOT, TRAINED, shell

pytestmark = pytest.mark.xdist_group("serving")
SLOW = ["known map", "building", "shocked", "evacuation", "careers"]  # `make test` does without these
QUICK = [name for name in TRAINED if name not in SLOW]
KINDS = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in TRAINED]
ASK_ALL = """
import json, runpy, sys
sys.modules["mfgtf"] = sys.modules["tensorflow_probability"] = None  # importing either now fails
Model = runpy.run_path(sys.argv[1])["Model"]
answers = {}
for path, queries in json.load(sys.stdin).items():
    model = Model(path)
    answers[path] = [{k: v.ravel().tolist() for k, v in model.predict(*query).items()} for query in queries]
print(json.dumps(answers))
"""


@cache
def loaded(run):
    return tf.saved_model.load(str(run / "saved_model" / "1"))


def ask(run, signature, inputs):
    function = loaded(run).signatures[signature]
    specs = function.structured_input_signature[1]
    outputs = function(**{name: tf.constant(inputs[name], spec.dtype) for name, spec in specs.items()})
    return {name: value.numpy() for name, value in outputs.items()}


def questions(solution):
    inputs = fidelity.examples(solution, 7, "float32")
    offered = signatures.of(solution.problem).items()
    return [(signature, {name: inputs[name].tolist() for name in names}) for signature, names in offered]


def assert_live(solution, answers):
    for (signature, inputs), answer in zip(questions(solution), answers, strict=True):
        live = solution.query(signature, *inputs.values())
        assert set(answer) == set(live)
        for name, wanted in live.items():
            np.testing.assert_allclose(
                answer[name], wanted.ravel(), rtol=2e-4, atol=5e-5, err_msg=f"{signature} {name}"
            )


def assert_python_answers_alike(python, trained, names):
    runs = {str(trained(name)[1] / "saved_model"): trained(name)[0] for name in names}
    asked = json.dumps({path: questions(solution) for path, solution in runs.items()})
    done = shell(python, "-c", ASK_ALL, ROOT / "export" / "app.py", input=asked)
    assert done.returncode == 0, done.stderr
    for path, answers in json.loads(done.stdout).items():
        assert_live(runs[path], answers)


def test_tensorflow_alone_gives_the_live_answers(trained):
    """This one was stated with TFP and Python functions. The C loader, which has no Python at all, tries every kind."""
    assert_python_answers_alike(sys.executable, trained, ["custom"])


@pytest.mark.parametrize("names", [QUICK, pytest.param(SLOW, marks=pytest.mark.slow)], ids="+".join)
def test_an_older_tensorflow_gives_the_live_answers(trained, names):
    python = ROOT / ".venv" / "older" / "bin" / "python"
    if not python.exists():
        pytest.skip("needs the older TensorFlow of `make .venv/older/installed`, which Python 3.13 lacks")
    assert_python_answers_alike(python, trained, names)


@pytest.mark.parametrize("name", KINDS)
def test_the_c_loader_gives_the_live_answers(trained, c_program, name):
    solution, run = trained(name)
    words = []
    for signature, inputs in questions(solution):
        words += [
            signature,
            7,
            *(f"{key}={','.join(map(repr, np.ravel(values).tolist()))}" for key, values in inputs.items()),
        ]
    late = [
        "x=" + ",".join("1" * solution.problem.dim),
        "t=9e9",
        *(f"{own.name}=0" for own in solution.problem.selectors),
    ]
    done = shell(c_program, run / "saved_model" / "1", *words, "phi", 1, *late)
    assert_live(solution, [json.loads(line) for line in done.stdout.splitlines()])
    assert done.returncode == 1 and f"t must be a time from {solution.problem.span[0]:g} to" in done.stderr


@pytest.mark.parametrize("name", KINDS)
def test_the_graph_holds_nothing_that_the_server_cannot_run(trained, name):
    model = saved_model_pb2.SavedModel.FromString((trained(name)[1] / "saved_model/1/saved_model.pb").read_bytes())
    (meta,) = model.meta_graphs
    functions = meta.graph_def.library.function
    nodes = [*meta.graph_def.node, *(node for function in functions for node in function.node_def)]
    assert list(meta.meta_info_def.tags) == ["serve"] and "Assert" in {node.op for node in nodes}
    assert not {node.op for node in nodes if any(word in node.op for word in ("PyFunc", "Xla", "Random"))}
    assert not any(item.attr["_XlaMustCompile"].b for item in [*nodes, *functions])


@pytest.mark.parametrize("signature", SIGNATURES)
@pytest.mark.parametrize("name", ["crowd", "custom"])
def test_rows_are_independent_and_a_batch_may_be_empty(trained, name, signature):
    solution, run = trained(name)
    inputs = fidelity.examples(solution, 5, "float32")
    whole = ask(run, signature, inputs)
    for rows in (slice(0, 0), slice(2, 3)):
        for output, part in ask(run, signature, {key: values[rows] for key, values in inputs.items()}).items():
            assert part.shape == whole[output][rows].shape
            np.testing.assert_allclose(part, whole[output][rows], rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("name", KINDS)
def test_outputs_stay_finite_far_from_the_crowd(trained, name):
    solution, run = trained(name)
    x = np.outer([30, -1e4, 1e12, -3e38, 3e38], (-1.0) ** np.arange(solution.problem.dim))
    x[:, list(signatures.states(solution.problem))] = 0
    t = np.linspace(*solution.problem.span, 5)
    inputs = {"x": x, "t": t, "t0": t, "t1": t[::-1], "population": [0, 1, 0, 1, 0], "aggregates": x[:, :1]}
    for signature in signatures.of(solution.problem):
        assert all(np.isfinite(values).all() for values in ask(run, signature, inputs).values()), signature


@pytest.mark.slow
def test_an_export_refuses_a_value_that_is_no_state(trained):
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"job, must be one of 0 for idle, 1 for busy.*\[1\]"):
        ask(trained("careers")[1], "control", {"x": [[0.5, 1], [0.5, 0.5]], "t": [0, 0]})


@pytest.mark.parametrize(
    ("signature", "change", "message"),
    [
        ("velocity", {"x": [[0, 0], [0, np.nan]]}, r"x must be finite.*\[1 1\]"),
        ("trajectory", {"x": [[np.inf, 0], [0, 0]]}, "x must be finite"),
        ("phi", {"t": [0, 1.01]}, r"t must be a time from 0 to 1\b.*\[1\]"),
        ("density", {"t": [np.nan, 0]}, "t must be a time"),
        ("transport", {"t1": [-0.1, 0]}, "t1 must be a time"),
        ("serving_default", {"t": [0]}, "t must have one entry for each row"),
    ],
)
def test_a_bad_input_fails_by_name(trained, signature, change, message):
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        ask(trained("clouds")[1], signature, {"x": np.zeros((2, 2)), "t": [0, 1], "t0": [0, 1], "t1": [1, 0]} | change)


def test_eight_threads_get_the_answers_that_one_gets(trained):
    solution, run = trained("clouds")
    jobs = [
        (signature, fidelity.examples(solution, count, "float32"))
        for count in (1, 9, 30, 70)
        for signature in SIGNATURES
    ]
    alone = [ask(run, *job) for job in jobs]
    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_equal(list(pool.map(lambda job: ask(run, *job), jobs)), alone)


def test_the_warm_up_requests_are_valid_and_cover_every_signature(trained):
    run, seen = trained("crowd")[1], []
    for record in tf.data.TFRecordDataset(str(run / "saved_model/1/assets.extra/tf_serving_warmup_requests")):
        request = prediction_log_pb2.PredictionLog.FromString(record.numpy()).predict_log.request
        seen.append(request.model_spec.signature_name)
        outputs = loaded(run).signatures[seen[-1]](**{k: tf.make_ndarray(v) for k, v in request.inputs.items()})
        assert all(len(values) == 4 for values in outputs.values())
    assert seen == list(SIGNATURES)


def test_the_asset_describes_the_model_and_holds_none_of_the_users_rows(trained):
    solution, run = trained("clouds")
    text = (run / "saved_model/1/assets/mfgtf.json").read_text()
    description = json.loads(text)
    assert (description["dim"], description["horizon"], description["columns"]) == (2, 1, ["east", HOSTILE])
    assert description["report"] == solution.report and description["steps"] == solution.report["export"]["steps"]
    assert repr(float(solution.problem.initial.shown[0, 0])) not in text


def test_the_recorded_step_count_meets_its_tolerance_on_other_agents(trained):
    solution = trained("clouds")[0]
    x = solution.transport(solution.problem.initial.sample(500, np.random.default_rng(3))).position
    served, exact = solution.log_density(x, 1), solution.model.in_equal_steps("density", 128, x, 1)["log_density"]
    assert np.quantile(np.abs(served - exact), 0.95) < accuracy.LOG_DENSITY_TOLERANCE


def test_two_exports_at_once_get_two_numbers(tmp_path):
    barrier = threading.Barrier(8)

    def publish(index):
        (tmp_path / f".partial-{index}").mkdir()
        (tmp_path / f".partial-{index}" / "saved_model.pb").write_text(str(index))
        barrier.wait()
        return export._number(tmp_path / f".partial-{index}", tmp_path)

    with ThreadPoolExecutor(8) as pool:
        versions = list(pool.map(publish, range(8)))
    assert sorted(int(path.name) for path in versions) == list(range(1, 9))
    assert [(path / "saved_model.pb").read_text() for path in versions] == list("01234567")


def test_an_export_that_differs_from_the_live_model_is_not_published(trained, tmp_path, monkeypatch):
    run = trained("clouds")[1]
    solution = mfgtf.load(run)
    solution.model.level.assign(solution.model.level + 1)
    monkeypatch.setattr(export, "write", lambda _, report, path, dtype: shutil.copytree(run / "saved_model/1", path))
    with pytest.raises(mfgtf.SolverError, match="phi differs"):
        solution.export(tmp_path, "float32")
    assert list(tmp_path.iterdir()) == []


def test_weights_that_are_not_finite_are_never_exported(trained, tmp_path):
    solution = mfgtf.load(trained("clouds")[1])
    solution.model.potential.assign({"readout": np.nan * solution.model.potential.arrays()["readout"]})
    with pytest.raises(mfgtf.SolverError, match="not finite"):
        solution.export(tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture(scope="module")
def session_call(trained):
    """Call a signature as the server does: through a session, whose C++ side checks no shapes."""
    session = tf.compat.v1.Session(graph=tf.Graph())
    meta = tf.compat.v1.saved_model.load(session, ["serve"], str(trained("crowd")[1] / "saved_model/1"))

    def call(signature, inputs):
        names = meta.signature_def[signature]
        options = tf.compat.v1.ConfigProto.DESCRIPTOR.file.message_types_by_name["CallableOptions"]._concrete_class(
            feed=[names.inputs[name].name for name in inputs], fetch=[output.name for output in names.outputs.values()]
        )
        return session._make_callable_from_options(options)(*(np.array(v, np.float32) for v in inputs.values()))

    return call


@pytest.mark.parametrize("signature", SIGNATURES)
def test_the_session_loader_refuses_a_wrong_shape_and_answers_an_empty_list(session_call, signature):
    times = SIGNATURES[signature][1:]
    for x in ([[1]], [[1] * 8], [1, 2, 3, 4], [[[1, 2, 3, 4]]], 1):
        with pytest.raises(tf.errors.InvalidArgumentError, match=r"x must have shape \[N, 4\]"):
            session_call(signature, {"x": x} | dict.fromkeys(times, [0]))
    for t in (0, [[0]], [0, 0]) if times else ():
        with pytest.raises(tf.errors.InvalidArgumentError, match="must have one entry for each row"):
            session_call(signature, {"x": [[1, 2, 3, 4]]} | dict.fromkeys(times, t))
    assert {len(output) for output in session_call(signature, dict.fromkeys(SIGNATURES[signature], []))} == {0}


@pytest.mark.long
def test_a_folders_name_is_no_pattern(trained, tmp_path):
    solution, name = trained("custom")[0], "serving [v2] *?"
    solution.save(tmp_path / name)
    version = mfgtf.load(tmp_path / name).export(tmp_path / name / name, force=True)
    served = tf.saved_model.load(str(version.rename(tmp_path / "plain"))).signatures["phi"]
    assert served(x=tf.ones([1, 2]), t=tf.ones(1))["phi"].numpy()[0] == pytest.approx(
        solution.phi([1, 1], 1)[0], rel=1e-4
    )


def test_an_export_is_checked_at_full_precision(trained, tmp_path, monkeypatch):
    tf.config.experimental.enable_tensor_float_32_execution(True)
    enabled, seen = tf.config.experimental.tensor_float_32_execution_enabled, []
    monkeypatch.setattr(export, "publish", lambda *_: seen.append(enabled()))
    trained("crowd")[0].export(tmp_path)
    assert seen == [False] and enabled()
