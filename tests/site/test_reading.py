import csv
import io
import sys
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem

ROWS = [[0.0, -1.25, 1250.5], [12.5, -2.0, 3.0], [12.5, -0.125, 4e-05]]
CLEAN = "x,z,qc\n0,-1.25,1250.5\n12.5,-2,3\n12.5,-0.125,4e-05\n"


@pytest.fixture
def read(tmp_path):
    def call(content, encoding="utf-8", **keywords):
        path = tmp_path / "readings.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        if encoding in ("cp1250", "cp1251"):
            keywords["encoding"] = encoding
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
    with pytest.warns(UserWarning, match="missing value .line 5"):
        assert rows_of(read(CLEAN + "1,2,-9999\n")) == ROWS
    assert read("x,z,qc\n0,1,9000\n0,2,9999\n").values.tolist() == [9000, 9999]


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
        ("x,z,qc [kPa]\n1,2,3\nx,z,qc [MPa]\n1,2,3\n", "units.*kpa.*line 2.*mpa.*line 4"),
        ("x,z,qc\nm,m,kPa\n1,2,3\nx,z,qc\nm,m,MPa\n1,2,3\n", "units.*line 3.*line 6"),
        ("x,z,qc (kPa),qc (MPa)\n1,2,3,4\n", "2 columns named 'qc'.*whole name"),
        ("plot qc z x\nhole east level cone\n1 2 3 4\n", "directly above the data, on line 2"),
        ("# qc against z and x\n1 10 20 1 2.5\n", "no column"),
        ("x z qc\n# qc z x again\n# qc z x\n1 2 3 4 5\n", "line 4 has 5 cells"),
        ("x z qc fs\n1 2 3 4\n1 3 4\n", "line 3 has 3 cells.*align"),
        ("#GEFID= 1,1,0\n", "read_soundings"),
        (b"PK\x03\x04rest", "Save the sheet as CSV"),
    ],
)
def test_doubt_is_an_error_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


TWO = [[0, 1, 2.5], [5, 2, 2.6]]


@pytest.mark.parametrize(
    "text",
    [
        "# qc against z and x\nhole x y z qc\n1 0 20 1 2.5\n1 5 20 2 2.6\n",
        "hole x y z qc\n# qc against z and x\n1 0 20 1 2.5\n# qc z x checked again\n1 5 20 2 2.6\n",
        "# plot qc z x here\n# hole x y z qc\n1 0 20 1 2.5\n1 5 20 2 2.6\n",
        "Cone resistance qc by z and x\nhole,x,y,z,qc\n1,0,20,1,2.5\n1,5,20,2,2.6\n",
        "Plot qc z x\nJob 12\nhole,x,y,z,qc\n1,0,20,1,2.5\n1,5,20,2,2.6\n",
        "x,z,qc,note\n0,1,2.5,check qc x z\n5,2,2.6,\n",
        "borehole,x,z,qc\n#1,0,1,2.5\nB2,5,2,2.6\n",
        "borehole x z qc\n#A 0 1 2.5\n#B 5 2 2.6\n",
        'x,z,qc,soil\n0,1,2.5,"\n5,2,2.6,"\n',
        'hole,x,z,qc,soil\n",0,1,2.5,"\n",5,2,2.6,"\n',
        'x,z,"qc\n[MPa]"\n0,1,2.5\n5,2,2.6\n',
        'x,note,z,qc\n0,"soft\ngrey",1,2.5\n5,,2,2.6\n',
        "site,x,z,qc,remark\nMax Road,0,1,2.5,\nMax Road,5,2,2.6,max\n",
        "x,z,qc,remark\n0,1,2.5,good\n5,2,2.6,average\n",
        "x,z,qc,how\n0,1,2.5,single\n5,2,2.6,mean\n",
        "quality,x,z,qc,operator\naverage,0,1,2.5,Max\ngood,5,2,2.6,Max\n",
        "borehole x z qc\n         m m     MPa\nB1       0 1     2.5\nB1       5 2     2.6\n",
        "x [m]  z [m]  qc [MPa]\n0 1 2.5\n5 2 2.6\n",
        "x (m) z (m) qc (MN / m2)\n0 1 2.5\n5 2 2.6\n",
        "hole,x,z,qc\n,m,m,MPa\nB1,0,1,2.5\n\nB2\nhole,x,z,qc\n,m,m,MPa\nB2,5,2,2.6\nEnd of test\n",
        "x,z,qc\n0,1,2.5\nqc,z,x\n2.6,2,5\n",
        "# x z qc\n0 1 2.5\n# z x qc\n2 5 2.6\n",
        "#  x  z  qc\n1  0  1  2.5\n2  5  2  2.6\n",
        "   x  z   qc\n0  0  1  2.5\n1  5  2  2.6\n",
        "Pore 2  x    z    qc   Hole\n0.1234  0    1    2.5  B 1\n0.1234  5    2    2.6  B 2\n",
        "| x | z | qc |\n|---|---|---|\n| 0 | 1 | ２.５ |\n| 5 | 2 | 2.6 |\n",
        "Cone no: 12\n" * 500 + "  x   z   Sleeve    qc  Pore 2\n  m   m      MPa   MPa     MPa\n"
        "  0   1            2.5\n  5   2    0.002   2.6   0.001\n",
    ],
    ids=lambda text: text[-70:],
)
def test_ordinary_tables(read, text):
    found = read(text)
    assert rows_of(found) == TWO and not found.skipped


@pytest.mark.parametrize(
    ("text", "lines", "reason"),
    [
        ("h,x,z,qc\nA,0,1,2.5\nA,5,2,2.6\nMax,5,2,2.6\nStd. dev.,3,1,0.1\n", (4, 5), "statistics"),
        ("h,x,z,qc\nA,0,1,2.5\nMean A,0,1,2.5\nB,5,2,2.6\nTotal,5,3,5.1\n", (3, 5), "statistics"),
        ("x,z,qc,remark\n0,1,2.5,\n5,2,2.6,\n2.5,1.5,2.55,average\n", (4,), "statistics"),
        ("x,z,qc\n0,1,2.5\n#0,1.5,99\n5,2,2.6\n", (3,), "comments"),
        ("h,x,z,qc\n1,0,1,2.5\n#1,0,1.5,99\n1,5,2,2.6\n", (3,), "comments"),
        ("h,x,z,qc\nA,0,1,2.5\n#A,0,1.5,99\nA,5,2,2.6\n", (3,), "comments"),
        ("0,0,2.4\nx,z,qc\n0,1,2.5\n5,2,2.6\n", (1,), "above the header"),
        ("Show x z qc\nAt 7 8 9\nh x y z qc\nA 0 0 1 2.5\nA 5 0 2 2.6\n", (2,), "another header"),
        ("qc,x,z\n2.5,0,1\n#DIV/0!,0,2\n2.6,5,2\n", (3,), "missing"),
        ("x   z   qc    fs\n0   1   2.5\n0   2         0.1\n5   2   2.6   0.1\n", (3,), "missing"),
        ('x,z,qc,soil\n0,1,2.5,clay\n0,2,,"\n5,2,2.6,"\n', (3,), "missing"),
        (
            "x  z  fs  qc\n0  1      2.5\n5  2  1   2.6\nStopped at 2 m on 3 May 2020\n",
            (4,),
            "missing",
        ),
        ("x z qc\n0 1 2.5\n5 2 2.6\nEnd of the test at 2 m\n", (4,), "missing"),
    ],
)
def test_no_row_with_numbers_is_dropped_in_silence(read, text, lines, reason):
    with pytest.warns(UserWarning, match=f"Skipped {len(lines)} of.*{reason}"):
        found = read(text)
    assert rows_of(found) == TWO and found.skipped == lines


def test_voids_in_the_coordinates(read):
    with pytest.warns(UserWarning, match="missing value .line 3"):
        assert len(read("x,z,qc\n0,1,2.5\n0,-9999,2.6\n")) == 1
    with pytest.warns(UserWarning, match=r"line 3, 4\)"):
        found = read("x,z,qc\n0,1,2.5\n5,2,0\n5,-9999,1\n5,2,2.6\n", void=(0, -9999))
    assert rows_of(found) == TWO


def test_a_position_a_surface_and_depths(read):
    text = "depth,qc,ground\n0.5,1,3\n1.5,2,3\n"
    assert read(text, coordinates=(12, "depth")).points.tolist() == [[12, 0.5], [12, 1.5]]
    assert read(text, coordinates=(), depth="depth").points.tolist() == [[-0.5], [-1.5]]
    for surface in 3.0, "ground":
        found = read(text, coordinates=(12, 4), depth="depth", surface=surface)
        assert found.points.tolist() == [[12, 4, 2.5], [12, 4, 1.5]]
    with pytest.warns(UserWarning, match="negative.*levels"):
        found = read("z,qc\n-1,2\n", coordinates=12, depth="z", surface=3)
    assert found.points.tolist() == [[12, 2]]
    for keywords in {"surface": 1.0}, {"coordinates": (1, 2, 3), "depth": "depth"}, {"sheet": "A"}:
        with pytest.raises(sfem.Error, match=r"depth=|sheet="):
            read(text, **keywords)


def workbook(sheets, merged=()):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(file)
    return file.getvalue()


def test_workbooks(read):
    head = ["x", "z", "qc\n[MPa]"]
    one = [["Site 4"], [], head, [12.5, 1.125, "2,5"], [None, 2, 1e-7]]
    found = read(workbook({"Notes": [["qc in MPa"]], "A": one}, merged=["A4:A5"]))
    assert rows_of(found) == [[12.5, 1.125, 2.5], [12.5, 2, 1e-7]]
    two = workbook({"A": [head, *TWO], "B": [head, *ROWS, [1, 2, "=A1"]]})
    assert rows_of(read(two, sheet="a")) == TWO
    with pytest.warns(UserWarning, match="sheet 'B'.*line 5"):
        assert rows_of(read(two, sheet="B")) == ROWS
    for keywords, message in [
        ({}, r"sheets \['A', 'B'\].*sheet="),
        ({"sheet": "C"}, "no sheet 'C'"),
        ({"value": "fs"}, "no column 'fs'. Line 1"),
    ]:
        with pytest.raises(sfem.Error, match=message):
            read(two, **keywords)
    with pytest.raises(sfem.Error, match="Save the sheet"):
        read(two.replace(b"workbook.xml", b"workbook.bin"))


def test_a_missing_library_names_the_extra(read, monkeypatch):
    data = workbook({"A": TWO})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"openpyxl.*sfem-fenicsx\[site\]"):
        read(data)


NUMBERS = st.integers(-99_800, 99_999).map(lambda n: n / 100)
PREAMBLES = ["Site 4", "", "# qc against z and x", "Cone no: 1721", "Level = 1.5 m", "Plot qc z x"]


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.fixed_dictionaries(
            {
                "x": NUMBERS,
                "z": NUMBERS,
                "qc": NUMBERS | st.none(),
                "Pore 2": NUMBERS | st.none(),
                "hole": st.sampled_from(["B1", "#2", "CPT 3", "Süd"]),
                "remark": st.sampled_from([None, "soft clay", "a, b; c", '12" cone']),
            }
        ),
        min_size=1,
        max_size=8,
    ).filter(lambda rows: any(row["qc"] is not None for row in rows)),
    order=st.permutations(["x", "z", "qc", "Pore 2", "hole", "remark"]),
    form=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", "<.", ">.", ">,", "^.", "xlsx"]),
    preamble=st.lists(st.sampled_from(PREAMBLES), max_size=4),
    units=st.sampled_from(["", "row", "{} [m]", "{} (m)"]),
    repeat=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_random_tables_in_random_dress(
    tmp_path_factory, rows, order, form, preamble, units, repeat, encoding
):
    head = [[units.format(n) if "{" in units and n in "xz" else n for n in order]]
    head += [["m" if n in "xz" else None for n in order]] * (units == "row")
    body = [[row[name] for name in order] for row in rows]
    table = head + body[:2] + head * repeat + body[2:]
    path = tmp_path_factory.getbasetemp() / "dressed"
    if form == "xlsx":
        path.write_bytes(workbook({"A": [[line] for line in preamble] + table}))
    else:
        cells = [
            [f"{c:.2f}".replace(".", form[1]) if isinstance(c, float) else c or "" for c in row]
            for row in table
        ]
        text = io.StringIO("".join(line + "\n" for line in preamble))
        text.seek(0, io.SEEK_END)
        if form[0] in "<>^":
            text.writelines("".join(f"{c:{form[0]}12}" for c in row) + "\n" for row in cells)
        else:
            csv.writer(text, delimiter=form[0]).writerows(cells)
        path.write_bytes(text.getvalue().encode(encoding))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = sfem.read_measurements(path, coordinates=("x", "z"), value="qc")
    assert rows_of(found) == [[r["x"], r["z"], r["qc"]] for r in rows if r["qc"] is not None]
    assert len(found.skipped) == len(rows) - len(found)
    assert any("Skipped" in str(w.message) for w in caught) == bool(found.skipped)


def test_a_second_table_is_not_read_as_the_first(read):
    with pytest.raises(ValueError, match=r"line 7 seems to head another table.*'u2'"):
        read(CLEAN + "\nDissipation test\ntime,u0,u2\n10,20,250\n")
