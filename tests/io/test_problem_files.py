import numpy as np
import pytest

import mfgtf
from mfgtf.io.files.problem_file import find_problem
from mfgtf.io.files.schema import build_problem
from tests.problems import FIXTURES

WALK = """dim = 2
[initial]
type = "gaussian"
mean = [0, 3]
cov = 0.3
[[running]]
type = "obstacle"
weight = 50
center = [0, 0]
cov = [1, 0.5]
[[running]]
type = "entropy"
weight = 0.01
[[terminal]]
type = "kl"
weight = 5
target = { type = "gaussian", mean = [0, -3], cov = 0.3 }
"""


def read(folder, content, encoding="utf-8"):
    (folder / "walk.toml").write_bytes(content.encode(encoding))
    return mfgtf.read_problem(folder / "walk.toml")


def test_a_function_that_needs_a_dim_gets_two(tmp_path):
    (tmp_path / "own.py").write_text("import mfgtf\ndef walk(dim):\n    return mfgtf.crowd(dim)\n")
    assert [find_problem(f"{tmp_path / 'own.py'}:walk", dim).dim for dim in (None, 3)] == [2, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_states_the_same_problem_as_python(tmp_path, encoding):
    assert read(tmp_path, WALK.replace("\n", "\r\n"), encoding).describe() == mfgtf.crowd().describe()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dim = 2", "dim = 3", "initial.mean has 2 entries but dim is 3"),
        ("dim = 2", "dim = 100000", "1 to 4096 dimensions"),
        ("dim = 2", "horizn = 2", "horizn is not a known key. Did you mean horizon?"),
        ("dim = 2", "horizon = -1", "horizon is -1"),
        ("dim = 2", 'kind = "contrl"', "Did you mean control?"),
        ("dim = 2", "format = 99", "Upgrade mfgtf"),
        ("weight = 50", "wieght = 50", r"running\[0\].wieght is not a known key. Did you mean weight?"),
        ("weight = 50", 'weight = "50"', "Give a number, without quotes"),
        ("weight = 50", "weight = nan", r"running\[0\].weight is not finite"),
        ("weight = 0.01", "weight = 0,01", "line 13.*Use a decimal point"),
        ("weight = 5\n", "horizon = 2\n", "belongs at the top"),
        ('"entropy"', '"entrophy"', "Did you mean entropy?"),
        ('"entropy"', "“entropy”", "straight quotes"),
        ("[[terminal]]", "[terminal]", "double brackets"),
        ("cov = [1, 0.5]", "cov = [[1, 2], [2, 1]]", "not positive definite"),
        ("cov = [1, 0.5]", "cov = [[1, 0.5], [0, 1]]", "not symmetric"),
        ("cov = [1, 0.5]", "cov = 1\naxes = [1, 2]", "Use 0 to 1"),
        ("mean = [0, -3], ", "", r"terminal\[0\].target.mean is missing"),
        ('"entropy"', '"python"', "a problem file runs none"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, old, new, message):
    with pytest.raises(mfgtf.InputError, match=f"walk.toml.*{message}"):
        read(tmp_path, WALK.replace(old, new))


def test_the_released_problem_file_opens_and_survives_being_stored():
    problem = mfgtf.read_problem(FIXTURES / "problem-1" / "problem.toml")
    assert (problem.kind, problem.horizon, problem.columns) == ("control", 2, ["east", "north"])
    assert [term.type for term in problem.running][:4] == ["quadratic", "obstacle", "entropy", "congestion"]
    rows = np.loadtxt(FIXTURES / "problem-1" / "points.csv", delimiter=",", skiprows=1)
    rows = rows[rows[:, 0] == 1]
    np.testing.assert_allclose(problem.initial.moments()[0], np.average(rows[:, 1:3], 0, rows[:, 3]), atol=2e-3)
    stored = build_problem(problem.describe())
    assert stored.describe()["terminal"] == problem.describe()["terminal"]
    np.testing.assert_array_equal(stored.initial.covs, problem.initial.covs)


def test_a_python_file_gives_its_only_problem_a_named_one_or_a_functions(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("import mfgtf\nfirst = mfgtf.ot(3)\ndef build(dim=4):\n    return mfgtf.crowd(dim)\n")
    assert [find_problem(f"{path}{name}", dim).dim for name, dim in (("", None), (":build", None), (":build", 5))] == [
        3,
        4,
        5,
    ]
    with pytest.raises(mfgtf.InputError, match="no frist. Did you mean first"):
        find_problem(f"{path}:frist", None)
    path.write_text("import mfgtf\n1 / 0\n")
    with pytest.raises(mfgtf.InputError, match="mine.py, line 2: ZeroDivisionError"):
        find_problem(str(path), None)
