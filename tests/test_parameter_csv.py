"""Parameter tables as people and spreadsheets save them."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lrsg_mpi import InputError
from lrsg_mpi.output.csv_table import write_table
from lrsg_mpi.readers.parameter_csv import read_parameters

NAMES = ["perméabilité", "rate"]
VALUES = [[0.5, -1500.25], [2e-3, 3]]
CLEAN = "perméabilité,rate\n0.5,-1500.25\n2e-3,3\n"


def read(folder, text, names=NAMES, encoding="utf-8", decimal=None):
    (folder / "rows.csv").write_bytes(text.encode(encoding))
    return read_parameters(folder / "rows.csv", names, decimal)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert_array_equal(read(tmp_path, CLEAN.replace("\n", "\r\n"), encoding=encoding).rows, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "perméabilité;rate\n0,5;-1500,25\n2,0E-03;3",
        "sep=;\nperméabilité;rate;;\n0,5;-1.500,25;;\n;;;\n0,002;3;;\n",
        'perméabilité,rate\n"0,5","-1 500,25"\n"0,002",3\n',
        'perméabilité,rate\n.5,"-1,500.25"\n+0.002,3.\n',
        "perméabilité\trate\n0,5\t\u22121\u202f500,25\n0,002\t3\n",
        'The perméabilité and the rate\n5" pipes,\n\n'
        " RATE , Perme\u0301abilite\u0301 \n\n(1500.25) , 0.5\n3,2e-3\n",
        ",,\n,perméabilité,rate\n,0.5,-1500.25\n,perméabilité,rate\n,2e-3,3\n",
        "# perméabilité  rate\n  0.5  -1500.25\n 2e-3 3\n",
        'case,"a\nnote",perméabilité,rate\nA,"x, y",0.5,-1500.25\nB,,2e-3,3\n',
    ],
)
def test_layouts_and_spellings(tmp_path, text):
    assert_array_equal(read(tmp_path, text).rows, VALUES)


def test_other_columns_are_named(tmp_path):
    assert read(tmp_path, "id,perméabilité,rate,head\n1,2,3,4").ignored == ("id", "head")


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("k\n1.234\n", None, [1.234]),
        ("k\n0,5\n1,234\n", None, [0.5, 1.234]),
        ("k;\n1.234;\n0,5;\n", None, [1234, 0.5]),
        ("k;\n1.234;\n0.5;\n", None, [1.234, 0.5]),
        ("k\n1,234\n", "comma", [1.234]),
        ("k\n1,234\n", "point", [1234]),
    ],
)
def test_other_cells_or_the_option_settle_the_decimal_mark(tmp_path, text, decimal, expected):
    assert_array_equal(read(tmp_path, text, ["k"], decimal=decimal).rows[:, 0], expected)


def test_letter_case_counts_where_it_tells_names_apart(tmp_path):
    assert_array_equal(read(tmp_path, "K,k\n1,2", ["k", "K"]).rows, [[2, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,234;2\n", r"line 2: '1,234' may mean 1234 or 1\.234.*--decimal"),
        ("a;b\n1.234;2\n", "may mean"),
        ("a;b\n1.234;2,5\n0.5;1\n", "may mean"),
        ("a,b\n0,5,1,5\n", "line 2 has more cells"),
        ("a,b,,\n0,5,1,5\n", "line 2 has more cells"),
        ("a,b\n1,2\n\n3\n", "line 4, column b: the cell is empty"),
        ("a,b\n1,#N/A\n", "'#N/A' is not a finite number"),
        ("a,b\n1,nan\n", "not a finite number"),
        ("a,b\n1,1e999\n", "not a finite number"),
        ("a,b\n1,1_0\n", "not a finite number"),
        ("a,b\n1,5%\n", "not a finite number"),
        ("a,c\n1,2\n", "line 1 lacks b"),
        ("a,b,A\n1,2,3\n", "a twice"),
        ("1,2\n", "no line names the variables.*a, b"),
        ("", "no line names"),
        ("a,b\n,\n", "no values"),
        ('a,b,note\n1,2,"open\n3,4,x\n', "quotation mark"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"rows\.csv: .*{message}"):
        read(tmp_path, text, ["a", "b"])


def test_names_never_become_formulas():
    stream = io.StringIO()
    write_table(stream, ["=1+1", "+a", "-a", "@a", " =a", "\ta", "a;=b", "a-b"], [])
    assert next(csv.reader([stream.getvalue()])) == [
        "'=1+1",
        "'+a",
        "'-a",
        "'@a",
        "' =a",
        "'\ta",
        "a;=b",
        "a-b",
    ]
    assert '"a;=b"' in stream.getvalue()


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    names=st.lists(
        st.text("aAé=+-@,;\"' |", max_size=4).map(lambda s: s + "k"), min_size=1, max_size=3, unique=True
    ),
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=6, max_size=6),
)
def test_what_is_written_reads_back_exactly(tmp_path_factory, names, values):
    rows, stream = np.reshape(values, (-1, len(names))), io.StringIO()
    write_table(stream, names, [rows])
    assert_array_equal(read(tmp_path_factory.getbasetemp(), stream.getvalue(), names).rows, rows)


@pytest.mark.parametrize(
    "text",
    [
        "load (N),k (W/(m K))\n1,2\n",
        "K[W/(m K)];Load [N]\n2;1\n",
        "load (N)  k [W/(m K)]\n1 2\n",
        "```csv\nload\uff08N\uff09,k (W/(m K))\n1,2\n```\n",
        "load\tk\n[N]\t(W/(m K))\n1\t2\n",
    ],
)
def test_headings_may_have_units(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    table = read_parameters(tmp_path / "a.csv", ["load", "k"])
    assert table.rows.tolist() == [[1, 2]] and table.units == ("N", "W/(m K)")


def test_a_plain_heading_beats_one_with_a_unit_and_two_units_are_refused(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("u[9],u,k (1),k\n5,(1),3,(2)\n")
    table = read_parameters(path, ["u", "k (1)"])
    assert (table.rows.tolist(), table.units, table.ignored) == ([[-1, 3]], ("", ""), ("u[9]", "k"))
    path.write_text("load (N),load (kN)\n1000,1\n")
    with pytest.raises(InputError, match="load twice"):
        read_parameters(path, ["load"])


def test_other_columns_are_kept_as_text(tmp_path):
    (tmp_path / "a.csv").write_text('case;load;note\n007;1,5;"wet; cold"\n;;\nB;2\n')
    table = read_parameters(tmp_path / "a.csv", ["load"])
    assert table.ignored == ("case", "note") and table.other_cells == (("007", "wet; cold"), ("B", ""))


def test_a_row_of_units_needs_no_brackets_where_it_cannot_be_a_case(tmp_path):
    path = tmp_path / "a.csv"
    for units in (("W/m2", "-"), ("1/s", "°C"), ("m s^-1", "%")):
        path.write_text("case,h,k\n,{},{}\nfirst,1,2\n".format(*units), encoding="utf-8")
        table = read_parameters(path, ["h", "k"])
        assert (table.rows.tolist(), table.units) == ([[1, 2]], units)
    for row in (",n/a,NaN", "zeroth,m,s", ",about 20,m", ",3,m"):
        path.write_text(f"case,h,k\n{row}\nfirst,1,2\n")
        with pytest.raises(InputError, match="line 2"):
            read_parameters(path, ["h", "k"])
