"""A user's function is frozen when given: that graph trains, identifies the run, is saved and is served."""

import json
import pickle
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow.core.protobuf import saved_model_pb2

import mfgtf
from mfgtf.io.files import problem_store, safety
from mfgtf.io.files.run_folder import RunFolder, identity
from mfgtf.problem.functions.user import UserFunction
from mfgtf.settings import Settings
from tests.problems import shell

START, X = mfgtf.Gaussian([0.0], 1), np.random.default_rng(0).normal(size=(5, 2))
LAYER = keras.layers.Dense(1, "tanh", dtype="float64")
LAYER.build((None, 2))


def looped(x):
    return tf.while_loop(lambda i, _: i < 3, lambda i, y: (i + 1, tf.sin(y)), (0, x[:, 0]), maximum_iterations=3)[1]


def branched(x):
    if tf.size(x) > 0:
        return x[:, 0] ** 2
    return x[:, 1] ** 3


@tf.custom_gradient
def with_its_own_gradient(x):
    return tf.round(x[:, 0]), lambda adjoint: adjoint[:, None] * x


@pytest.mark.parametrize(
    "function",
    [
        looped,
        branched,
        with_its_own_gradient,
        lambda x: LAYER(x)[:, 0],
        lambda x: tf.map_fn(lambda row: tf.reduce_prod(row), x),
        lambda x: tf.function(lambda y: tf.einsum("ni,ni->n", y, tf.cumsum(y, 1)))(x),
        lambda x: tf.linalg.logdet(x[:, :, None] * x[:, None] + tf.eye(2, dtype=x.dtype)),
    ],
)
def test_a_frozen_function_has_the_originals_value_and_gradient(function):
    frozen, results = pickle.loads(pickle.dumps(UserFunction("f", function, [X], vector=False))), []
    assert not safety.unsafe(frozen.graphs["float64"].ops)
    for each in (function, frozen):

        def value_and_gradient(x, each=each):
            with tf.GradientTape() as tape:
                tape.watch(x)
                value = each(x)
            return tf.concat([value[:, None], tape.gradient(value, x)], 1)

        results.append(value_and_gradient(tf.constant(X)))
    compiled = tf.function(value_and_gradient, autograph=False).get_concrete_function(tf.TensorSpec(X.shape, "float64"))
    np.testing.assert_allclose([results[1], compiled(tf.constant(X))], [results[0]] * 2, rtol=1e-12)


@pytest.mark.slow
def test_a_problem_keeps_a_function_as_it_was_when_given():
    gain, problems = tf.Variable(1.0, dtype="float64"), []
    for wind in (1, -2):
        drift = lambda x, t: gain * wind + 0 * x  # noqa: B023, E731
        problems.append(mfgtf.Problem(START, terminal=[mfgtf.Quadratic(3)], drift=drift))
    gain.assign(7.0)
    solution = mfgtf.solve(problems[0], iterations=25, width=2, agents=256)
    assert solution.velocity([0.0], 0)[0, 0] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("portable", [True, False])
def test_a_cost_that_is_edited_far_from_the_start_is_a_different_run(tmp_path, portable):
    def run(limit):
        def cost(x, t, log_density):
            if portable:
                return 10 * tf.nn.relu(x[:, 0] - limit) ** 2
            return tf.numpy_function(lambda x: 10 * np.maximum(x[:, 0] - limit, 0) ** 2, [x], x.dtype)

        with RunFolder(tmp_path).claim(identity(mfgtf.Problem(START, [cost]), Settings())):
            pass

    run(8)
    run(8)
    with pytest.raises(mfgtf.InputError, match="different run"):
        run(9)


@pytest.mark.long
def test_custom_gradients_give_the_live_answers_in_a_new_process(tmp_path):
    @tf.custom_gradient
    def wind(x):
        return tf.stop_gradient(tf.sin(x)), lambda adjoint: adjoint * tf.cos(x)

    start = tfp.distributions.StudentT(9.0, 0.0, 1.0)
    problem = mfgtf.Problem(start, terminal=[mfgtf.Quadratic(3)], diffusion=0.2, drift=lambda x, t: wind(x) / 2)
    live = mfgtf.solve(problem, iterations=0, width=2, agents=64)
    live.model.save(tmp_path / "model.keras")
    script = """import json, sys, numpy as np, mfgtf, keras
answers = keras.saving.load_model(sys.argv[1])([np.array([[0.7]]), np.array([0.6])])
print(json.dumps({name: value.numpy().item() for name, value in answers.items()}))"""
    done = shell(sys.executable, "-c", script, tmp_path / "model.keras")
    assert done.returncode == 0, done.stderr
    wanted = {name: value.item() for name, value in live.query("serving_default", [0.7], 0.6).items()}
    assert json.loads(done.stdout) == pytest.approx(wanted, rel=1e-6)
    line = np.linspace(-12, 12, 801)
    assert live.density(line, 0.6).sum() * 0.03 == pytest.approx(1, abs=2e-3)  # the stated gradient is the one used


def writing_cost(path):
    def cost(x, t, log_density):
        tf.io.write_file(str(path), "written")
        return x[:, 0] ** 2

    return cost


@pytest.mark.slow
def test_a_stored_function_that_writes_a_file_runs_only_on_trust(trained, tmp_path):
    model, mark = mfgtf.load(trained("crowd")[1]).model, tmp_path / "mark"
    model.problem = mfgtf.Problem(model.problem.initial, [writing_cost(mark)])
    model.save(tmp_path / "model.keras")
    mark.unlink()
    script = """import os, sys, mfgtf, keras
for safe in (True, False):
    try:
        keras.saving.load_model(sys.argv[1], safe_mode=safe)
    except ValueError as error:
        print(*str(error).split())
    print(os.path.exists(sys.argv[2]))"""
    done = shell(sys.executable, "-c", script, tmp_path / "model.keras", mark)
    assert done.returncode == 0, done.stderr
    refusal, *written = done.stdout.splitlines()
    assert "uses WriteFile" in refusal and written == ["False", "True"], done.stderr


def test_a_first_format_function_that_writes_a_file_is_refused_too(tmp_path):
    problem_store.write(mfgtf.Problem(START, [lambda x, t, log_density: x[:, 0]]), tmp_path)
    holder, specs = tf.Module(), [tf.TensorSpec(shape, "float64") for shape in ([None, 1], [None], [None])]
    holder.functions = {"running[0]": tf.function(writing_cost(tmp_path / "mark"), input_signature=specs)}
    tf.saved_model.save(holder, str(tmp_path / "functions"), signatures={})
    with pytest.raises(mfgtf.InputError, match="uses WriteFile"):
        problem_store.read(tmp_path)
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"drift": lambda x, t: tf.reduce_mean(x, 0) - x},
        {"running": [lambda x, t, log_density: tf.reduce_sum(tf.square(x - tf.reduce_mean(x, 0)), 1)]},
        {"running": [lambda x, t, log_density: log_density - tf.reduce_max(log_density)]},
        {"running": [lambda x, t, log_density: x[:, 0] / tf.norm(x)]},
        {"drift": lambda x, t, k: k[:, None] * (tf.reduce_mean(x, 0) - x), "parameters": {"k": (1, 2)}},
    ],
    ids=range(5),
)
def test_a_function_whose_rows_depend_on_each_other_is_refused_with_the_way_to_state_a_mean(options):
    with pytest.raises(mfgtf.InputError, match="among other rows.*Interaction"):
        mfgtf.Problem(START, terminal=[mfgtf.Quadratic()], **options)


def downhill(x, t):
    with tf.GradientTape() as tape:
        tape.watch(x)
        height = tf.reduce_sum(tf.reduce_sum(x**4, 1))
    return -tape.gradient(height, x)


def resized(x, t, log_density):
    picture = tf.image.resize(tf.reshape(tf.concat([x, x * x], 1), [-1, 1, 2, 1]), [2, 4])
    return tf.cast(tf.reduce_sum(picture, [1, 2, 3]), x.dtype)


def test_gradient_tapes_and_image_ops_are_arithmetic(tmp_path):
    problem = mfgtf.Problem(START, [resized], drift=downhill)
    problem_store.write(problem, tmp_path)
    assert (
        "ResizeBilinear" in problem_store.ops(problem) and problem_store.read(tmp_path).describe() == problem.describe()
    )
    assert not safety.unsafe(["DynamicStitch", "SparseToDense"])
    assert len(safety.unsafe(["ReadFile", "PyFuncStateless", "DecodeProtoV2", "PrintV2 to a file", "Abort"])) == 5


def test_a_cost_is_tried_only_when_it_is_paid():
    early, late = (lambda x, t, log_density: tf.sqrt(0.6 - t)), (lambda x, t, log_density: x[:, 0] * tf.math.log(t))
    assert mfgtf.Problem(START, [early], [late], horizon=0.5).describe()["running"][0]["values"][0] > 0
    assert mfgtf.Problem(
        START, [lambda x, t, log_density, k: k * early(x, t, 0)], horizon=0.5, parameters={"k": (1, 2)}
    )
    with pytest.raises(mfgtf.InputError, match="not finite at .* t = 2"):
        mfgtf.Problem(START, [lambda x, t, log_density: tf.sqrt(2 - t)], horizon=3)


@pytest.mark.parametrize("name", ["__inference_unlisted_1", "__inference__traced_save_1"])
def test_a_first_format_op_outside_the_listed_functions_is_refused(tmp_path, name):
    problem_store.write(mfgtf.Problem(START, [lambda x, t, log_density: x[:, 0]]), tmp_path)
    holder, specs = tf.Module(), [tf.TensorSpec(shape, "float64") for shape in ([None, 1], [None], [None])]
    holder.functions = {"running[0]": tf.function(lambda x, t, log_density: x[:, 0], input_signature=specs)}
    tf.saved_model.save(holder, str(tmp_path / "functions"), signatures={})
    assert problem_store.read(tmp_path).running
    saved = saved_model_pb2.SavedModel.FromString((file := tmp_path / "functions/saved_model.pb").read_bytes())
    hidden = saved.meta_graphs[0].graph_def.library.function.add()
    hidden.CopyFrom(tf.function(writing_cost(tmp_path / "mark")).get_concrete_function(*specs).function_def)
    hidden.signature.name = name
    file.write_bytes(saved.SerializeToString())
    with pytest.raises(mfgtf.InputError, match="uses WriteFile"):
        problem_store.read(tmp_path)
