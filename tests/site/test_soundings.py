from xml.etree import ElementTree

import numpy as np
import pytest

import sfem_fenicsx as sfem

GEF = """#GEFID= 1,1,0
#COLUMNINFO= 1, m, lengte, 1
#COLUMNINFO= 2, kPa, coëfficiënt, 2
#COLUMNINFO= 3, MPa, fs, 3
#COLUMNINFO= 4, deg, helling, 8
#COLUMNVOID= 2, 9999
#COLUMNVOID= 3, 9999
#COLUMNVOID= 4, 9999
#REPORTCODE= GEF-CPT-Report, 1, 1, 2
#TESTID= A
#XYID= 31000, 10, 20
#ZID= 31000, 1.5
#EOH=
1 1000 9999 60
2 2000 0.1 9999
3 3000 0.1 60
"""
XML = """<?xml version="1.0" encoding="UTF-8"?>
<r xmlns="urn:d" xmlns:brocom="urn:b" xmlns:cptcommon="urn:c" xmlns:swe="urn:s" xmlns:gml="urn:g">
<dispatchDocument><CPT_O><brocom:broId>CPT7</brocom:broId>
<deliveredLocation><cptcommon:location srsName="urn:ogc:def:crs:EPSG::28992">
<gml:pos>30.0 40.0</gml:pos></cptcommon:location></deliveredLocation>
<deliveredVerticalPosition><cptcommon:offset>4.0</cptcommon:offset></deliveredVerticalPosition>
<conePenetrometerSurvey><cptcommon:conePenetrationTest><cptcommon:cptResult><swe:encoding>
<swe:TextEncoding decimalSeparator="." tokenSeparator="," blockSeparator=";"/></swe:encoding>
<cptcommon:values>0,0,-999999,-999999;1,0.5,2.5,-999999;2,1.5,3.5,0.1;</cptcommon:values>
</cptcommon:cptResult></cptcommon:conePenetrationTest><cptcommon:parameters>
<cptcommon:penetrationLength>ja</cptcommon:penetrationLength><cptcommon:depth>ja</cptcommon:depth>
<cptcommon:coneResistance>ja</cptcommon:coneResistance>
<cptcommon:localFriction>ja</cptcommon:localFriction>
</cptcommon:parameters></conePenetrometerSurvey></CPT_O></dispatchDocument></r>
"""
GROUPS = """GROUP,LOCA
HEADING,LOCA_ID,LOCA_NATE,LOCA_NATN,LOCA_GL
UNIT,,m,m,m
DATA,A,1.0,2.0,3.25
DATA,B,5.0,6.0,7.25
DATA,Pit,,,

GROUP,SCPT
HEADING,LOCA_ID,SCPG_TESN,SCPT_DPTH,SCPT_RES,SCPT_FRES
UNIT,,,m,MN/m2,kN/m2
TYPE,ID,X,2DP,2DP,0DP
DATA,A,1,0.25,1.5,
DATA,A,2,1.25,2.5,500

DATA,B,1,0.25,3.5,250

GROUP,ISPT
HEADING,LOCA_ID,ISPT_TOP,ISPT_NVAL
DATA,B,2.25,12
"""
AGS = "\r\n".join(
    ",".join(f'"{cell}"' for cell in line.split(",")) * bool(line) for line in GROUPS.split("\n")
)


@pytest.fixture
def read(tmp_path):
    def call(*texts, encoding="utf-8", **keywords):
        paths = [tmp_path / str(k) for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text.encode(encoding))
        found = sfem.read_soundings(paths[0] if len(paths) == 1 else paths, **keywords)
        return np.column_stack([found.points, found.values]).round(12).tolist()

    return call


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_each_format_in_any_encoding(read, encoding):
    assert read(GEF, encoding=encoding) == [[10, 20, 0.5, 1], [10, 20, 0, 2], [10, 20, -0.5, 3]]
    assert read(AGS, encoding=encoding) == [[1, 2, 3, 1.5], [1, 2, 2, 2.5], [5, 6, 7, 3.5]]
    with pytest.warns(UserWarning, match="Skipped 1 of 3 rows of qc: 1 of CPT7"):
        assert read(XML, encoding=encoding) == [[30, 40, 3.5, 2.5], [30, 40, 2.5, 3.5]]


def test_voids_are_not_filled_in_and_predrilled_rows_are_reported(read):
    text = GEF.replace("2000", "9999").replace("#EOH", "#MEASUREMENTVAR= 13, 1.2, m, x\n#EOH")
    with pytest.warns(UserWarning, match="2 of 3.*1 of A for a missing.*1 of A above its predr"):
        assert read(text, position=12, surface=0) == [[12, -2, 3]]
    with pytest.warns(UserWarning, match="1 of 4"):
        assert len(read(GEF + "4 4000\n")) == 3


def test_a_gef_column_may_start_with_whole_numbers(read):
    rows = "".join(f"{k} 1 9999 0\n" for k in range(4, 200))
    assert len(read(GEF + rows + "200.5 1.5 0.1 0.5\n")) == 200


def test_choosing_and_placing_soundings(read):
    assert read(AGS, locations=["A/2", "B"], position={"A": 0, "B": 9}) == [
        [0, 2, 2.5],
        [9, 7, 3.5],
    ]
    assert read(AGS, locations="B", value="fs", position=()) == [[7, 0.25]]
    assert read(AGS, value="ISPT_NVAL") == [[5, 6, 5, 12]]
    assert len(read(GEF.replace("= A", "= C"), AGS)) == 6


def test_a_blank_ground_level(read):
    some = AGS.replace("7.25", "")
    assert read(some, surface={"B": 1.25})[2] == [5, 6, 1, 3.5]
    with pytest.warns(UserWarning, match=r"\['A', 'B'\] is blank.*surface="):
        assert [row[2] for row in read(some.replace("3.25", ""))] == [-0.25, -1.25, -0.25]
    with pytest.warns(UserWarning, match="blank"):
        assert read(GEF.replace("#ZID= 31000, 1.5\n", ""))[0] == [10, 20, -1, 1]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (AGS.replace("7.25", ""), {}, r"\['B'\] is blank.*surface="),
        (AGS.replace('"5.0"', '""'), {}, "B has no position"),
        (AGS, {"position": 3.0}, "One position.*dictionary"),
        (AGS, {"position": {"A": 3.0}}, "for every one"),
        (AGS, {"locations": "C"}, r"names \['C'\].*'A', 'B'"),
        (AGS, {"value": "u2"}, "no heading SCPT_PWP2"),
        (AGS.replace("MN/m2", "tsf"), {}, "in 'tsf'"),
        (AGS.replace("3.5", "3,5"), {}, "line 15, SCPT_RES: '3,5' is not a number"),
        (AGS.replace('"DATA","B","1"', '"DAT","B","1"'), {}, "line 15 holds numbers"),
        (AGS.replace(',"250"', ""), {}, "line 15 needs one cell for each heading"),
        (GEF, {"value": "u2"}, "no 'u2'.*coneResistance"),
        (GEF.replace("2000", "soft"), {}, "record 2, coneResistance: 'soft' is not a number"),
        (XML[:300], {}, "cannot be read as XML"),
        ("x,z,qc\n", {}, "read_measurements"),
    ],
    ids=lambda x: x[-30:] if isinstance(x, str) else "",
)
def test_refusals(read, text, keywords, message):
    with pytest.raises(sfem.Error, match=message):
        read(text, **keywords)


def gef(name="A", place="31000, 1000, 2000", level="31000, 0", columns=(), rows="1 1.5\n2 2.5\n"):
    columns = ["m, l, 1", "MPa, q, 2", *columns]
    head = ["GEFID= 1, 1, 0", *(f"COLUMNINFO= {k}, {x}" for k, x in enumerate(columns, 1))]
    head += [f"TESTID= {name}", f"XYID= {place}", f"ZID= {level}", "EOH="]
    return "".join(f"#{line}\n" for line in head) + rows


def quoted(text):
    lines = (line.strip().split(",") for line in text.split(";"))
    return "".join(",".join(f'"{cell}"' for cell in line) + "\n" for line in lines)


TWO = [[1000, 2000, -1, 1.5], [1000, 2000, -2, 2.5]]
WITH_SEMICOLONS = gef(rows="1;1.5;\n2;2.5;\n").replace("#TESTID", "#COLUMNSEPARATOR=;\n#TESTID")


@pytest.mark.parametrize(
    "text",
    [
        gef().replace("m, l", "m (meter), l").replace("MPa,", "MPa (megaPascal),"),
        gef().replace("q, 2", "cone, 10 cm2, 2").replace("=", " =").lower(),
        gef(rows="100 1500\n200 2500\n").replace("m, l", "cm, l").replace("MPa", "kN/m²"),
        gef(rows="-1 1,5\n-2 2,5\n"),
        gef(columns=["m, depth, 11"], rows="1.1 1.5 -1\n2.2 2.5 -2\n"),
        gef(columns=["-, x, 21", "-, y, 22"], rows="1 1.5 60 0\n3 2.5 0 60\n"),
        WITH_SEMICOLONS.replace("\n", "\t\r\n"),
        WITH_SEMICOLONS.replace("#TESTID", "#COLUMNINFO= 3, MPa, fs, 3\n#TESTID"),
        WITH_SEMICOLONS.replace("5;\n", "5;!").replace("#EOH", "#RECORDSEPARATOR= !\n#EOH"),
    ],
    ids=range(9),
)
def test_gef_as_it_is_written(read, text):
    assert read(text) == TWO


def test_levels_in_a_depth_column_do_not_fold_back(read):
    rows = "0.5 1 0.5\n1.5 2 -0.5\n2.5 3 -1.5\n"
    found = read(gef(level="31000, 1", columns=["m, level, 11"], rows=rows))
    assert [row[2] for row in found] == [0.5, -0.5, -1.5]


def test_two_inclinations_make_one(read):
    found = read(gef(columns=["-, ns, 9", "-, ew, 10"], rows="0 1 45 45\n3 2 45 45\n"))
    assert found[1][2] == pytest.approx(-(3**0.5))


@pytest.mark.filterwarnings("ignore:Skipped")
def test_xml_with_any_prefixes(read):
    assert read(ElementTree.tostring(ElementTree.fromstring(XML), encoding="unicode")) == read(XML)


def test_one_grid_under_two_codes(read):
    assert read(gef(), gef("B", "28992, 1099, 2000"))[-1][:2] == [1099, 2000]


LOCAL = quoted(
    "GROUP,LOCA;HEADING,LOCA_ID,LOCA_LOCX,LOCA_LOCY,LOCA_GL;DATA,B,5,4,0;"
    "GROUP,SCPT;HEADING,LOCA_ID,SCPT_DPTH,SCPT_RES;DATA,B,1,1.5"
)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ((gef(place="00001, 4.38, 51.96"), gef("B", "1, 4.39, 51.96")), "no position in metres"),
        ((gef(place="0, 0, 0"), gef("B", "0, 0, 0")), "no position in metres"),
        ((gef(place="0, 4.38, 51.96"), gef("B", "0, 4.381, 51.96")), "look like degrees"),
        ((gef(), gef("B", "32000, 1000, 2100")), "different coordinate systems"),
        ((LOCAL.replace("LOCX", "NATE").replace("LOCY", "NATN"), LOCAL), "different coordinate"),
        ((gef(), gef("B", "31000, 1000, 2100", "32001, 2.3")), "different datums"),
        (
            (gef().replace("#EOH", "#REPORTCODE= GEF-BORE-Report, 1, 0, 0\n#EOH"),),
            "not a cone test",
        ),
    ],
    ids=range(7),
)
def test_places_that_cannot_be_compared_are_refused(read, texts, message):
    with pytest.raises(sfem.Error, match=message):
        read(*texts)


def test_ags_predrilling_voids_and_inclinations(read):
    text = quoted(
        "GROUP,CPTG;HEADING,LOCA_ID,CPTG_TESN,CPTG_PED;DATA,A,1,1.50;"
        "GROUP,CPTT;HEADING,LOCA_ID,CPTG_TESN,CPTT_PLEN,CPTT_QC,CPTT_INCX,CPTT_INCY;"
        "DATA,A,1,1,0.01,0,0;DATA,A,1,2,3,0,0;DATA,A,1,3,-9999,60,0;DATA,A,1,4,77,60,0;"
        "DATA,A,1,6,4,0,60"
    )
    with pytest.warns(UserWarning, match="2 of A/1 for a missing value, 1 of A/1 above its predr"):
        assert read(text, position=(), surface=0, void=77) == [[-2, 3], [-4, 4]]


@pytest.mark.parametrize("numbered", [True, False])
def test_the_entry_of_each_push_is_left_out(read, numbered):
    steps = np.arange(0, 1, 0.02)
    rows = (
        f"DATA,A,{push * numbered},{4 * push + z:.2f},{30 * min(0.03 + z / 0.25, 1):.3f}"
        for push in range(3)
        for z in steps
    )
    text = quoted("GROUP,SCPT;HEADING,LOCA_ID,SCPG_TESN,SCPT_DPTH,SCPT_RES;" + ";".join(rows))
    heights, values = np.transpose(read(text, position=(), surface=0))
    assert set(values) == {30} and heights[0] == -0.3 and len(values) == 35 + 2 * 36
    assert len(read(text, position=(), surface=0, entry=0)) == 150


def heights(tmp_path, *texts, **keywords):
    paths = [tmp_path / str(k) for k in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    return sorted(sfem.read_soundings(paths, **keywords).points[:, -1].round(9))


def test_depths_that_run_upwards_or_are_not_filled_in(tmp_path):
    head = GEF[: GEF.index("1 1000")].replace("31000, 1.5", "31000, 45")
    assert heights(tmp_path, head + "4 9 0 0\n2 8 0 0\n0.1 7 0 0\n") == [41, 43, 44.9]
    head = head.replace("MPa, fs, 3", "m, diepte, 11")
    assert heights(tmp_path, head + "1 9 0 0\n2 8 0 0\n") == [43, 44]
    negative = AGS.replace('"0.25"', '"-0.25"').replace('"1.25"', '"-1.25"')
    assert heights(tmp_path, negative) == heights(tmp_path, AGS) == [2, 3, 7]


def test_joined_files_and_mixed_units_are_refused(tmp_path):
    other = AGS.replace("MN/m2", "kPa")
    for texts, value, message in (
        ([GEF + GEF], "qc", "joins several"),
        ([AGS + "\r\n" + other], "qc", "other units than before"),
        ([AGS, other], "SCPT_RES", "different units"),
    ):
        with pytest.raises(ValueError, match=message):
            heights(tmp_path, *texts, value=value)


def test_a_specimen_without_a_depth_has_its_samples(tmp_path):
    lab = (
        "\nGROUP,TRIT\nHEADING,LOCA_ID,SAMP_TOP,SPEC_DPTH,TRIT_CU\nDATA,B,1,1.25,40\nDATA,B,2,,45\n"
    )
    text = GROUPS.replace("Pit,,,", "Pit,TBC,TBC,") + lab
    assert heights(tmp_path, text, value="TRIT_CU") == [5.25, 6]
