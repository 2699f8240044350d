import json
import re
import signal
import subprocess
import sys
import time

import pytest

import mfgtf
from mfgtf.io.files.run_folder import RunFolder, identity
from mfgtf.settings import Settings
from tests.problems import MFGTF, ROOT, shell

SMALL = {"width": 8, "agents": 256, "iterations": 200, "seed": 3}
WITHOUT_TENSORFLOW = "import sys; sys.modules['tensorflow'] = None; from mfgtf.cli.main import main; sys.exit(main())"


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.long
def test_a_run_that_is_stopped_and_then_killed_resumes_to_the_result_of_its_seed(tmp_path):
    run, flags = tmp_path / "run", tmp_path / "flags"
    flags.write_text("".join(f"--{name}={value}\n" for name, value in SMALL.items()))
    command = [sys.executable, ROOT / "train.py", "--problem=ot", f"--flagfile={flags}", f"--out={run}"]
    for rows, stop in ((3, signal.SIGTERM), (5, signal.SIGKILL)):
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            history = run / "history.csv"
            wait_for(lambda: history.exists() and history.read_text().count("\n") >= rows, process)  # noqa: B023
            process.send_signal(stop)
            said = process.stderr.read()
        assert process.returncode != 0 and not (run / "report.json").exists()
        assert stop == signal.SIGKILL or said.endswith("mfgtf: Stopped. Repeat the command to resume.\n")
    done = shell(*command)
    assert done.returncode == 0 and done.stderr.startswith("Resuming at iteration")
    own = r"Resuming|iteration|Scoring|Planning|\d+ cells: |gaussian: |Making|Writing"
    assert all(re.match(own, line) for line in done.stderr.splitlines()), done.stderr
    assert "standard error" in done.stdout and str(run / "saved_model" / "1") in done.stdout
    assert shell(*command[:-1], f"--out={tmp_path / 'unbroken'}").returncode == 0
    report, unbroken = (json.loads((folder / "report.json").read_text()) for folder in (run, tmp_path / "unbroken"))
    assert report["objective"] == unbroken["objective"]
    assert report["objective"] < 16  # the start scores 16.5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trian"], "Did you mean train?"),
        (["train", "--problme=ot"], "Did you mean --problem?"),
        (["train", "--problem=ot"], "--out is missing"),
        (["train", "--out=r"], "either --problem, or both"),
        (["train", "--problem=crwd", "--out=r"], "Did you mean crowd?"),
        (["train", "--problem=ot", "--out=r", "--dim=two"], "--dim=two is not valid"),
        (["train", "--problem=ot", "--out=r", "--dim=1"], "Use 2 or more"),
        (["train", "--problem=ot", "--out=r", "--optimizer=sgd"], "auto, lbfgs, bfgs, adam"),
        (["train", "--problem=ot", "--out=r", "--max_minutes=nan"], "max_minutes is nan"),
        (["train", "--problem=none.toml", "--out=r"], "none.toml does not exist"),
        (["train", "--source=a.csv", "--target=b.csv", "--out=r"], "a.csv does not exist"),
        (["train", "--flagfile=none"], "none"),
        (["evaluate"], "run folder is missing"),
        (["export", "r"], "not a run folder"),
        (["query", "r", "--points=a.csv", "--signature=transport", "--t=1"], "--t is no input of transport"),
    ],
)
def test_a_wrong_command_gets_one_line_without_tensorflow(tmp_path, words, message):
    done = shell(sys.executable, "-c", WITHOUT_TENSORFLOW, *words, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and message in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_help_needs_no_tensorflow():
    done = shell(sys.executable, "-c", WITHOUT_TENSORFLOW, "train", "--help")
    assert done.returncode == 0 and "--optimizer=auto|lbfgs|bfgs|adam" in done.stdout


def test_a_folder_that_holds_anything_else_is_refused_and_left_alone(tmp_path):
    def refusal(*flags):
        done = shell(*MFGTF, "train", f"--out={tmp_path}", *flags)
        assert done.returncode == 2
        return done.stderr

    (tmp_path / "thesis.txt").write_text("mine")
    assert "holds other files" in refusal("--problem=ot")
    (tmp_path / "thesis.txt").unlink()
    with RunFolder(tmp_path).claim(identity(mfgtf.ot(), Settings())):
        before = (tmp_path / "run.json").read_bytes()
        assert "in use by another run" in refusal("--problem=ot", "--max_minutes=3")
    assert "settings.seed is 0, not 1" in refusal("--problem=ot", "--seed=1")
    assert "problem.dim is 2, not 3" in refusal("--problem=ot", "--dim=3")
    assert "different run" in refusal("--problem=crowd")
    assert (tmp_path / "run.json").read_bytes() == before
