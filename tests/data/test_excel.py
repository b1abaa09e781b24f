import datetime
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jenkf.data import read_table
from jenkf.data.cells import MAX_BYTES

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_finds_the_table_and_reads_typed_and_text_cells(workbook):
    rows = [
        ["Counts"],
        [],
        [None, "T ", "x", 450],
        [None, datetime.date(2024, 2, 1), 1.234, "2,5"],
        [None, datetime.datetime(2024, 2, 2, 12), "#N/A"],
    ]
    data = read_table(workbook(notes=[["Read me"]], counts=rows), time="t")
    assert (data.times.tolist(), data.names) == ([0, 1.5], ("x", "450"))
    assert_array_equal(data.values, [[1.234, 2.5], [np.nan, np.nan]])


def test_asks_which_sheet(workbook):
    path = workbook(a=[["t", "x"], [0, 1]], b=[["t", "x"], [0, 2]])
    assert read_table(path, time="t", sheet="b").values.tolist() == [[2]]
    for sheet in (None, "c"):
        with pytest.raises(ValueError, match=r"'a', 'b'.*`sheet`"):
            read_table(path, time="t", sheet=sheet)


def test_an_uncomputed_formula_is_not_a_missing_value(workbook):
    with pytest.raises(ValueError, match=r"line 2, column 'x'.*not computed"):
        read_table(workbook(a=[["t", "x"], [0, "=1+1"]]), time="t")


def test_refuses_a_truncated_workbook(workbook):
    path = workbook()
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read_table(path, time="t")


def test_refuses_a_small_file_that_unpacks_past_the_limit(workbook):
    path = workbook()
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("padding.xml", "w") as member,
    ):
        for _ in range(101):
            member.write(bytes(MAX_BYTES // 100))
    with pytest.raises(ValueError, match="when unpacked"):
        read_table(path, time="t")


def test_says_how_to_install_openpyxl(workbook, monkeypatch):
    path = workbook()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_table(path, time="t")


def test_labels_are_what_the_sheet_shows(workbook):
    labels = ["007", 7, 7.0, 0.5, "1e3", datetime.date(2024, 2, 1), 8, None]
    path = workbook(a=[["g", "t", "x"], *([label, 0, "<0,5"] for label in labels[:5])])
    assert read_table(path, time="t", group="g").groups == ("007", "7", "0.5", "1e3")
    book = openpyxl.load_workbook(
        workbook(a=[["g", "t", "x"], *([label, -t, 1] for t, label in enumerate(labels[5:]))])
    )
    book["a"]["A3"].number_format = "000"
    book.save(path)
    assert read_table(path, time="t", group="g").group.tolist() == ["2024-02-01", "008", "008"]
