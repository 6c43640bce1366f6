"""Finding the files of one DICOM series."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxreg.io.files import SERIES, optional

SUFFIXES = (".dcm", ".ima")
_PREAMBLE = 128
_DEFERRED = 1 << 16
"""A longer element, such as the pixels, stays in its file until it is asked for."""


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_PREAMBLE + 4)


def is_dicom(path: Path) -> bool:
    """Old files have no preamble, and start with a tag of group 8."""
    head = _head(path)
    return head[_PREAMBLE:] == b"DICM" or head[:2] == b"\x08\x00" or path.suffix.lower() in SUFFIXES


def open_header(path: Path) -> Any:
    pydicom = optional("pydicom", "formats", "Reading DICOM")
    try:
        header = pydicom.dcmread(path, defer_size=_DEFERRED, force=True)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(cut_short(path)) from error
    if "TransferSyntaxUID" not in header.file_meta:
        implicit, explicit = pydicom.uid.ImplicitVRLittleEndian, pydicom.uid.ExplicitVRLittleEndian
        header.file_meta.TransferSyntaxUID = implicit if header.original_encoding[0] else explicit
    return header


def cut_short(path: Any) -> str:
    return f"{Path(path).name} is truncated or damaged. Copy or export it again"


def has_pixels(header: Any) -> bool:
    return any(name in header for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData"))


def _is_other_object(header: Any) -> bool:
    """Whether a file rightly has no pixels, as a directory, a report or a structure set."""
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    whole = "SeriesInstanceUID" in header or "DirectoryRecordSequence" in header
    return bool(kind) and whole and not has_pixels(header) and "Image Storage" not in kind.name and "Rows" not in header


def _pattern(path: Path) -> str:
    return re.sub(r"\d+", "0", path.name)


def _names(headers: Sequence[Any]) -> list[str]:
    return [
        str(headers[0].get(tag) or "").strip() for tag in ("SeriesNumber", "SeriesDescription", "SeriesInstanceUID")
    ]


def _listed(series: Sequence[Sequence[Any]]) -> str:
    return "; ".join("number {} {!r}, UID {}".format(*_names(own)) + f", {len(own)} files" for own in series)


def series_in(folder: Path, name: str | None) -> list[Any]:
    """Return the headers of a folder's only series, or of the one with that number, description or UID."""
    files = sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))
    headers = {file: open_header(file) for file in files if is_dicom(file)}
    patterns = set(map(_pattern, headers))
    for file in files:  # A slice that ends within its preamble is known by its name alone.
        if file not in headers and _pattern(file) in patterns and len(_head(file)) < _PREAMBLE + 4:
            raise ValueError(cut_short(file))
    groups = collections.defaultdict(list)
    for header in headers.values():
        if not _is_other_object(header):
            groups[header.get("SeriesInstanceUID")].append(header)
    for uid, own in groups.items():  # Cut within or before its UID, a file might belong to any series.
        if not any(map(has_pixels, own)) and (not uid or "SeriesNumber" not in own[0]):
            raise ValueError(cut_short(own[0].filename))

    series = list(groups.values())
    if not series:
        raise ValueError("it is a folder with no DICOM images directly in it. Give a file, or the folder of a series")
    chosen = [own for own in series if name is None or name.casefold() in map(str.casefold, _names(own))]
    if len(chosen) != 1:
        found = f"{len(chosen)} DICOM series" + ("" if name is None else f" called {name!r}")
        raise ValueError(
            f"it is a folder with {found}. Name one by its number, description or UID, as in "
            f"{folder / SERIES}NUMBER. It holds: {_listed(series)}"
        )
    return chosen[0]
