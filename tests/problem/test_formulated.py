import json

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf import Formula, InputError
from mfgtf.io.files import problem_store, schema
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import variable
from mfgtf.problem.model.scales import PROBES
from tests import textbook
from tests.problems import ROOT
from tests.textbook import FREE, herd, model

START = mfgtf.Uniform(low=[0], high=[1])


def plain(running="u**2/2", terminal="x**2", **keys):
    return model(START, running, terminal, **{"columns": ["x"], "controls": {"u": FREE}, "drift": {"x": "u"}} | keys)


def in_four(**keys):
    return model(mfgtf.Gaussian(np.zeros(4), 1), **keys)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (
            lambda: plain(drift={"x": "u - rat*x"}, define={"rate": 1}),
            r"drift\.x: rat is not a known name.*names are .*rate",
        ),
        (lambda: plain(drift={"xx": "u"}), r"drift\.xx names no axis\. Did you mean x"),
        (lambda: plain(define={"a": "b + 1", "b": "2*c", "c": "a"}), "defined in a circle: . → . → . → ."),
        (lambda: plain(define={"a": "m"}, aggregates={"m": "x - a"}), "defined in a circle"),
        (lambda: plain(define={"x": 1}), "define has the name x, which is already in columns"),
        (lambda: plain("-u**2"), r"no minimum over controls\.u"),
        (lambda: plain("3*u + x"), r"no minimum over controls\.u"),
        (lambda: plain("x**2"), r"no minimum over controls\.u"),
        (lambda: plain("u**2 - v", controls={"u": FREE, "v": (0, np.inf)}), r"no minimum over controls\.v"),
        (lambda: plain(controls={"u": FREE, "v": (0, 1)}), r"Nothing reads controls\.v"),
        (lambda: plain(controls={"u": (1, 0)}), r"controls\.u is \(1, 0\)"),
        (lambda: plain(bounds={"x": (0.25, 2)}), r"25\.0% of initial lies outside bounds\.x"),
        (lambda: plain(periodic=["x"]), "lacks two finite bounds"),
        (lambda: plain(terminal="x*u"), r"terminal\[0\]\.cost reads a control"),
        (lambda: plain(terminal="log(x - 0.5)"), "terminal is not finite at x = 0"),
        (lambda: plain(drift={"x": 1}, bounds={"x": (0, 1)}), "no noise and no control to stop"),
        (lambda: plain(horizon=np.inf, discount=1), "has no terminal cost"),
        (lambda: plain("u**2 + t*x**2", None, horizon=np.inf, discount=1), "reads t or a series"),
        (lambda: plain(series={"s": ([0, 0.5], [1, 2])}), "runs from 0 to 0.5, and the problem from 0 to 1"),
        (lambda: plain(prices={"p": {"clears": "u"}}), r"Nothing reads prices\.p"),
        (lambda: plain(max_speed=1), "controls do not go with max_speed"),
        (lambda: plain(noise={"x": 1}, diffusion=1), "noise is given beside diffusion"),
        (lambda: plain(domain="POLYGON ((0 0, 1 0, 1 1, 0 0))"), "do not go with domain"),
        (lambda: plain("u**2 + p*x", common_noise={"x": 1}, prices={"p": "x"}), "a formula without a control"),
        (lambda: plain(common_noise={"x": 1}, kind="control"), "common_noise does not go with kind"),
        (lambda: plain("u**2 + density", common_noise={"x": 1}), "does not go with the density"),
        (lambda: in_four(running="density", discount=1, kind="control"), "reads the density needs a grid"),
        (lambda: plain(lambda x, t, rat: rat, define={"rate": 1}), "has the argument rat.*The names are .*rate"),
        (lambda: plain(lambda x, t, u: u**2), r"returned shape \[N, 1\]\. Return \[N\]"),
    ],
)
def test_a_model_that_has_no_answer_is_refused_with_its_key(state, message):
    with pytest.raises(InputError, match=message):
        state()


@pytest.mark.parametrize("cost", ["-log(u)", "1/u", "u**2 - 5*u", "-sqrt(u)"])
def test_a_utility_has_a_minimum_against_what_it_spends(cost):
    assert plain(cost, controls={"u": (0.01, np.inf)}, drift={"x": "-u"}).game.players[0].controls == ["u"]


def in_python():
    return mfgtf.Problem(
        mfgtf.Gaussian([-1], 0.2),
        [Formula(lambda x, t, u, middle, pull: u[:, 0] ** 2 / 2 + pull / 2 * (x[:, 0] - middle) ** 2)],
        [Formula(lambda x, t: 1.5 * (x[:, 0] - 1) ** 2)],
        controls={"push": FREE},
        define={"pull": lambda x, t: 2 + 0 * t},
        aggregates={"middle": lambda x, t: x[:, 0]},
        drift=lambda x, t, u: u,
        noise={"x1": lambda x, t: 0.4 * tf.ones_like(t)},
    )


def values(problem):
    return arrays.stacked(problem.game.formulas, problem.game.probes(0), (PROBES,))


def test_functions_state_the_same_game_as_text_and_are_stored_without_their_code(tmp_path):
    problem_store.write(in_python(), tmp_path)
    np.testing.assert_allclose(values(in_python()), values(herd()), 1e-12)
    np.testing.assert_allclose(values(problem_store.read(tmp_path)), values(herd()), 1e-12)
    assert problem_store.read(tmp_path).describe() == in_python().describe()


@pytest.mark.parametrize(
    "state",
    [
        textbook.households,
        textbook.shocked,
        textbook.FAMILY,
        lambda: textbook.FAMILY().at({"pull": 3.0}),
        lambda: mfgtf.read_problem(ROOT / "examples" / "heaters.toml"),
        lambda: mfgtf.Populations({"a": herd(), "b": herd(aggregates={"middle": {"mean": "x", "of": "a"}})}, [1, 2]),
    ],
)
def test_a_description_is_plain_json_and_gives_the_problem_back(state):
    described = json.loads(json.dumps((problem := state()).describe(), allow_nan=False))
    assert (again := schema.build_problem(described)).describe() == described
    np.testing.assert_allclose(values(again), values(problem))


def test_populations_share_the_top_of_a_file_and_read_each_others_aggregates(tmp_path):
    (tmp_path / "two.toml").write_text("""
columns = ["x"]
controls = { u = [-1, 1] }
drift = { x = "u" }
aggregates = { everyone = "x" }
[[population]]
name = "hares"
mass = 3
initial = { type = "gaussian", mean = [2], cov = 0.1 }
running = [{ type = "formula", cost = "u**2 + (x - everyone)**2" }]
aggregates = { prey = "x" }
[[population]]
name = "foxes"
initial = { type = "gaussian", mean = [-2], cov = 0.1 }
running = [{ type = "formula", cost = "u**2 + (x - prey)**2" }]
""")
    game = mfgtf.read_problem(tmp_path / "two.toml").game
    levels = {own.name: level for own, level in zip(game.statistics, game.first_levels, strict=True)}
    assert levels == pytest.approx({"prey": 2, "everyone": 1}, abs=0.01)


def test_a_series_is_read_from_a_table_as_people_save_it(tmp_path):
    (tmp_path / "sun.csv").write_bytes("\ufeffStunde;Sonne\r\n1;0,5\r\n0;1,5\r\n".encode())
    series = {"sun": {"file": tmp_path / "sun.csv", "time": "stunde", "column": "Sonne"}}
    assert plain("u**2 + sun*x", series=series).describe()["series"] == {"sun": {"times": [0, 1], "values": [1.5, 0.5]}}


@pytest.mark.parametrize(("defined", "read"), [("\u00b5", "\u03bc"), ("x\u0307", "\u1e8b"), ("k\u0307", "k\u0307")])
def test_names_are_compared_as_python_compares_them(defined, read):
    problem = plain(f"u**2/2 + more*{read}", define={defined: 3, "more": f"2*{read}"})
    assert arrays.evaluate([problem.game.players[0].running], {variable("u"): 0.0})[0] == 18


def test_a_long_chain_of_definitions_is_not_copied_into_each_link():
    problem = plain("u**2/2 + a1499", define={"a0": "0"} | {f"a{k}": f"a{k - 1} + sin({k}*x)" for k in range(1, 1500)})
    found = arrays.evaluate([problem.game.players[0].running], {variable("u"): 0.0, variable("x"): 1.0})[0]
    assert found == pytest.approx(np.sin(np.arange(1500)).sum())
    assert max(len(node.parts) for node in problem.statement.nodes.values()) < 600


def test_a_function_that_reads_the_largest_of_its_rows_is_refused():
    for reduced in (tf.reduce_max, tf.reduce_min):
        for axis in (0, 1):
            with pytest.raises(InputError, match="another result among other rows"):
                cost = lambda x, t, log_density: (x[:, axis] - reduced(x[:, axis])) ** 2  # noqa: E731, B023
                mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), [cost])
