import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfgtf
from mfgtf.io.tables import writer
from mfgtf.io.tables.options import TableOptions
from mfgtf.io.tables.reader import Table
from tests.problems import ROOT, shell

POINTS = np.array([[1.5, -2.25], [0.125, 3.0], [1234.5, 0.5], [-7.0, 8.75], [2.5, 1e-3]])
CLEAN = "höhe,depth\n" + "".join(f"{a},{b}\n" for a, b in POINTS)
BODY = CLEAN.partition("\n")[2]
FRAME = pd.DataFrame(POINTS, columns=["höhe", "depth"])


def read(path, content, wanted=None, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = Table(path, TableOptions(**options))
    columns = table.coordinates(wanted)
    return [table.names[index] for index in columns] if table.named else None, table.read(columns).numbers(columns)


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        page = book.create_sheet()
        for row in rows:
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


NAMED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "old mac lines": CLEAN.replace("\n", "\r"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with decimal commas": "  " + CLEAN.replace(",", "   ").replace(".", ",").replace("\n", "\n  "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "title": "Survey of 3 March, 2024\n\n" + CLEAN,
    "padded title": "Survey,\n,\n" + CLEAN,
    "units row": CLEAN.replace("depth\n", "depth\n[m],[m]\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "index": FRAME.to_csv(),
    "shuffled ids": FRAME.assign(cell_id=[7, 3, 9, 1, 4]).to_csv(index=False),
    "r row names": FRAME.rename(index=lambda i: f"cell{i}").to_csv(index_label=False),
    "labels": FRAME.assign(note=["a, b", "NA", "c;d", 'say "hi"', "two\nlines"]).to_csv(index=False),
    "xlsx": workbook([["Survey"], [], ["höhe", "depth"], *POINTS.tolist()], [["Notes only"]]),
    "structured npy": npy(FRAME.to_records(index=False)),
}


@pytest.mark.parametrize("variant", NAMED)
def test_a_variant_gives_the_clean_files_names_and_points(tmp_path, variant):
    names, points = read(tmp_path / "table", NAMED[variant])
    assert names == ["höhe", "depth"]
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        "A title\n" + BODY,
        npy(POINTS),
        pd.DataFrame(POINTS).to_csv(),
        pd.DataFrame(POINTS).to_csv(index=False),
        FRAME.to_csv(header=False),
    ],
)
def test_a_table_without_names_keeps_every_point(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path / "table", content)[1], POINTS)


def test_columns_are_matched_by_name_in_any_order_and_case(tmp_path):
    content = FRAME[["depth", "höhe"]].rename(columns=str.upper).to_csv(index=False)
    np.testing.assert_array_equal(read(tmp_path / "table", content, ["höhe", "depth"])[1], POINTS)
    with pytest.raises(mfgtf.InputError, match="not 'width'"):
        read(tmp_path / "table", content, ["höhe", "width"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.125", ""), "row 3, column höhe is missing"),
        (CLEAN.replace("-2.25", "NaN"), "row 2, column depth is 'NaN'"),
        ("Title\n\n" + CLEAN.replace("8.75", "inf"), "row 7, column depth is 'inf'"),
        (BODY.replace("1.5,", ","), "row 1, column 1 is missing"),
        (re.sub(r",[-\d.]+\n", ",#DIV/0!\n", CLEAN, count=4), "row 2, column depth is '#DIV/0!'"),
        (CLEAN.replace("1.5,-2.25", "(1.5),(2.25)"), r"row 2, column höhe is '\(1.5\)'"),
        (CLEAN.replace("3.0", "3.O"), "row 3, column depth is '3.O'"),
        (CLEAN.replace("-7.0,8.75", "-7.0"), "row 5, column depth is missing"),
        (CLEAN + BODY * 5 + "1,5,2,5\n", "row 32 has more than 2 cells"),
        (npy(POINTS * [[1], [1], [np.nan], [1], [1]]), "row 3, column 1 is missing"),
        (npy(np.zeros((2, 2, 2))), r"shape \[2, 2, 2\]"),
        (npy(np.zeros((2, 5000))), "1 to 4096 dimensions"),
        ("1,5\n2,25\n3,75\n", "two whole numbers or one with a decimal comma"),
        ('a,b\n"1,234",5\n"2,345",6\n', "decimal mark or a thousands mark"),
        ("2019,2020\n" + BODY * 3, "could be column names or a point"),
        ("a,a\n" + BODY, "2 columns named 'a'"),
        ("a,b\n1.5,3%\n2.5,4%\n", "b holds values such as '3%'"),
        ("name,a\nx,1.5\ny,2.5\nTotal,4.0\n", "row 4 looks like a summary"),
        (workbook(POINTS.tolist(), POINTS.tolist()), "Set sheet"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("", "no row of numbers"),
    ],
)
def test_a_bad_or_ambiguous_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(mfgtf.InputError, match=message):
        read(tmp_path / "table", content)


def test_an_option_settles_what_is_ambiguous(tmp_path):
    assert read(tmp_path / "t", "1,5\n2,25\n", decimal=",")[1].tolist() == [[1.5], [2.25]]
    assert read(tmp_path / "t", "1,5\n2,25\n", decimal=".")[1].tolist() == [[1, 5], [2, 25]]
    assert read(tmp_path / "t", "2019,2020\n" + BODY * 3, header=True)[0] == ["2019", "2020"]


@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    dim=st.integers(2, 5),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " .", " ,"]),
    header=st.booleans(),
    index=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-8-sig"]),
)
def test_whatever_pandas_writes_reads_back_exactly(tmp_path_factory, seed, dim, marks, header, index, encoding):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(12, dim)) * 10.0 ** rng.integers(-8, 9, dim)).add_prefix("c")
    content = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=index).encode(encoding)
    np.testing.assert_array_equal(read(tmp_path_factory.mktemp("t") / "table", content)[1], frame)


def test_written_text_cannot_become_a_formula(tmp_path):
    writer.write([("=name", np.array(["=1+1", "-5", "@x", "a,b"], object)), ("v", [-1.0, 2, 3, 4])], tmp_path / "o.csv")
    assert (tmp_path / "o.csv").read_text() == "'=name,v\n'=1+1,-1.0\n-5,2.0\n'@x,3.0\n\"a,b\",4.0\n"


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("Łódź", "cp1250"),
        ("день", "cp1251"),
        ("高さ", "cp932"),
        ("Łódź µm", "utf-8"),
        ("Łódź", "utf-8-sig"),
        ("Łódź", "utf-16"),
    ],
)
def test_a_label_is_written_as_it_came_in(tmp_path, capsysbinary, label, encoding):
    content = ("name,a\n" + f"{label},1.5\n" + "plain,2.5\n" * 200).encode(encoding)
    (tmp_path / "in.csv").write_bytes(content)
    table = Table(tmp_path / "in.csv", TableOptions())
    writer.write(
        list(zip(table.names, table.read([1]).frame.T.to_numpy(), strict=True)), tmp_path / "out.csv", table.encoding
    )
    assert (tmp_path / "out.csv").read_bytes() == content
    writer.write([("name", table.read([1]).frame[0].to_numpy())], None, table.encoding)
    assert label.encode("utf-8" if "utf" in encoding else encoding) in capsysbinary.readouterr().out


@pytest.mark.parametrize("options", [{}, {"header": True}])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("extra", [{"cell_type": "stem"}, {"day": 3}, {"day": 0.5, "cell_type": "stem"}], ids=str)
def test_numbered_columns_beside_named_ones_are_a_header(tmp_path, extra, index, options):
    names, points = read(tmp_path / "t", pd.DataFrame(POINTS).assign(**extra).to_csv(index=index), **options)
    assert names == ["0", "1", *["day"] * ("day" in extra)]
    np.testing.assert_array_equal(points[:, :2], POINTS)


def test_whole_numbers_that_may_be_a_header_are_asked_about_and_a_true_one_costs_no_row(tmp_path):
    with pytest.raises(mfgtf.InputError, match="Set header"):
        read(tmp_path / "t", "0,1,kind\n3,4,a\n5,6,b\n7,2,a\n1,1,b\n")
    assert read(tmp_path / "t", "a,b\n3,4\n5,6\n7,2\n", header=True)[1].tolist() == [[3, 4], [5, 6], [7, 2]]


@pytest.mark.parametrize(
    ("comment", "separator"), [("# id frame x/m y/m", "\t"), ("%id,frame,x/m,y/m", " "), ("# id\tframe\tx/m\ty/m", ",")]
)
def test_a_header_in_a_comment_may_have_its_own_separator(tmp_path, comment, separator):
    lines = [separator.join(map(str, [7, 100 + row, *point])) for row, point in enumerate(POINTS)]
    names, points = read(tmp_path / "t", "\n".join(["# framerate: 25", comment, *lines]))
    assert names == ["x/m", "y/m"] and Table(tmp_path / "t", TableOptions()).names == ["id", "frame", "x/m", "y/m"]
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize("spelt", ["{}-", "{} -", "\u2013{}", "-{}D+00"])
def test_a_minus_is_read_wherever_it_is_written(tmp_path, spelt):
    content = "a;b\n" + "".join(f"{a};{spelt.format(abs(b))}\n" for a, b in POINTS)
    np.testing.assert_array_equal(read(tmp_path / "t", content)[1], np.c_[POINTS[:, 0], -np.abs(POINTS[:, 1])])


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_number_cell_is_never_read_again_as_text(tmp_path, options):
    content = workbook([["a", "b"], [1.125, "2,5"], [3.625, "4,75"]])
    assert read(tmp_path / "t", content, **options)[1].tolist() == [[1.125, 2.5], [3.625, 4.75]]


def test_formulas_with_no_saved_values_are_named(tmp_path):
    content = workbook([["a", "b", "twice"], *([a, b, "=2*A2"] for a, b in POINTS.tolist())])
    with pytest.raises(mfgtf.InputError, match="column twice holds formulas with no saved values"):
        read(tmp_path / "t", content)
    np.testing.assert_array_equal(read(tmp_path / "t", content, ["a", "b"])[1], POINTS)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_only_a_visible_sheet_is_found_by_itself(tmp_path, state):
    book = openpyxl.load_workbook(io.BytesIO(workbook((2 * POINTS).tolist(), POINTS.tolist())))
    book.worksheets[1].sheet_state, buffer = state, io.BytesIO()
    book.save(buffer)
    np.testing.assert_array_equal(read(tmp_path / "t", buffer.getvalue())[1], POINTS)


def test_two_stray_quotes_are_named_by_their_line(tmp_path):
    lines = [f"{row}.5,{row}.25,{chr(34) * (row in (5, 22))}cell" for row in range(30)]
    with pytest.raises(mfgtf.InputError, match="line 7 opens a quote"):
        read(tmp_path / "t", "\n".join(["a,b,label", *lines]))


def clean_or_refused(path, content, points, causes):
    try:
        found = read(path, content)[1]
    except mfgtf.InputError as refusal:
        assert re.search(causes, str(refusal)), refusal
    else:
        np.testing.assert_array_equal(found, points)


@settings(max_examples=60)
@given(seed=st.integers(0, 9999), mark=st.sampled_from(".,"), text_share=st.floats(0, 0.9), digits=st.integers(0, 4))
def test_a_workbook_of_mixed_cells_gives_the_clean_numbers_or_a_cause(tmp_path_factory, seed, mark, text_share, digits):
    rng = np.random.default_rng(seed)
    points = (rng.normal(size=(8, 2)) * 10.0 ** rng.integers(0, 4)).round(digits)
    cells = [[f"{v}".replace(".", mark) if rng.random() < text_share else v for v in row] for row in points.tolist()]
    clean_or_refused(tmp_path_factory.mktemp("t") / "t", workbook([["a", "b"], *cells]), points, "decimal mark")


@settings(max_examples=150)
@given(
    seed=st.integers(0, 9999),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    place=st.integers(0, 2),
    labels=st.lists(
        st.sampled_from(["cell"] * 6 + ['"open', 'shut"', '"both"', '5" disk', '"a ""b"""']), min_size=12, max_size=12
    ),
)
def test_stray_quotes_give_the_clean_numbers_or_their_line(tmp_path_factory, seed, marks, place, labels):
    points = np.random.default_rng(seed).normal(size=(12, 2)).round(4)
    rows = [["a", "b"], *([str(v).replace(".", marks[1]) for v in row] for row in points.tolist())]
    lines = [
        marks[0].join([*row[:place], label, *row[place:]]) for row, label in zip(rows, ["name", *labels], strict=True)
    ]
    clean_or_refused(tmp_path_factory.mktemp("t") / "t", "\n".join(lines), points, r"(line|row) \d+ opens a quote")


def test_the_newest_pandas_deprecates_none_of_our_calls(tmp_path):
    """The tests' own pandas may be held back by another package."""
    python = ROOT / ".venv" / "older" / "bin" / "python"
    if not python.exists():
        pytest.skip("needs the older TensorFlow of `make .venv/older/installed`, which Python 3.13 lacks")
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    script = """import pathlib, sys, warnings
from mfgtf.io.tables import options, reader
warnings.simplefilter("error")
print(reader.Table(pathlib.Path(sys.argv[1]), options.TableOptions()).read([0, 1]).numbers([0, 1]).tolist())"""
    done = shell(python, "-c", script, tmp_path / "t.csv", cwd=ROOT)
    assert done.stdout.strip() == str(POINTS.tolist()), done.stderr
