"""Segments and gates as lists of GPS times: from pairs, data-quality flags, text files and JSON."""

from __future__ import annotations

import functools
import itertools
import json
import operator
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._log import logger
from .detector_names import detector_of, of_another_detector, prefix_of
from .lazy_gwpy import Segment, SegmentList
from .quality import default_flags
from .text_tables import Header, Table, error_at, is_word, read_table, read_text, words
from .units import LATEST_GPS_TIME, OTHER_TIME_UNITS, gps_time

# Seconds by which a segment's stated duration may differ from end - start.
DURATION_TOLERANCE = 0.011
# A "duration" of more seconds than this, 16 years, is a GPS time.
_LONGEST = 5e8

_LAYOUT = (
    "The columns must be 'start end', 'start end duration' or 'index start end duration', or have those "
    "names in a header."
)
_ORDERS = {2: ["start", "end"], 3: ["start", "end", "duration"], 4: ["index", "start", "end", "duration"]}
_SYNONYMS = {
    "start": "start|begin|beg|from|t0|ini",
    "end": "end|stop|to|until",
    "duration": "duration|dur|length|len|dt",
    "index": "index|idx|id|seg|segment|number|no|n",
}
# A word may be run together with one of these, as in GPSstart.
_ROLES = {role: re.compile(rf"(gps|t|seg)?({names})(time|gps)?") for role, names in _SYNONYMS.items()}
_FILLER = {"gps", "time", "times", "s", "sec", "seconds", "t", "in", "and", "columns"}
_STATES = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "on", "off", "good", "bad"}
# A GWOSC timeline lists the times that pass its flag.
_TIMELINE = re.compile(r"\w\d_(DATA|\w+_CAT\d\w?|NO_\w+_INJ)")


def segment_list(given: Any, default: SegmentList, detector: str = "", gates: bool = False) -> SegmentList:
    """Return the sorted and merged segments of a file, of loaded JSON, of a flag or of pairs of times."""
    if given is None:
        return default
    if isinstance(given, str | os.PathLike):
        return read_segments(given, detector, gates)
    if isinstance(given, Mapping):
        return _from_json(given, "The dictionary of segments", detector, gates)
    if hasattr(given, "active"):  # gwpy's DataQualityFlag
        if of_another_detector(name := getattr(given, "name", None), detector):
            logger.warning(f"The flag {name} is another detector's, but is used for {detector}.")
        if not (gates or getattr(given, "isgood", True)):
            logger.warning(f"The flag {name} marks bad times, but segments= keeps them. Use gates=.")
    return _from_pairs(getattr(given, "active", given), "")


def read_segments(path: str | os.PathLike[str], detector: str = "", gates: bool = False) -> SegmentList:
    """Return the sorted and merged GPS segments of a text table or a JSON file."""
    text = read_text(path)
    if not re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{])', text) and not os.fspath(path).lower().endswith(".json"):
        return _from_table(read_table(path, _LAYOUT, lambda cell: _named(cell, detector)), detector)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}. Correct it, or download it again.") from None
    return _from_json(content, os.fspath(path), detector, gates)


def _from_pairs(pairs: Any, source: str) -> SegmentList:
    rule = f"{source}Segments and gates are lists of (start, end) GPS times, each start before its end"
    try:
        rows = [(start, end) for start, end in pairs]
    except (TypeError, ValueError):
        raise ValueError(f"{rule}, but {pairs!r:.200} was given.") from None
    segments = SegmentList()
    for row in rows:
        start, end = (gps_time(time, f"{source}A segment's or a gate's limit") for time in row)
        if not start <= end:
            raise ValueError(f"{rule}, but {row!r:.200} was given.")
        segments.append(Segment(start, end))
    return segments.coalesce()


def _from_json(content: Any, source: str, detector: str, gates: bool, flag: str = "") -> SegmentList:
    """Read one or all of GWOSC's timelines, a page of its second API, a flag that gwpy wrote, or a list."""
    if isinstance(content, Mapping):
        key = next((key for key in ("segments", "active", "results") if key in content), None)
        if key is None:
            return _from_timelines(content, source, detector, gates)
        flag = f"{content['ifo']}:{content.get('name')}" if "ifo" in content else str(content.get("id", flag))
        if content.get("next") or content.get("previous"):
            raise ValueError(
                f"{source} is one page of several, so it lacks segments. Download them with a larger "
                "pagesize, or pass the list from gwosc.timeline.get_segments."
            )
        metadata = content.get("metadata")
        if not gates and isinstance(metadata, Mapping) and metadata.get("active_indicates_ifo_badness"):
            raise ValueError(f"{source} lists bad times, and segments= would keep those. Give it as gates=.")
        content = content[key]
    if of_another_detector(flag, detector):
        raise ValueError(f"{source} holds the flag {flag}, but is given for {detector}. Give its own.")
    if gates and _TIMELINE.fullmatch(flag):
        raise ValueError(
            f"{source} lists the times that pass {flag}, and gates= would leave those out. Give it as "
            "segments=."
        )
    if isinstance(content, list):
        keys = {key for row in content if isinstance(row, Mapping) for key in row if not _role(str(key))}
        others = [[str(row.get(key)) if isinstance(row, Mapping) else "" for row in content] for key in keys]
        kept = itertools.compress(content, _own_rows(others, len(content), detector, source))
        content = [_pair(row) if isinstance(row, Mapping) else row for row in kept]
    return _from_pairs(content, f"{source}: ")


def _pair(row: Mapping[str, Any]) -> Any:
    times = {_role(str(key)): value for key, value in row.items()}
    return (times["start"], times["end"]) if {"start", "end"} <= times.keys() else [row]


def _from_timelines(content: Mapping[str, Any], source: str, detector: str, gates: bool) -> SegmentList:
    """Return the times that pass a detector's default flags, or the only flag."""
    ours = {name[3:]: name for name in content if detector_of(str(name)) == (prefix_of(detector) or "")}
    chosen = [ours[flag] for flag in default_flags(ours)] if len(content) > 1 else list(content)
    if not chosen or not all(isinstance(content[name], Mapping) for name in chosen):
        raise ValueError(
            f"{source} has neither 'segments' nor a timeline {detector}_DATA, but only "
            f"{list(content)!r:.300}. Load it with json, and pass the (start, end) pairs that you want."
        )
    lists = (_from_json(content[name], source, detector, gates, name) for name in chosen)
    return functools.reduce(operator.and_, lists)


def _named(cell: str, detector: str) -> str | None:
    """Return the detector that a cell names: by its prefix, or in capitals if it has none."""
    unprefixed = {"CE", "LISA_A", "LISA_E", detector.upper()} - {""}
    return prefix_of(cell) or (cell.upper() if cell.upper() in unprefixed else None)


def _own_rows(others: list[list[str]], count: int, detector: str, source: str) -> np.ndarray:
    """Return which rows are this detector's, given the columns that are not times."""
    kept, own = np.ones(count, bool), _named(detector, detector)
    for column in others:
        names, states = [_named(cell, detector) for cell in column], {*map(str.lower, column)}
        owners = [name or detector_of(cell) for name, cell in zip(names, column, strict=True)]
        if any(names) and not all(owners):
            raise ValueError(
                f"{source} has a column of detectors, but {column[owners.index(None)]!r} in it is not one "
                "that is known. Name one detector in each row, or give each detector its own list."
            )
        if all(owners) and (prefix_of(detector) or len(set(owners)) > 1):
            kept &= [owner == own for owner in owners]
            if not kept.any():
                raise ValueError(f"{source} has rows for {sorted(set(column))}, and none for {detector}.")
        elif len(states) > 1 and states <= _STATES:
            raise ValueError(
                f"{source} has a column of {' and '.join(sorted(states))}, so only some of its rows may "
                "count. Keep those rows, and delete that column."
            )
    return kept


def _from_table(table: Table, detector: str) -> SegmentList:
    roles = _roles(table, detector)
    named = roles is not None
    roles = roles or _usual_roles(table)
    table.refuse(not any(roles), f"has {table.values.shape[1]} columns. {_LAYOUT}")
    at = {role: roles.index(role) for role in ("start", "end", "duration") if role in roles}
    finite = np.isfinite(table.values[:, list(at.values())]).all(axis=1)
    table.refuse(~finite, "is not finite. Give times in GPS seconds.")
    table.refuse(
        [any(_is_rounded(row[at[role]]) for role in at if role != "duration") for row in table.fields],
        "has a time that was rounded to more than a second. Save the GPS times with all their digits.",
    )
    columns = {role: table.values[:, index] for role, index in at.items()}
    order = " ".join(role or "-" for role in roles)
    layout = f"The header makes the columns '{order}'." if named else _LAYOUT
    with np.errstate(over="ignore"):
        starts = columns["start"] if "start" in at else columns["end"] - columns["duration"]
        ends = columns["end"] if "end" in at else starts + columns["duration"]
        table.refuse(starts > LATEST_GPS_TIME, "has a time that is not in GPS seconds.")
        table.refuse(ends < starts, f"ends before it starts. {layout}")
        if "duration" in at:
            wrong = abs(ends - starts - columns["duration"]) > DURATION_TOLERANCE
            table.refuse(wrong, f"has a duration that is not end - start. {layout}")
            # start + duration = end holds just as well with the two swapped.
            swapped = (columns["duration"] > _LONGEST) & (starts > 0)
            table.refuse(swapped, f"has a GPS time where its duration should be. {layout}")
        elif len(starts) > 1 and ((starts < _LONGEST) & (ends > _LONGEST)).all():
            table.refuse(True, f"has a GPS time for its end alone, as every row has. {layout}")
    others = [[row[n] for row in table.fields] for n, role in enumerate(roles) if not role]
    kept = _own_rows(others, len(starts), detector, table.path)
    return SegmentList(map(Segment, starts[kept].tolist(), ends[kept].tolist())).coalesce()


def _roles(table: Table, detector: str) -> list[str] | None:
    """Return what a header says that each column is, or None if it does not say enough."""
    width = table.values.shape[1]
    # Names of several words, parted by spaces alone, as in "GPS start GPS end".
    loose = [
        Header(line, names)
        for line, text in table.headings.items()
        if len(names := [word for word in words(text) if word not in _FILLER]) == width
        and all(map(_role, names))
    ]
    headers = sorted([*table.headers(), *loose], key=lambda header: -header.line)
    for line, names in headers:
        roles = [_role(name) for name in names]
        times = [role for role in roles if role not in ("", "index")]
        if len(set(times)) == len(times) >= 2:
            text = table.headings[line] if Header(line, names) in loose else ""
            units = words(" ".join([text, *(name for name in names if _role(name) in times)]), units=True)
            for unit in OTHER_TIME_UNITS.intersection(units):
                problem = f"has a column in {unit}. Give GPS times and durations in seconds."
                raise error_at(table.path, line, table.headings[line], problem)
            if prefix_of(detector) and {*map(prefix_of, words(" ".join(names)))} - {
                None,
                prefix_of(detector),
            }:
                logger.warning(f"{table.path} names its columns {names}, but is used for {detector}.")
            return roles
    for line, names in headers:
        for role, usual in zip(map(_role, names), _usual_roles(table), strict=True):
            if usual and role not in ("", "index", usual):
                problem = f"has the {role} in the place of the {usual}, and no clear name for the rest."
                raise error_at(table.path, line, table.headings[line], f"{problem} {_LAYOUT}")
    return None


def _usual_roles(table: Table) -> list[str]:
    """Return what each column is if no header says so. One of words has no role."""
    numeric = [not all(map(is_word, column)) for column in zip(*table.fields, strict=True)]
    order = iter(_ORDERS.get(sum(numeric), []))
    return [next(order, "") if is_numeric else "" for is_numeric in numeric]


def _role(name: str) -> str:
    """Return what a column's name stands for, or an empty string."""
    parts = [word for word in words(name) if word not in _FILLER and not prefix_of(word)]
    found = {role for role, names in _ROLES.items() if any(map(names.fullmatch, parts))}
    found = found - {"index"} or found  # as in segment_start
    return found.pop() if len(found) == 1 and len(parts) <= 2 else ""


def _is_rounded(time: str) -> bool:
    """Spot a GPS time that a spreadsheet has cut to a form such as 1.12605E+09."""
    match = re.fullmatch(r"\d[.,](\d+)[edq]\+?0*(\d{1,3})", time, re.I)
    return match is not None and len(match[1]) < int(match[2]) and int(match[2]) >= 8
