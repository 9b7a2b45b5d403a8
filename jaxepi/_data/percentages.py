"""A workbook stores 12.5% as 0.125, and calamine does not tell a cell's format. In text it is 12.5."""

import re
from xml.etree import ElementTree

_BUILT_IN = ("9", "10")  # the formats 0% and 0.00%
_NUMBER = rb"(?P<number>-?\d{1,30}(?:\.\d{0,30})?(?:[eE][-+]?\d{1,3})?)"
_IN_ODS = rb'office:value-type="percentage"[^<>]{0,300}? office:value="' + _NUMBER + rb'(?=")'
_FORMULA = rb"(?:<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?\s*)?"


def percentages_as_shown(members: dict[str, bytes]) -> dict[str, bytes]:
    """Those files of an xlsx or ods archive that hold percentages, with each a hundred times as large."""
    pattern = _IN_ODS
    if "content.xml" not in members:
        if not (styles := _percent_styles(members.get("xl/styles.xml", b"<none/>"))):
            return {}
        cell = rb'<(?:\w+:)?c(?![^<>]* t="[^n])(?=[^<>]* s="(?:%b)") [^<>]*>\s*' % b"|".join(styles)
        pattern = cell + _FORMULA + rb"<(?:\w+:)?v>" + _NUMBER + rb"(?=<)"
    changed = {name: re.sub(pattern, _hundredfold, xml) for name, xml in members.items()}
    return {name: xml for name, xml in changed.items() if xml != members[name]}


def _hundredfold(match: re.Match[bytes]) -> bytes:
    return match[0].removesuffix(match["number"]) + b"%.15g" % (100 * float(match["number"]))


def _percent_styles(xml: bytes) -> list[bytes]:
    """The numbers of the styles that scale by 100. A sign in quotes, or after a backslash, does not."""
    root, formats = ElementTree.fromstring(xml), dict.fromkeys(_BUILT_IN, "%")
    for node in root.iterfind("{*}numFmts/{*}numFmt"):
        formats[node.get("numFmtId", "")] = re.sub(r'"[^"]*"|[\\_*].', "", node.get("formatCode", ""))
    styles = enumerate(root.iterfind("{*}cellXfs/{*}xf"))
    return [b"%d" % number for number, node in styles if "%" in formats.get(node.get("numFmtId", ""), "")]
