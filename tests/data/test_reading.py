import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jenkf.data import Observations, read_table
from jenkf.data.cells import MAX_BYTES, MAX_CELLS

CLEAN = "t,x,y\n0,1.5,20\n1,-2.25,NA\n2,3,40\n"
VALUES = [[1.5, 20], [-2.25, np.nan], [3, 40]]
FORMS = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Größe in µm\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", " \t  "),
    "spaces": CLEAN.replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "commented header": "# " + CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 't,x,y\n0,"1,5",20\n1,"-2,25",\n2,3,40',
    "title": "t against x, y\nt,seconds\n\n" + CLEAN,
    "units": CLEAN.replace("y\n", "y\ns,1/s,m2\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": CLEAN.replace("\n", "\n# t, x, y\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("NA\n", "NA\nt,x,y\n"),
    "row numbers": ",t,x,y\n0,0,1.5,20\n1,1,-2.25,\n2,2,3,40",
    "spellings": "t, x ,y\n0,15D-1,\uff12\uff10\n1.0,\u22122.25,#N/A\n2,+3.,4e1",
}


@pytest.mark.parametrize("values", [None, ["x", "y"]])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form, values):
    data = read(FORMS[form], values=values)
    assert_array_equal(data.times, [0, 1, 2])
    assert_array_equal(data.values, VALUES)
    assert data.names == ("x", "y")


def test_selects_columns_whatever_their_case_and_order(read):
    data = read('Y ,id,T,X,note\n2,#1,0,1,"two\nlines"\n4,#2,1,3\n', values=["x", "y"])
    assert (data.values.tolist(), data.names) == ([[1, 2], [3, 4]], ("x", "y"))
    assert read("t,n,N\n0,1,2\n", values="N").values.tolist() == [2]
    assert read(CLEAN, time=["t", "x"]).times.tolist() == [[0, 1.5], [1, -2.25], [2, 3]]
    assert read("t,x,y\n").values.shape == (0, 2)


def test_reads_sd(read):
    table = "t,y,x,x_sd,y_sd\n0,1,2,0.2,0.1\n1,,4,0.4,\n"
    assert_array_equal(read(table, sd=["x_sd", "y_sd"]).sd, [[0.1, 0.2], [np.nan, 0.4]])
    assert read(table, values=["x", "y"], sd="x_sd").sd.tolist() == [[0.2, 0.2], [0.4, 0.4]]
    assert read(table, values="x", sd="x_sd").sd.tolist() == [0.2, 0.4]


def test_floats_survive_exactly(read):
    numbers = np.random.default_rng(0).lognormal(sigma=20, size=100).tolist()
    table = "t,x\n" + "".join(f"0,{number!r}\n" for number in numbers)
    assert read(table, values="x").values.tolist() == numbers


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1.234", "2.000,5"], {}, [1234, 2000.5]),
        (["1\xa0234,5", "2"], {}, [1234.5, 2]),
        (["1,234", "2"], {"decimal": "."}, [1234, 2]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["-999,0", "ND", "2"], {"missing": [-999, "nd"]}, [np.nan, np.nan, 2]),
    ],
)
def test_numbers(read, cells, options, expected):
    table = "t;x\n" + "".join(f"0;{cell}\n" for cell in cells)
    assert_array_equal(read(table, values="x", **options).values, expected)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-02-01", "2024-02-13 18:00", {}),
        ("2024-02-01T01:00+01:00", "2024-02-13T18:00:00Z", {}),
        ("2024/2/1", "2024/2/13 18:00", {}),
        ("01.02.2024", "13.02.2024 18:00", {}),
        ("2/1/2024 12:00 AM", "2/13/2024 6:00 PM", {}),
        ("1 Feb 2024", "February 13, 2024 18:00", {}),
        ("01/02/24 00", "13/02/24 18", {"date_format": "%d/%m/%y %H"}),
        ("45323", "45335,75", {"date_format": "excel"}),
    ],
)
def test_dates(read, first, second, options):
    data = read(f"t;x\n{first};1\n{second};2\n", **options)
    assert (data.times.tolist(), data.origin) == ([0, 12.75], np.datetime64("2024-02-01"))


def test_date_options(read):
    table = "t,x\n01/02/2024,1\n"
    assert read(table, dayfirst=True, origin="2024-01-01").times.tolist() == [31]
    assert read(table, dayfirst=False, origin="2024-01-01").times.tolist() == [1]
    assert read("t,x\n20240131,1\n", date_format="number").times.tolist() == [20240131]
    earlier = Observations(["2024-01-30"], [0])
    assert earlier.append(read(table, dayfirst=True)).times.tolist() == [0, 2]


def test_code_pages(read):
    table = "t,рысь\n0,1\n".encode("cp1251")
    assert read(table, values="рысь").values.tolist() == [1]
    assert read(table, encoding="cp1251").names == ("рысь",)
    with pytest.warns(UserWarning, match="`encoding`"):
        read(table)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (b"\x1f\x8b\x08\0\0\0abcdefghijklmnop", {}, "binary"),
        (b"t,x\n0,\xff\n", {"encoding": "utf-8"}, "line 2 is not valid utf-8"),
        ("Title\n" + CLEAN, {"values": "z"}, "no column 'z'. Line 2 has ['t', 'x', 'y']"),
        ("t,x,x\n0,1,2\n", {}, "columns 2 and 3 are both named 'x'"),
        ("t,x\n\n0,inf\n", {}, "line 3, column 'x': 'inf' is infinite"),
        ("t,x\n0,1e999\n", {}, "too large"),
        ("t,x\n0,10²\n", {}, "'10²' is not a number"),
        ("t,x\n0,ND\n", {}, "`missing`"),
        ("t,x,note\n0,1,fine\n", {}, "list those to read in `values`"),
        ("t,x\n#DIV/0!,1\n", {}, "line 2, column 't': '#DIV/0!'"),
        ("t,x\n0,1\nTotal,1\n", {}, "line 3, column 't': 'Total'"),
        ("t,x\n#REF!,#REF!\n", {}, "line 2, column 't': '#REF!'"),
        ("t,x\n2024-12-02,1\n13/02/2024,1\n", {}, "another form than line 2"),
        ("x,t\n1,0\n#N/D,1\n", {}, "line 3, column 'x': '#N/D'"),
        ("t,x\n,1\n", {}, "line 2, column 't': the cell is missing"),
        ("t,x\n0,1,5\n", {}, "line 2: its 3 cells"),
        ("t,x,\n0,1,5\n", {"values": "x"}, "line 2: its 3 cells"),
        ("t x y\n0 1 2\n1 3\n", {"values": "x"}, "line 3: its 2 cells"),
        ("t,x,y\n0,1,2\n1,3\n", {"values": "x"}, "line 3: its 2 cells"),
        ('t,x,n\n0,1,a\n1,2,"\n2,3,"\n', {"values": "x"}, "line 3, column 3: a quote"),
        ('t,x,n\n0,1,"\n1,,"\n', {"values": "x"}, "line 2, column 3: a quote"),
        ("id,t,x\n1,0,1\n#2,1,2\n", {"values": "x"}, "label or start a comment"),
        ("t;x\n0;1,234\n", {}, 'decimal=","'),
        ("t;x\n0;1.234\n", {}, 'decimal=","'),
        ("t;x\n0;0,5\n1;1.234\n", {}, "line 3, column 'x': '1.234' could"),
        ("t;x\n0;0,5\n1;1.5\n", {}, "does not fit the decimal mark"),
        ("t,x\n01/02/2024,1\n", {}, "dayfirst=True"),
        ("t,x\n13/02/2024,1\n02/14/2024,1\n", {}, "line 3, column 't': '02/14/2024'"),
        ("t,x\n13/02/24,1\n", {}, "`date_format`"),
        ("t,x\n2024-01-01 10:00Z,1\n2024-01-02,1\n", {}, "time zone"),
        ("t,x\n20240131,1\n", {}, 'date_format="%Y%m%d"'),
        ("date,x\n45323,1\n", {"time": "date"}, 'date_format="excel"'),
        ("t,x,s\n0,1,0\n", {"sd": "s"}, "line 2, column 's': '0' is not a positive sd"),
        ("t,x,s\n0,1,\n", {"sd": "s"}, "line 2, column 's': the cell is missing"),
    ],
)
def test_refuses_with_place_and_cause(read, content, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content, **options)


def test_refuses_past_the_limits(read, tmp_path):
    with pytest.raises(ValueError, match="5,000,000 cells"):
        read("t,x\n" + "0,1\n" * (MAX_CELLS // 2))
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="100,000,000 bytes"):
        read_table(path, time="t")
