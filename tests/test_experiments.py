import pytest

from experiments.paper import Lab


@pytest.mark.long
def test_an_experiment_writes_its_table_and_figure_and_repeats_no_run(tmp_path):
    lab = Lab(tmp_path, settings={"iterations": 50, "agents": 256})
    table = lab.table("adam")
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
    bfgs, adam = (float(row[header.index("objective")]) for row in rows)
    assert 10.685 < bfgs < adam and bfgs == pytest.approx(10.685, rel=1)
    assert (tmp_path / "adam.png").exists() and lab.table("adam") == table  # the seconds too
