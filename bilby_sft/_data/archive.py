"""HDF5 files that are written whole or not at all, and checked before the HDF5 library sees them.

The file's user block holds a text header with the format's version, the file's length and a checksum.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

VERSION = 4
# Bytes before the HDF5 data, which the HDF5 library skips.
HEADER_SIZE = 512

_TITLE = b"bilby_sft data\n"
_VERSION = re.compile(re.escape(_TITLE) + rb"version (\d{1,9})\n")
_REST = re.compile(rb"length (\d{1,19})\nsha256 ([0-9a-f]{64})\n\0*")


def write(path: str | os.PathLike[str], description: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write numeric arrays and a description that JSON can hold. An earlier file stays until then."""
    # Built in memory, because the HDF5 library does not recover from a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w", userblock_size=HEADER_SIZE) as archive:
        archive.attrs["description"] = json.dumps(description)
        for name, values in arrays.items():
            archive.create_dataset(name, data=values, track_times=False)
    body = image.getbuffer()[HEADER_SIZE:]
    with replacing(path) as scratch, open(scratch, "wb") as file:
        file.write(header(body))
        file.write(body)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file to write, which takes the place of ``path`` once it is safely on the disk."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(scratch, "xb") as file:
            yield scratch
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror}, so nothing was saved to", os.fspath(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def header(body: bytes | memoryview) -> bytes:
    """Return the user block for the rest of a file."""
    text = f"version {VERSION}\nlength {HEADER_SIZE + len(body)}\nsha256 {hashlib.sha256(body).hexdigest()}\n"
    return (_TITLE + text.encode()).ljust(HEADER_SIZE, b"\0")


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a file's description and arrays. Together the arrays are never larger than the file."""
    with open(path, "rb") as file:
        room = _check(file, os.fspath(path))
        try:
            return _contents(file, room)
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path} is damaged: {error}. Save it again.") from error


def _contents(file: io.BufferedReader, room: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {}
    with h5py.File(file, "r") as archive:
        for name in archive:
            inside = isinstance(archive.get(name, getlink=True), h5py.HardLink)
            stored: Any = archive[name] if inside else None
            if not _is_plain(stored) or stored.nbytes > room:
                raise ValueError(f"{name!r} is not a plain array inside the file")
            room -= stored.nbytes
            arrays[name] = stored[()]
        return json.loads(archive.attrs.get("description", "{}")), arrays


def _is_plain(stored: Any) -> bool:
    numeric = isinstance(stored, h5py.Dataset) and stored.dtype.kind in "iufc"
    return numeric and not (stored.chunks or stored.external or stored.is_virtual)


def _check(file: io.BufferedReader, name: str) -> int:
    """Return the file's length, if its header's version, length and checksum are right."""
    head, length = file.read(HEADER_SIZE), os.fstat(file.fileno()).st_size
    if not (head.startswith(_TITLE) or _TITLE.startswith(head)):
        raise ValueError(
            f"{name} was not written by SFTInterferometer.save, or its header has been lost. Read strain "
            "files with SFTInterferometer.from_files."
        )
    version = _VERSION.match(head)
    if version and int(version[1]) > VERSION:
        raise ValueError(
            f"{name} has format version {int(version[1])}, but this bilby_sft reads up to version {VERSION}. "
            "Upgrade bilby_sft."
        )
    rest = _REST.fullmatch(head, version.end()) if version and int(version[1]) else None
    expected = int(rest[1]) if rest else HEADER_SIZE
    if length < expected:
        raise ValueError(f"{name} is truncated: it has {length} of {expected} bytes. Copy or save it again.")
    if not rest or length > expected or hashlib.file_digest(file, "sha256").hexdigest() != rest[2].decode():
        raise ValueError(f"{name} has been altered: its checksum does not match. Copy or save it again.")
    return length
