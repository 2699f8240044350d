import json
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mfgtf
from mfgtf.cli import evaluate, flags, plot, query
from tests.problems import HOSTILE, shell


def call(command, *words):
    positional, options = flags.parse([str(word) for word in words], command.OPTIONS)
    command.run(*positional, *options)


def test_query_keeps_the_rows_order_and_labels(trained, tmp_path):
    solution, run = trained("clouds")
    (tmp_path / "in.csv").write_text(f"id;{HOSTILE};T;EAST;note\n007;0,5;0,25;1,5;=cmd()\n\n003;-0,25;1;3,5;NA\n")
    call(query, run, f"--points={tmp_path / 'in.csv'}", "--signature=velocity", f"--out={tmp_path / 'out.csv'}")
    out = pd.read_csv(tmp_path / "out.csv", dtype={"id": str}, keep_default_na=False)
    assert list(out["id"]) == ["007", "003"] and list(out["note"]) == ["'=cmd()", "NA"]
    wanted = solution.velocity([[1.5, 0.5], [3.5, -0.25]], [0.25, 1])
    np.testing.assert_allclose(out[["velocity_east", f"velocity_{HOSTILE}"]], wanted)


def test_query_writes_a_trajectory_with_one_row_for_each_time(trained, tmp_path):
    solution, run = trained("crowd")
    starts = np.array([[0.1, 3, 0, 0], [-0.5, 2.5, 0.3, 0.1]])
    np.save(tmp_path / "in.npy", starts)
    call(query, run, f"--points={tmp_path / 'in.npy'}", "--signature=trajectory", f"--out={tmp_path / 'out.tsv'}")
    out = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    wanted = solution.transport(out.iloc[:, :4].to_numpy(), 0, out["time"].to_numpy()).position
    assert len(out) == 66
    np.testing.assert_allclose(out.filter(like="position_"), wanted, atol=2e-3)


def test_query_asks_which_of_other_names_is_which_and_answers_in_the_tables_encoding(trained, tmp_path):
    (solution, run), points = trained("clouds"), f"--points={tmp_path / 'in.csv'}"
    (tmp_path / "in.csv").write_bytes("town,north,across\nŁódź,0.25,0.5\n".encode("cp1250"))
    with pytest.raises(mfgtf.InputError, match="north, across.*--columns"):
        call(query, run, points)
    call(query, run, points, "--columns=across,north", "--signature=phi", f"--out={tmp_path / 'out.csv'}")
    out = pd.read_csv(tmp_path / "out.csv", encoding="cp1250")
    assert out["town"][0] == "Łódź" and out["phi"][0] == pytest.approx(solution.phi([0.5, 0.25], 0)[0])


def test_query_gives_a_vehicles_one_control(trained, tmp_path):
    solution, run = trained("cart")
    (tmp_path / "in.csv").write_text("x1,x2\n0.5,0.25\n")
    call(query, run, f"--points={tmp_path / 'in.csv'}", "--signature=control", f"--out={tmp_path / 'out.csv'}")
    assert pd.read_csv(tmp_path / "out.csv")["control_1"][0] == pytest.approx(solution.control([0.5, 0.25], 0)[0, 0])


def test_evaluate_agrees_with_the_report_on_other_agents(trained, capsys):
    solution, run = trained("crowd")
    call(evaluate, run, "--agents=4000", "--steps=20", "--json")
    again = json.loads(capsys.readouterr().out)
    assert (again["agents"], again["steps"]) == (4000, 20) and again["objective"] != solution.report["objective"]
    assert again["objective"] == pytest.approx(solution.report["objective"], abs=4 * again["standard_error"])


@pytest.mark.long
def test_plot_draws_the_plane_that_is_named(trained, tmp_path):
    call(plot, trained("crowd")[1], "--plane=X2,3", f"--out={tmp_path}")
    assert len(list(tmp_path.glob("*.png"))) == 4 and Image.open(tmp_path / "animation.gif").n_frames > 10
    with pytest.raises(mfgtf.InputError, match="'x9', which is no column"):
        call(plot, trained("crowd")[1], "--plane=x1,x9")


def test_the_report_page_stands_alone_and_keeps_text_as_text(trained):
    page = (trained("clouds")[1] / "report.html").read_text()
    assert HOSTILE not in page and "&lt;script&gt;" in page
    assert page.count("<img") == page.count('src="data:image/png;base64,') == 4 and "standard error" in page
    assert (
        page.index('class="verdict ') < page.index('type="range"') < page.index("<img")
        and "http" not in page.replace("http-equiv", "")[:3000]
    )


@pytest.mark.long
def test_a_killed_export_leaves_no_version(trained, tmp_path):
    dying = """import os, sys, mfgtf.atomic, mfgtf.cli.main
mfgtf.atomic.flush = lambda path: os.kill(os.getpid(), 9)  # with every file written, just before the rename
mfgtf.cli.main.main(sys.argv[1:])"""
    assert shell(sys.executable, "-c", dying, "export", trained("crowd")[1], f"--out={tmp_path}").returncode == -9
    assert [entry.name.isdigit() for entry in tmp_path.iterdir()] == [False]


def test_keras_loads_the_model_after_a_bare_import(trained):
    solution, run = trained("crowd")
    script = """import sys, numpy as np, mfgtf, keras
model = keras.models.load_model(sys.argv[1])
print(model.predict([np.array([[0.2, 1.0, 0.1, 0.0]]), np.array([0.3])], verbose=0)["phi"][0])"""
    done = shell(sys.executable, "-c", script, run / "model.keras")
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(solution.phi([0.2, 1.0, 0.1, 0.0], 0.3)[0], rel=1e-6)
