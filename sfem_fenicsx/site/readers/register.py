"""The XML of the Dutch register (Basisregistratie Ondergrond), with any namespace prefixes."""

import functools
import re
from xml.etree import ElementTree

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.readers.cone_test import METRES, Request, Sounding, epsg_code, position_in


def read_xml(text: str, request: Request) -> list[Sounding]:
    """The soundings of a download, or of a delivery to the register."""
    try:
        root = ElementTree.fromstring(re.sub(r"\A<\?xml[^>]*>", "", text))  # It is decoded by now.
    except ElementTree.ParseError as error:
        raise errors.ValueError(
            f"{request.path} cannot be read as XML ({error}). Download it again."
        ) from None
    tests = [x for x in root.iter() if x.findall("{*}conePenetrometerSurvey//{*}cptResult")]
    if not tests:
        raise errors.ValueError(
            f"{request.path} holds no cone test of the Dutch register. Download the test's XML."
        )
    return [_sounding(test, request) for test in tests]


def _sounding(test: ElementTree.Element, request: Request) -> Sounding:
    def text(path: str) -> str:
        return test.findtext(path, "").strip()

    def attribute(path: str, name: str, usual: str) -> str:
        return usual if (found := test.find(path)) is None else found.get(name, usual)

    def length(path: str) -> float:
        factor = request.factor("a length", attribute(path, "uom", "m"), METRES)
        return factor * request.numbers([(1, text(path))], path.split("}")[-1], row="entry")[0]

    marks = ".//{*}cptResult//{*}TextEncoding"
    blocks = text(".//{*}cptResult/{*}values").split(attribute(marks, "blockSeparator", ";"))
    rows = [x.strip().split(attribute(marks, "tokenSeparator", ",")) for x in blocks if x.strip()]
    # Every row has a cell for each parameter, whether it was measured or not.
    parameters = test.findall("{*}conePenetrometerSurvey/{*}parameters/*")
    rows = [row if len(row) == len(parameters) else [""] * len(parameters) for row in rows]

    def column(place: int, name: str) -> Floats:
        cells = ((k, row[place].strip()) for k, row in enumerate(rows, start=1))
        found = request.numbers(cells, name, attribute(marks, "decimalSeparator", "."), "record")
        found[found == -999999] = np.nan
        return request.without_voids(found, name == request.quantity)

    columns = {
        (name := x.tag.split("}")[-1]): functools.partial(column, place, name)
        for place, x in enumerate(parameters)
        if (x.text or "").strip() != "nee"
    }
    place = "{*}deliveredLocation/{*}location"
    code = epsg_code(attribute(place, "srsName", "") or attribute(place + "/*", "srsName", ""))
    position = request.numbers(enumerate(text(place + "//{*}pos").split()), "pos")
    x, y, *_ = *position, np.nan, np.nan
    surface = length("{*}deliveredVerticalPosition/{*}offset")
    predrilled = float(np.nan_to_num(length(".//{*}trajectory/{*}predrilledDepth")))
    return Sounding(
        location=text("{*}broId") or text("{*}objectIdAccountableParty") or request.path,
        depths=request.depths_of(columns, surface, predrilled),
        values=request.wanted_of(columns),
        position=position_in(code, x, y),
        grid=str(code or ""),
        surface=surface,
        datum=text("{*}deliveredVerticalPosition/{*}verticalDatum"),
        predrilled=predrilled,
    )
