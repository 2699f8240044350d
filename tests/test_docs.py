"""What the README and the manual show is run as it stands."""

import importlib
import json
import os
import re
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import mfgtf
from mfgtf.cli.main import COMMANDS
from mfgtf.io.files import schema
from tests.problems import ROOT, shell

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def checkout(trained, tmp_path, monkeypatch):
    """A folder as `make train` leaves it, with another two-dimensional run standing in for `ot`."""
    shutil.copytree(trained("clouds")[1], tmp_path / "runs" / "ot")
    shutil.copytree(ROOT / "export", tmp_path / "export", ignore=shutil.ignore_patterns("query"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readme_queries_the_export(checkout, trained):
    (game, code), names = blocks("README.md", "python"), {}
    assert game in (ROOT / "examples" / "rooms.py").read_text()
    exec(code, names)
    wanted = trained("clouds")[0].transport(names["x"].numpy()).position
    np.testing.assert_allclose(names["moved"]["position"], wanted, atol=1e-3)


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="builds the C program")
@pytest.mark.long
def test_the_serving_guide_runs(checkout, trained):
    script = "".join(block for block in blocks("docs/serving.md", "sh") if not block.startswith("# needs the server"))
    done = shell("sh", "-ec", script, env={"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"})
    assert done.returncode == 0, done.stderr
    precise, app, c_program = (json.loads(line) for line in done.stdout.splitlines() if line.startswith("{"))
    solution = trained("clouds")[0]
    np.testing.assert_allclose(precise["phi"], solution.phi([4, 0], 0.5), rtol=1e-12)
    np.testing.assert_allclose(app["position"], solution.transport([4, 0]).position, atol=1e-3)
    np.testing.assert_allclose(c_program["velocity"], solution.velocity([[4, 0], [0, 4]], [0, 0.5]).ravel(), atol=1e-3)

    from ai_edge_litert.interpreter import Interpreter

    lite = Interpreter("serving/ot.tflite").get_signature_runner("velocity")
    found = lite(x=np.float32([[1, 0.5]]), t=np.float32([0.3]))["velocity"]
    np.testing.assert_allclose(found, solution.velocity([1, 0.5], 0.3), atol=1e-4)


@pytest.mark.slow
def test_the_economists_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks("docs/tutorial-economy.md", "python")), names := {})
    assert names["shock"].report["verdict"] == names["rest"].report["verdict"] == "good"
    assert names["found"].capital == pytest.approx(0.93 * 3**1.5, rel=2e-3) and names["found"].rho > 1 / 9 - 0.06
    assert f"Gini {names['gini']:.3f}" in (ROOT / "docs" / "tutorial-economy.md").read_text(encoding="utf-8")
    (command,) = blocks("docs/tutorial-economy.md", "sh")
    assert shell(sys.executable, "-m", *command.split(), cwd=tmp_path).returncode == 0
    assert (tmp_path / "runs/shock/figures/responses.pdf").read_bytes().startswith(b"%PDF")


def test_the_gallery_shows_every_example():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    examples = {path.stem for pattern in ("*.py", "*.toml") for path in (ROOT / "examples").glob(pattern)}
    assert set(re.findall(r"examples/(\w+)\.", page)) == examples


def test_the_guides_problems_are_valid(tmp_path):
    (tmp_path / "walk.toml").write_text(*blocks("docs/problems.md", "toml"), encoding="utf-8")
    assert mfgtf.read_problem(tmp_path / "walk.toml").terminal[0].arrive
    (code,), names = blocks("docs/problems.md", "python"), {}
    exec(code.partition("solution =")[0], names)
    assert names["problem"].running[0].type == "python"


@pytest.mark.parametrize(
    ("page", "task"),
    [
        ("tutorial", "game"),
        ("populations", "equilibrium"),
        ("parameters", "family"),
        ("models", "formulas"),
        ("jumps", "formulas"),
        ("evacuation", "evacuation"),
        ("../README", "formulas"),
    ],
)
def test_the_other_pages_problem_files_are_valid(tmp_path, page, task):
    (tmp_path / "problem.toml").write_text(*blocks(f"docs/{page}.md", "toml"), encoding="utf-8")
    assert mfgtf.read_problem(tmp_path / "problem.toml").task == task


def test_the_model_in_python_is_valid():
    (code,), names = blocks("docs/models.md", "python"), {}
    exec(code.partition("solution =")[0], names)
    assert names["problem"].game.players[0].controls == ["speed"]


def test_the_reference_names_every_flag_key_and_public_name():
    commands = [importlib.import_module(f"mfgtf.cli.{name}") for name in COMMANDS]
    names = {item.name for command in commands for group in command.OPTIONS for item in fields(group)}
    for kind, (keys, _) in (schema.DISTRIBUTIONS | schema.TERMS).items():
        names |= {kind, *keys.model_fields}
    quoted = " ".join(re.findall(r"`[^`]+`", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")))
    assert {*names, *mfgtf.__all__} - set(re.findall(r"\w+", quoted)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists()
        assert not heading or f"# {heading.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower()
