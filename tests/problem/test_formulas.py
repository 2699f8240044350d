import math

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from mfgtf import InputError
from mfgtf.problem.formulas import arrays, nodes, parser
from mfgtf.problem.formulas.names import Names
from mfgtf.problem.formulas.tensors import Rows, interpolated

NAMES = {"a": nodes.variable("x", 0), "b": nodes.variable("x", 1), "lambda": nodes.variable("u"), "t": nodes.TIME}
VALUES = dict(zip(NAMES, np.random.default_rng(0).uniform(0.5, 2, (4, 5)), strict=True))


def parsed(text):
    return parser.parse("drift.x", text, NAMES.get, Names(NAMES))


def wider(inner):
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}/(1 + ({})**2)".format, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["tanh", "sin", "cos", "abs", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("where(a {} b, {}, {})".format, st.sampled_from(list(parser.COMPARISONS)), inner, inner),
        st.builds("-b**-{}".format, st.sampled_from(["2", "a", "0.5**a"])),
    )


FORMULAS = st.recursive(st.sampled_from(["a", "b", "t", "2", ".5", "1e-1", "log(a)", "sqrt(b)", "exp(t)"]), wider)


@settings(max_examples=60)
@given(st.lists(FORMULAS, min_size=1, max_size=12))
def test_formulas_mean_what_they_do_in_python_both_in_numpy_and_in_tensorflow(texts):
    scope = vars(np) | VALUES | {"min": np.minimum, "max": np.maximum}
    wanted = np.array([eval(text, scope) + np.zeros(5) for text in texts])
    read = list(map(parsed, texts))
    in_numpy = arrays.stacked(read, {NAMES[name]: value for name, value in VALUES.items()}, (5,))
    rows = Rows({"x": tf.constant([VALUES["a"], VALUES["b"]]), "t": tf.constant(VALUES["t"][None])})
    np.testing.assert_allclose(in_numpy, wanted, 1e-9, 1e-9)
    np.testing.assert_allclose(rows(read), wanted, 1e-9, 1e-9)


PIECES = [
    *NAMES,
    *parser.FUNCTIONS,
    *parser.COMPARISONS,
    *"+-*/(),.^=[]'\" \n\0²é",
    "**",
    "1",
    "0",
    "1e999",
    "__import__",
]


def read_or_refuse(text):
    try:
        assert isinstance(parsed(text), nodes.Node)
    except InputError as error:
        assert str(error).startswith("drift.x") and len(str(error)) < 400


@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=25).map("".join)))
def test_any_text_is_read_or_refused_by_its_key(text):
    read_or_refuse(text)


@pytest.mark.long
def test_a_million_mutations_of_a_formula_are_read_or_refused():
    rng, sound = (
        np.random.default_rng(0),
        [
            "where",
            "(",
            "a",
            "<",
            "b",
            ",",
            "max",
            "(",
            "a",
            ",",
            "-",
            "t",
            ")",
            "**",
            "2",
            ",",
            "1",
            "/",
            "(",
            "lambda",
            "+",
            "exp",
            "(",
            "b",
            ")",
            ")",
            ")",
        ],
    )
    for _ in range(1_000_000):
        words = sound.copy()
        for at in rng.integers(len(words) - 4, size=rng.integers(1, 4)):
            words[at : at + rng.integers(2)] = rng.choice(PIECES, rng.integers(3))
        read_or_refuse("".join(words))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2*lamda + 1", r'lamda is not a known name, at character 3 \("2\*▶lamda \+ 1"\). Did you mean lambda'),
        ("a^2", r"Write a power with \*\*"),
        ("2 a", "a is not expected, at character 3"),
        ("a*(b + 1", "ends too soon"),
        ("sqr(a)", "The functions are exp, log, sqrt"),
        ("a(b + 1)", "only for a product"),
        ("exp(a, b)", "exp has 2 arguments"),
        ("a + 1/0", "not a finite number"),
        ("a.real", r"\. is not expected"),
        ("(" * 5000 + "a" + ")" * 5000, "more than 60 operations"),
        ("a*" * 5000 + "b", "more than 60 operations"),
        ("-" * 5000 + "a", "more than 60 operations"),
        ("a + " * 10**6 + "a", "may have 20,000"),
    ],
    ids=lambda value: value[:12],
)
def test_a_wrong_formula_is_told_its_place_and_its_remedy(text, message):
    with pytest.raises(InputError, match=f"^drift.x.*{message}"):
        parsed(text)


def test_a_graph_does_not_grow_with_the_formulas_of_one_form():
    def ops(count):
        x = nodes.variables("x", count)
        field = [
            own * (own**2 - index) + nodes.total(x, np.cos(np.arange(count) + index)) for index, own in enumerate(x, 1)
        ]
        function = tf.function(lambda rows: Rows({"x": rows, "t": rows[:1]})(field), autograph=False)
        return len(function.get_concrete_function(tf.TensorSpec([count, None])).graph.get_operations())

    assert ops(40) == ops(3)


@pytest.mark.parametrize(
    ("text", "degree"), [("3", 0), ("t*a - b", 1), ("a*b/t", 2), ("(a + 1)**2*b", 3), ("1/a", math.inf)]
)
def test_the_degree_counts_only_the_kinds_that_are_asked_for(text, degree):
    assert nodes.degree([parsed(text)], "x") == degree


@given(st.sampled_from([2, 3, 64, 65, 66, 100, 401]), st.integers(0, 100))
def test_a_table_is_read_as_numpy_interpolates_it(count, seed):
    rng = np.random.default_rng(seed)
    knots, values = np.cumsum(rng.random(count) ** 3 + 1e-6), rng.random(count)
    places = np.r_[knots, rng.uniform(-1, knots[-1] + 1, 200)]
    found = interpolated(tf.constant(knots), tf.constant(values[:, None]), tf.constant(places[None]))
    np.testing.assert_allclose(found[0], np.interp(places, knots, values), atol=1e-9)


def test_a_function_that_takes_a_gradient_has_it_in_arrays_too():
    def slope(rows):
        with tf.GradientTape() as tape:
            tape.watch(rows)
            cubes = rows**3
        return tape.gradient(cubes, rows, unconnected_gradients="zero")

    assert arrays.evaluate(nodes.called(slope, [nodes.TIME]), {nodes.TIME: np.array([2.0])})[0] == pytest.approx(12)


@pytest.mark.parametrize(
    "name", ["sign", "tan", "sinh", "cosh", "log10", "log2", "asin", "acos", "atan", "floor", "ceil", "erf"]
)
def test_the_usual_functions_have_their_usual_values_in_numpy_and_in_tensorflow(name):
    x = np.array([0.2, 0.9] if "log" in name else [-0.7, 0.0, 1e-9, 0.4])
    wanted, node = (special.erf if name == "erf" else getattr(np, name))(x), parsed(f"{name}(a)")
    np.testing.assert_allclose(arrays.evaluate([node], {NAMES["a"]: x})[0], wanted, rtol=1e-12)
    np.testing.assert_allclose(Rows({"x": tf.constant([x]), "t": tf.constant([x])})([node])[0], wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("a²", r"Write a power as a\*\*2"),
        ("T*a", "Add it to define"),
        ("a2", "Add it to define"),
        ("a(t)", "Write a alone for its present value"),
        ("coth(a)", "The functions are"),
        ("lamdba", "Did you mean lambda"),
    ],
)
def test_no_advice_changes_a_formula(text, advice):
    with pytest.raises(InputError, match=advice) as error:
        parsed(text)
    assert "Did you mean" in advice or "Did you mean" not in str(error.value)


@pytest.mark.parametrize(
    "text", ["where(a > 0, a**1.5 + sqrt(a), 0) + where(b > 0, b**1.5 + sqrt(b), 0)", "where(a <= 0, 0, a*log(a)) + b"]
)
def test_a_branch_that_is_not_taken_leaves_the_slope_finite(text):
    x = tf.constant([[-1.0, 4.0], [4.0, -1.0]], "float64")
    with tf.GradientTape() as tape:
        tape.watch(x)
        values = Rows({"x": x, "t": x[:1]})([parsed(text)])
    wanted = [[0, 3.25], [3.25, 0]] if "sqrt" in text else [[0, 1 + np.log(4)], [1, 1]]
    np.testing.assert_allclose(tape.gradient(values, x), wanted)


def test_a_branch_that_a_constant_rules_out_need_not_be_finite():
    assert parsed("where(1 == 1, log(a), 1/(1 - 1)*a)") is parsed("log(a)")
    with pytest.raises(InputError, match="not a finite number"):
        parsed("where(1 == 2, log(a), 1/(1 - 1)*a)")


def test_a_small_coefficient_is_found_beside_a_vast_one():
    inputs = [NAMES["a"], NAMES["b"]]
    found = arrays.quadratic(parsed("a**2/2e12 + 1e7*b + (a - 3)*b*t"), inputs, {nodes.TIME: np.array([[2.0]])})
    np.testing.assert_allclose(found[0], [[1e-12, 2, 0], [2, 0, 1e7 - 6], [0, 1e7 - 6, 0]], rtol=1e-12)
