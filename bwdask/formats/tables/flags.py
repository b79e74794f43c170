"""Data-quality flags: the JSON of GWOSC, the segment database and gwpy, and LIGO_LW's XML."""

import io
import json
import re
from itertools import chain
from os import PathLike
from typing import Any, NamedTuple
from xml.sax.xmlreader import AttributesImpl

from bwdask.console import warn
from bwdask.errors import InputError
from bwdask.formats.tables.rows import Row
from bwdask.formats.text import COMMENT, read_text

_STARTS_AS_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
_STARTS_AS_XML = re.compile(r"\s*<(\?xml|!DOCTYPE|!--|LIGO_LW)")
# The keys under which GWOSC's timeline, GWOSC's second API and the segment database list their segments.
_SEGMENT_KEYS = ("segments", "results", "active")
# Words in the names of flags that are active in bad time. DCH is the detector characterisation group's prefix.
_VETO_NAME = re.compile(r"(?i)veto|(?<![a-z])(bad|dch)(?![a-z])|glitch|overflow|missing")


class Flag(NamedTuple):
    """A flag's segments, each as a row of a start and an end.

    The flag is on in the `active` time, and is defined in the `known` time. `active_is_bad` is None if the file does
    not say. `name`, `detectors` and `known` may be empty.
    """

    name: str
    detectors: tuple[str, ...]
    active: list[Row]
    known: list[Row]
    active_is_bad: bool | None = None

    def __str__(self) -> str:
        return ":".join(filter(None, ["".join(self.detectors), self.name]))


def read_flag(path: str | PathLike[str], detector: str | None) -> Flag | None:
    """Read the flag in a file, or return None if the file is neither JSON nor XML.

    `detector` is the detector that the flag is meant for, if there is just one.
    """
    text = read_text(path)
    # Comments become blank lines, which keeps the line numbers in the parser's messages.
    uncommented = "\n".join("" if _is_comment(line) else line for line in text.split("\n"))
    if _STARTS_AS_XML.match(uncommented):
        flag = _choose_flag(path, _flags_in_xml(path, uncommented), detector)
    elif _STARTS_AS_JSON.match(uncommented):
        flag = _flag_in_json(path, uncommented)
    else:
        return None
    if detector and flag.detectors and detector not in flag.detectors:
        warn(f"{path} holds the flag {flag}, but is used for {detector}. Give each detector its own segment list.")
    if flag.active_is_bad is None and _VETO_NAME.search(flag.name):
        warn(
            f"The segments in {path} are used as good time, but the name {flag} suggests a veto. If they are bad "
            "time, give a list of the good time instead."
        )
    return flag


def _is_comment(line: str) -> bool:
    return bool(COMMENT.match(line.lstrip())) or line.startswith("```")


def _flag_in_json(path: str | PathLike[str], text: str) -> Flag:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} starts as JSON, but is damaged: {error}. Fetch it again.") from None
    if isinstance(content, list):
        content = {"segments": content}
    if content.get("next") or content.get("previous"):
        raise InputError(f"{path} is one page of a longer segment list. Join every page's results in one list.")
    active = next((content[key] for key in _SEGMENT_KEYS if key in content), None)
    active_is_bad = _active_is_bad(path, content)
    # A veto that was never active is a sound file.
    if not isinstance(active, list) or not (active or active_is_bad):
        raise InputError(f'{path} holds no segments. In JSON, "segments": [[start, end], ...] is wanted.')
    known = content.get("known")
    return Flag(
        name=str(content.get("name") or content.get("id") or ""),
        detectors=(str(content["ifo"]),) if content.get("ifo") else (),
        active=_json_rows(f"{path}, segment", active),
        known=_json_rows(f"{path}, known segment", known) if active_is_bad and isinstance(known, list) else [],
        active_is_bad=active_is_bad,
    )


def _active_is_bad(path: str | PathLike[str], content: dict) -> bool | None:
    """Read the segment database's "active_indicates_ifo_badness" or gwpy's "isgood", in or beside the metadata."""
    metadata = content.get("metadata")
    fields = content | metadata if isinstance(metadata, dict) else content
    for key, true_means_bad in (("active_indicates_ifo_badness", True), ("isgood", False)):
        value = fields.get(key)
        if value is None:
            continue
        word = str(value).lower()
        if word not in ("true", "1", "false", "0"):
            raise InputError(f'{path} has "{key}": {value!r:.60}, but true or false is wanted.')
        is_true = word in ("true", "1")
        return is_true == true_means_bad
    return None


def _json_rows(location: str, entries: list) -> list[Row]:
    rows = []
    for number, entry in enumerate(entries, 1):
        pair = entry
        if isinstance(entry, dict):
            pair = [entry.get("start"), entry.get("stop", entry.get("end"))]
        if not isinstance(pair, list) or len(pair) != 2:
            raise InputError(f"{location} {number}: found {entry!r:.100}, but a start and an end are wanted.")
        rows.append(Row(f"{location} {number}", (str(pair[0]), str(pair[1]))))
    return rows


def _without_name(attributes: AttributesImpl) -> AttributesImpl:
    return AttributesImpl(dict(attributes.items()) | {"Name": "unnamed:table"})


def _xml_rows(text: str, *table_names: str) -> list[list[Any]]:
    """Parse a LIGO_LW document, and return the rows of each of the named tables."""
    from igwn_ligolw import ligolw

    tables: dict[str, list[ligolw.Table]] = {name: [] for name in table_names}

    def is_wanted(tag: str, attributes: Any) -> bool:
        return tag == ligolw.Table.tagName and ligolw.Table.TableName(attributes["Name"]) in table_names

    class Handler(ligolw.PartialLIGOLWContentHandler):
        def startTable(self, parent: Any, attributes: Any) -> ligolw.Table:
            # Under its own name, a table would be held to today's columns, which older files do not have.
            table = super().startTable(parent, _without_name(attributes))
            tables[ligolw.Table.TableName(attributes["Name"])].append(table)
            return table

        def startStream(self, parent: Any, attributes: Any) -> ligolw.Stream:
            # The library's tokenizer would crash the interpreter.
            if not parent.getElementsByTagName(ligolw.Column.tagName):
                raise ValueError("a table has no columns")
            return super().startStream(parent, _without_name(attributes))

    ligolw.make_parser(Handler(ligolw.Document(), is_wanted)).parse(io.StringIO(text.lstrip()))
    return [list(chain.from_iterable(tables[name])) for name in table_names]


def _flags_in_xml(path: str | PathLike[str], text: str) -> list[Flag]:
    """Read every flag that has active segments. LIGO_LW does not record whether active means good or bad."""
    try:
        definitions, segments = _xml_rows(text, "segment_definer", "segment")
        active: dict[Any, list[Row]] = {}
        for number, segment in enumerate(segments, 1):
            start = f"{segment.start_time}.{getattr(segment, 'start_time_ns', None) or 0:09}"
            end = f"{segment.end_time}.{getattr(segment, 'end_time_ns', None) or 0:09}"
            flag_id = getattr(segment, "segment_def_id", None)
            active.setdefault(flag_id, []).append(Row(f"{path}, segment {number}", (start, end)))
        definition_of = {definition.segment_def_id: definition for definition in definitions}
    # The library raises errors of many kinds for a damaged document.
    except Exception as error:
        raise InputError(
            f"{path} starts as XML, but is no sound LIGO_LW file: {error!s:.200}. Fetch it again."
        ) from None
    flags = []
    for flag_id, rows in active.items():
        definition = definition_of.get(flag_id)
        detectors = re.findall(r"[A-Z]\d", str(getattr(definition, "ifos", "")))
        flags.append(Flag(str(getattr(definition, "name", "")), tuple(detectors), rows, known=[]))
    return flags


def _choose_flag(path: str | PathLike[str], flags: list[Flag], detector: str | None) -> Flag:
    if not flags:
        raise InputError(f"{path} holds no segments. In XML, a LIGO_LW file with rows in its segment table is wanted.")
    flags = [flag for flag in flags if detector in flag.detectors] or flags
    # The segment database's tools may repeat a flag's segments under the name RESULT.
    different_lists = {tuple(row.cells for row in flag.active) for flag in flags}
    if len(different_lists) > 1:
        names = ", ".join(map(str, flags[:8]))
        raise InputError(f"{path} holds several flags ({names}), but one is wanted. Save the good time on its own.")
    return flags[0]
