"""Tables of numbers, read from text files as people and spreadsheets save them.

A file that could mean two things is refused with the line, the value and the fix.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import os
import re
import statistics
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+))?", re.I)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_NOT_FINITE = re.compile(r"[+-]?(?:inf|infinity|nan)", re.I | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
# A spreadsheet's error cell, such as #N/A, is damaged data and not a comment.
_COMMENT = re.compile(r"(?:%|#(?!N/A|NAME\?|[A-Z/0]+!)).*")
_TOKEN = re.compile(r'[^\s,;"]+')
_SPACED_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
_BEFORE_NAMES = re.compile(r"^[\s#%]*(?:(?:columns?|format|fields)\s*(?:are)?\s*[:=])?", re.I)
_UNIT = r"[(\[][^)\]]*[)\]]+"
_SPACED_NAME = re.compile(rf'"[^"]*"|\S+(?:\s+{_UNIT})*')
_NUMBERED_NAME = re.compile(r"(?:col(?:umn)?\.?\s*)?(\d+)\s*[:.)=-]?\s+(\D.*)", re.I)

DECIMAL_COMMAS = "With decimal commas, separate the columns by ; or tabs."


class Header(NamedTuple):
    """A line above the numbers, parted into what could be the columns' names."""

    line: int
    names: list[str]


@dataclass(frozen=True)
class Table:
    """The rows of numbers in a file, with where each came from and the text above them."""

    path: str
    headings: dict[int, str]  # titles, headers and comments, by line
    lines: list[int]
    fields: list[list[str]]
    values: Float[np.ndarray, "row column"]

    def refuse(self, bad: ArrayLike, problem: str) -> None:
        """Raise at the first row where ``bad`` is true."""
        for row in np.flatnonzero(bad)[:1]:
            raise error_at(self.path, self.lines[row], " ".join(self.fields[row]), problem)

    def headers(self) -> Iterator[Header]:
        """Yield each way to read the headings as one name for each column, the nearest line first."""
        width = self.values.shape[1]
        texts = {line: _BEFORE_NAMES.sub("", text).strip() for line, text in self.headings.items()}
        for line, text in reversed(texts.items()):
            for names in _partitions(text):
                if len(names) >= width and not any(names[:-width]):
                    yield Header(line, [name.strip('" ') for name in names[-width:]])
        # Or one line for each column, as in "Column 2: PSD".
        listed = {line: match for line, text in texts.items() if (match := _NUMBERED_NAME.fullmatch(text))}
        if [int(match[1]) for match in listed.values()] in ([*range(width)], [*range(1, width + 1)]):
            yield Header(min(listed), [match[2] for match in listed.values()])


def words(name: str, units: bool = False) -> list[str]:
    """Return the words of a name in lower case, by default without what stands in brackets."""
    plain = unicodedata.normalize("NFKD", name).replace("\u03bc", "u").encode("ascii", "ignore").decode()
    return re.findall(r"[a-z0-9]+", (plain if units else re.sub(_UNIT, " ", plain)).lower())


def read_plain_table(path: str | os.PathLike[str]) -> Table | None:
    """Read a table as NumPy saves it, or return None. bilby saves PSDs with millions of rows.

    It is fast because it keeps the line and the text of the first row alone.
    """
    headings: dict[int, str] = {}
    with opened(path) as raw, io.TextIOWrapper(raw, "ascii") as file, contextlib.suppress(ValueError):
        for line, text in enumerate(file, start=1):
            if _COMMENT.sub("", text).strip():
                values = np.loadtxt(itertools.chain([text], file), comments=None, ndmin=2)
                return Table(os.fspath(path), headings, [line], [text.split()], values)
            headings[line] = text.strip()
    return None


def read_table(
    path: str | os.PathLike[str], layout: str, is_label: Callable[[str], object] = lambda _: False
) -> Table:
    """Read rows of two or more numbers. ``layout`` tells the user what the columns should be.

    Notes follow the second column, but a column whose every field ``is_label`` may stand anywhere.
    """
    name = os.fspath(path)
    whole = dict(enumerate(re.split(r"\r*\n|\r", read_text(name)), start=1))
    texts = {line: _COMMENT.sub("", text).strip() for line, text in whole.items()}
    filled = [(line, text) for line, text in texts.items() if _TOKEN.search(text)]
    rows = dict(filled[_count_headings([text for _, text in filled], is_label) :])
    if not rows:
        raise ValueError(f"{name} has no rows that hold only numbers. {layout}")

    lines = list(rows)
    delimiter = statistics.mode(_delimiter(rows[line]) for line in lines[:9])
    fields = [_split(text, delimiter) for text in rows.values()]
    # A spreadsheet's table need not start in its first column.
    margin = min(next((index for index, field in enumerate(row) if field), 0) for row in fields)
    fields = [row[margin:] for row in fields]
    for line, row in zip(lines, fields, strict=True):
        if len(row) != len(fields[0]) or len(row) < 2:
            other = f", but line {lines[0]} has {len(fields[0])}" if line != lines[0] else ""
            advice = f"Start a line of text with #. {DECIMAL_COMMAS}"
            raise error_at(name, line, rows[line], f"has {len(row)} column(s){other}. {layout} {advice}")
    headings = {line: whole[line].strip() for line in range(1, lines[0])}
    return Table(name, headings, lines, fields, _to_numbers(name, lines, _without_notes(fields, is_label)))


def read_text(path: str | os.PathLike[str]) -> str:
    with opened(path) as file:
        text = decoded(file.read())
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Unpack it, or save it as plain text or CSV.")
    return text


def decoded(raw: bytes) -> str:
    """Return a file's text, in whichever encoding it marks or shows."""
    encoding = next((encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    # Numbers are ASCII in every code page, so Latin-1 and its kin only garble the headings.
    text = raw.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    text = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3}(?!\d))", "", text)  # no-break spaces between thousands
    return text.translate(_LOOKALIKES)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file, and unpack it if it is gzipped, as LAL's curves and GWOSC's text files are."""
    with open(os.path.expanduser(path), "rb") as file:
        try:
            is_packed = file.peek(2).startswith(b"\x1f\x8b")
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_packed else file
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}. Download it again.") from None


def _partitions(text: str) -> Iterable[list[str]]:
    """Part a heading in every usual way, since it need not have the delimiter of the numbers."""
    return (
        *(_split(text, delimiter) for delimiter in ";,|" if delimiter in text),
        re.split(r"[#%][\s#%]*", text),
        re.split(r"\s*\t\s*", text),
        re.split(r"\s{2,}", text),
        _SPACED_NAME.findall(text),
    )


def _count_headings(rows: list[str], is_label: Callable[[str], object]) -> int:
    """Count the titles and headers above the data."""
    above: list[bool] = []  # which of the tokens in the row above are not numbers
    for index, row in enumerate(rows):
        tokens = _TOKEN.findall(row)
        texts, rest = [_number(token) is None for token in tokens], [*itertools.filterfalse(is_label, tokens)]
        if len(rest) >= 2 and not _has_words(rest[:2]):
            tokens = rest
        if not _has_words(tokens) or None not in map(_number, tokens[:2]):
            return index - _is_damaged_data(above, texts)
        above = texts
    return len(rows) - _is_damaged_data(above, [])


def _has_words(tokens: list[str]) -> bool:
    others = (token for token in tokens if _number(token) is None)
    return any(sum(map(str.isalpha, token)) >= sum(map(str.isdigit, token)) for token in others)


def _is_damaged_data(row: list[bool], below: list[bool]) -> bool:
    """Return whether the row above the data must be reported and not skipped, given which tokens are text.

    It is if half of it is numbers, or if it is like the first row but for one cell.
    """
    alike = len(row) == len(below) and sum(a != b for a, b in zip(row, below, strict=True)) <= 1
    return not all(row) and (2 * sum(row) <= len(row) or alike)


def _delimiter(row: str) -> str:
    """Return a row's delimiter. A space stands for any white space."""
    bare = re.sub(r'"[^"]*"', "0", row)
    if ";" in bare:
        return ";"
    is_spaced = re.search(r"[^\s,]\s+([^\s,a-z]|inf|nan)", bare, re.I)  # but not within a note
    return "," if "," in bare and not is_spaced else " "


def _split(row: str, delimiter: str) -> list[str]:
    row = " ".join(row.split())
    try:
        fields = next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a field too long to be a number
        fields = [row]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return [field.replace(" ", "") if _SPACED_THOUSANDS.fullmatch(field) else field for field in fields]


def _without_notes(fields: list[list[str]], is_label: Callable[[str], object]) -> list[list[str]]:
    """Put NaN in each column of labels, and in each after the second that has a word in every row."""
    notes = {
        n for n in range(len(fields[0])) if all((is_word if n > 1 else is_label)(row[n]) for row in fields)
    }
    return [["nan" if n in notes else field for n, field in enumerate(row)] for row in fields]


def is_word(field: str) -> bool:
    return field[:1].isalpha() and _number(field) is None


def _to_numbers(path: str, lines: list[int], fields: list[list[str]]) -> Float[np.ndarray, "row column"]:
    """Convert every field with the one decimal mark that suits the whole file."""
    width = len(fields[0])
    flat = [field for row in fields for field in row]
    readings = [[_number(field) for field in flat]]
    comma = next((index for index, field in enumerate(flat) if "," in field), None)
    if comma is not None or None in readings[0]:
        readings.append([_number(_with_decimal_point(field)) for field in flat])
    whole = [reading for reading in readings if None not in reading]
    if len(whole) == 1:
        return np.array(whole[0], dtype=float).reshape(-1, width)
    if whole and comma is not None:
        index = comma
        problem = "could have a decimal comma or a thousands separator. Use decimal points and no separators."
    else:
        index = max(reading.index(None) for reading in readings)
        problem = "is not a number. Correct it, or start the line with # to skip it."
        if any(reading[index] is not None for reading in readings):
            problem = "uses another decimal mark than the numbers before it. Use one mark throughout."
    raise error_at(path, lines[index // width], flat[index], problem)


def _with_decimal_point(field: str) -> str:
    """Respell a number from a file with decimal commas. A point before an exponent stays a decimal point."""
    return field.replace(",", ".") if "e" in field.lower() else field.translate(_SWAP_MARKS)


def _number(field: str) -> float | None:
    """Read a number written with a decimal point, or return None."""
    if match := _NUMBER.fullmatch(field) or _BARE_EXPONENT.fullmatch(field):
        return float(f"{match[1]}e{match[2] or 0}")
    if _THOUSANDS.fullmatch(field) or _NOT_FINITE.fullmatch(field):
        return float(field.replace(",", ""))
    return None


def error_at(path: str, line: int, text: str, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {text[:80]!r} {problem}")
