"""The DDI codebook of an IPUMS extract: where each variable lies in a line, and its labels."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from surveyjax.errors import DataError
from surveyjax.io.labels import Labels

# A continuous variable's special codes are given only in prose, as in "9999999 = N.I.U."
CODE_IN_PROSE = re.compile(r"(?:^|Codes)[ \t]*(-?\d*9{3}[\d.]*) *= *(\S.*?)\s*$", re.MULTILINE)


class Field(NamedTuple):
    """One variable. `decimals` are implied: the file holds 1234 for 12.34."""

    place: slice
    decimals: int
    is_text: bool
    label: str
    value_labels: Labels


class Codebook(NamedTuple):
    """What a DDI file says of its data file. `rows` is 0 where it does not say."""

    file_name: str
    encoding: str
    rows: int
    fields: dict[str, Field]


def read_codebook(path: Path) -> Codebook:
    """The codebook of a rectangular, fixed-width extract. Any other is refused."""
    try:
        root = ElementTree.parse(path).getroot()
        variables = root.findall("{*}dataDscr/{*}var")
        file = root.find("{*}fileDscr/{*}fileTxt")
        if file is None or not variables:
            raise DataError(f"{path}: of XML files, only an IPUMS extract's DDI codebook is read.")
        _require_rectangular(file, path)
        return Codebook(
            _text(file, "{*}fileName"),
            _attribute(file, "fileType", "charset") or "iso-8859-1",
            int(_text(file, "{*}dimensns/{*}caseQnty") or 0),
            {each.get("name") or each.attrib["ID"]: _field(each) for each in variables},
        )
    except DataError:
        raise
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        raise DataError(
            f"{path}: it cannot be read as a DDI codebook ({error}). Download it again."
        ) from None


def _require_rectangular(file: ElementTree.Element, path: Path) -> None:
    if _attribute(file, "fileStrc", "type") not in ("", "rectangular"):
        raise DataError(
            f"{path}: the extract is hierarchical, with a kind of line for each kind of record. "
            "Ask IPUMS for it again with the rectangular data structure."
        )
    name = _text(file, "{*}fileName")
    if re.search(r"\.(csv|dta|sav|sas7bdat)(\.gz)?$", name, re.IGNORECASE):
        raise DataError(f"{path}: the extract is not fixed-width. Give its own file, {name}.")


def _text(element: ElementTree.Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _attribute(element: ElementTree.Element, child: str, name: str) -> str:
    found = element.find(f"{{*}}{child}")
    return "" if found is None else found.get(name, "")


def _field(variable: ElementTree.Element) -> Field:
    start = int(_attribute(variable, "location", "StartPos")) - 1
    end = _attribute(variable, "location", "EndPos")
    width = int(end) - start if end else int(_attribute(variable, "location", "width"))
    if start < 0 or width < 1:
        raise ValueError(f"{variable.get('name')} has no place in the line")
    decimals = int(variable.get("dcml") or 0)
    is_text = _attribute(variable, "varFormat", "type") == "character"
    pairs = [
        (_text(category, "{*}catValu"), _text(category, "{*}labl"))
        for category in variable.findall("{*}catgry")
    ]
    if not pairs and not is_text:
        in_prose = CODE_IN_PROSE.findall(_text(variable, "{*}codInstr"))
        pairs = [
            pair for pair in in_prose if not decimals or len(pair[0]) >= width or "." in pair[0]
        ]
    labels: Labels = {
        code if is_text else _number(code, decimals): label
        for code, label in pairs
        if label and (is_text or re.fullmatch(r"[-+]?\d+(\.\d*)?", code))
    }
    label = _text(variable, "{*}labl")
    return Field(slice(start, start + width), decimals, is_text, label, labels)


def _number(code: str, decimals: int) -> float:
    value = float(code) if "." in code else int(code) / 10**decimals if decimals else int(code)
    return int(value) if value == int(value) else value
