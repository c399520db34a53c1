import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sfem_fenicsx as sfem

ROWS = [[0.0, -1.25, 1250.5], [12.5, -2.0, 3.0], [12.5, -0.125, 4e-05]]
CLEAN = "x,z,qc\n0,-1.25,1250.5\n12.5,-2,3\n12.5,-0.125,4e-05\n"


@pytest.fixture
def read(tmp_path):
    def call(content, encoding="utf-8", **keywords):
        path = tmp_path / "readings.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return sfem.read_measurements(path, **{"coordinates": ("x", "z"), "value": "qc"} | keywords)

    return call


def rows_of(found):
    return np.column_stack([found.points, found.values]).tolist()


@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"]
    ),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", 'Sondierung Süd, 12" cone; x\n\n', "sep=;\n"]),
    case=st.sampled_from([str.upper, str.title]),
    quote=st.sampled_from(["{}", '"{}"', " {} "]),
)
def test_every_way_of_saving_gives_the_same(
    tmp_path_factory, encoding, marks, newline, title, case, quote
):
    lines = [[case(name) for name in ("hole", "x", "z", "qc")], ["-", "m", "m", "MPa"]]
    lines += [["CPT1", *(repr(x).replace(".", marks[1]) for x in row)] for row in ROWS]
    text = (
        title
        + "\n\n".join(marks[0].join(map(quote.format, line)) for line in lines)
        + "\n"
        + marks[0] * 3
    )
    path = tmp_path_factory.mktemp("table") / "readings.csv"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    found = sfem.read_measurements(path, coordinates=["x", "z"], value="qc")
    assert rows_of(found) == ROWS and not found.skipped


@pytest.mark.parametrize(
    ("name", "encoding"), [("głębokość", "cp1250"), ("глубина", "cp1251"), ("höhe µ", "cp1252")]
)
def test_names_in_windows_code_pages(read, name, encoding):
    assert rows_of(read(CLEAN.replace("z", name), encoding, coordinates=("x", name))) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("1250.5", '"1,250.5"').replace("-", "−", 1),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250", "1\u202f250"),
        "# " + CLEAN.replace("\n12.5,-2", "\n# the next hole\nx,z,qc\n12.5,-2"),
        CLEAN.replace("qc\n", "qc,remark\n").replace(",3\n", ',3,"soft,\ngrey"\n'),
    ],
)
def test_thousands_comments_and_remarks(read, text):
    assert rows_of(read(text)) == ROWS


def test_missing_values_are_counted_and_reported(read):
    text = CLEAN + "1,2,\n1,,3\n1,2,N/A\n1,2,-999999.0\n1,2,void\n"
    with pytest.warns(UserWarning, match=r"Skipped 5 of 8 rows.*line 5, 6"):
        found = read(text, void=(-999999, "void"))
    assert (
        rows_of(found) == ROWS
        and found.skipped == (5, 6, 7, 8, 9)
        and "5 rows skipped" in repr(found)
    )
    with pytest.warns(UserWarning, match="line 5.*void="):
        read(CLEAN + "1,2,-9999\n")


def test_an_error_column_and_a_declared_decimal_mark(read):
    found = read("x\tz\tqc\te\n1\t2\t1,250\t3\n", decimal=",", error="e")
    assert rows_of(found) == [[1, 2, 1.25]] and found.error.tolist() == [3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Site 4\nx,depth,fs\n1,2,3\n",
            r"no column 'z' or 'qc'. Line 2 has the columns \['x', 'depth', 'fs'\]",
        ),
        ("", "no header"),
        ("x,z,qc\n", "no row"),
        ("x,z,qc,qc\n1,2,3,4\n", "2 columns named 'qc'"),
        (CLEAN + "1,5,2,5,3,5\n", "line 5 has 6 cells.*Decimal commas"),
        ("x,z,qc,fs\n1,2,3,4\n1,3,4\n", "line 3 has 3 cells"),
        (CLEAN + "1,2,3 MPa\n", "line 5, column 'qc': '3 MPa' is not a number"),
        (CLEAN + "1,2,1_0\n", "line 5.*not a number"),
        (CLEAN + "1,2,1e999\n", "line 5.*not a number"),
        ("x;z;qc\n1;2;3,5\n1;3;4.5\n", "line 2.*decimal comma.*line 3.*decimal point"),
        ("x\tz\tqc\n1\t2\t1,250\n", "line 2.*ambiguous.*decimal="),
        ("x;z;qc\n1,5;2;40.000\n", "line 2.*ambiguous"),
        ('x,z,qc,note\n1,2,3,"open\n4,5,6,a\n7,8,9,b\n', "line 2.*open quote"),
        ("hole,x,z,qc\nA,1,2,3\nTotal,1,2,3\n", "line 3 is labelled 'Total'"),
        (b"PK\x03\x04rest", "Save the sheet as CSV"),
    ],
)
def test_doubt_is_an_error_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
