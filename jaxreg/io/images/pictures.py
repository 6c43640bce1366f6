"""PNG, JPEG and BMP, through Pillow. Their resolution is that of a print, and is not a pixel size."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import optional, room_for
from jaxreg.io.images import pixels, tiff

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")

_PNG = b"\x89PNG\r\n\x1a\n"
_PLUGINS = {_PNG: "Png", b"\xff\xd8": "Jpeg", b"BM": "Bmp"}
_HEADER_END, _DEPTH, _KIND = 33, 24, 25
"""In a PNG, where the first chunk ends, and where it has the bits of a sample and the kind of colour."""
_ORIENTATION = 0x0112
_JPEG, _BMP = {"format": "JPEG", "quality": 95}, {"format": "BMP", "dpi": (25.4, 25.4)}
_MOST_COMPRESSED = 1 << 14
"""No format packs more pixels into a byte: deflate has 1032 bytes of eight each."""


def _pixel_size(raw: bytes) -> list[float]:
    """Return that in a PNG's sCAL chunk. Its unit should be the metre, but ITK reads and writes millimetres."""
    place = len(_PNG)
    while raw.startswith(_PNG) and (name := raw[place + 4 : place + 8]) not in (b"", b"IDAT"):
        end = place + 8 + int.from_bytes(raw[place : place + 4])
        if name == b"sCAL":
            width, height = map(float, raw[place + 9 : end].split(b"\0"))
            return [width, height]
        place = end + 4
    return [1.0, 1.0]


def _decode(picture: Any, raw: bytes, labels: bool) -> np.ndarray:
    """Return the pixels, indexed (y, x, ...)."""
    if raw.startswith(_PNG) and raw[_DEPTH] == 16 and raw[_KIND]:  # Pillow would keep eight bits of each.
        data = optional("imagecodecs", "formats", "Reading a 16-bit colour PNG").png_decode(raw)
    elif picture.mode == "P":
        indices = np.array(picture)
        picture.apply_transparency()
        colours = np.array(picture.getpalette("RGBA") or [], np.uint8).reshape(-1, 4)
        return pixels.from_palette(indices, colours, labels)
    else:
        clear = picture.info.get("transparency")
        modes = {"1": "L", "CMYK": "RGB", "YCbCr": "RGB", "RGB": "RGB" if clear is None else "RGBA"}
        mode = modes.get(picture.mode, picture.mode)
        data = np.array(picture if mode == picture.mode else picture.convert(mode))
        if data.ndim == 2 and clear is not None:
            return pixels.from_opacity(data, np.uint8(255) * (data != clear), labels)
    return pixels.from_opacity(data[..., 0], data[..., 1], labels) if data.shape[2:] == (2,) else data


def _orientation(picture: Any, path: Path) -> object:
    try:
        return picture.getexif().get(_ORIENTATION)
    except (SyntaxError, ValueError, struct.error):
        warn(f"{path} has damaged Exif tags, so it is read as stored. Check which way up it is.")
        return None


def read(path: Path, labels: bool) -> Image:
    """Read a picture by its content, whatever its suffix."""
    if tiff.is_tiff(path):
        return tiff.read(path, labels)
    raw = path.read_bytes()
    kind = next((name for mark, name in _PLUGINS.items() if raw.startswith(mark)), None)
    if kind is None:
        raise ValueError("it is no PNG, JPEG, TIFF or BMP. It may be truncated, or of another type")
    # The decoder fills in what a JPEG lacks, if some code in this process has told Pillow to allow that.
    if kind == "Jpeg" and b"\xff\xd9" not in raw.rpartition(b"\xff\xda")[2]:
        raise ValueError("it is truncated. Copy or export it again")
    # `PIL.Image.open` would refuse a large slide.
    plugin = optional(f"PIL.{kind}ImagePlugin", "formats", f"Reading {path.name}")
    with getattr(plugin, f"{kind}ImageFile")(io.BytesIO(raw)) as picture:
        if picture.width * picture.height > _MOST_COMPRESSED * len(raw):
            raise ValueError(f"it is truncated or damaged: the file is too small for the shape {picture.size}")
        with room_for((*picture.size, len(picture.getbands())), 3):
            data = _decode(picture, raw, labels)
        if (count := getattr(picture, "n_frames", 1)) > 1:
            warn(f"{path} has {count} frames, of which only the first is read. Save them as TIFF.")
        orientation = _orientation(picture, path)
    return pixels.as_shown(data.swapaxes(0, 1), _pixel_size(raw), orientation)


def _whole_numbers(data: np.ndarray, suffix: str) -> np.ndarray:
    rounded = np.rint(data) if data.dtype.kind == "f" else data
    deep = suffix == ".png" and rounded.max() > 255
    if not (rounded.min() >= 0 and rounded.max() <= (65535 if deep else 255)):
        raise ValueError(
            f"{suffix} cannot hold values from {data.min()} to {data.max()}. Rescale them, or save as .tif or .nii.gz."
        )
    return np.ascontiguousarray(rounded, np.uint16 if deep else np.uint8)


def _png(data: np.ndarray, sizes: list[float]) -> bytes:
    raw = bytes(optional("imagecodecs", "formats", "Writing a PNG").png_encode(data))
    chunk = b"sCAL\x01" + "\0".join(f"{size:.9g}" for size in sizes).encode()
    whole = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return raw[:_HEADER_END] + whole + raw[_HEADER_END:]


def write(image: Image, path: Path) -> None:
    data, suffix = np.asarray(image.data), path.suffix.lower()
    if image.ndim != 2:
        raise ValueError(f"{suffix} holds 2D images only. Save as .nii.gz.")
    data = data.reshape(image.shape) if data.shape[2:] == (1,) else data
    if data.shape[2:] not in ((), (3,), (3,) if suffix in (".jpg", ".jpeg") else (4,)):
        raise ValueError(f"{suffix} cannot hold the channels of the shape {data.shape}. Save as .tif or .nii.gz.")
    data = _whole_numbers(data.swapaxes(0, 1), suffix)
    sizes = np.asarray(image.spacing).tolist() if suffix == ".png" else [1.0, 1.0]
    # Python writes the bytes, since it reports a full disk and the encoders do not.
    if suffix == ".png":
        path.write_bytes(_png(data, sizes))
    else:
        picture, buffer = optional("PIL.Image", "formats", f"Writing {path.name}").fromarray(data), io.BytesIO()
        picture.save(buffer, **(_BMP if suffix == ".bmp" else _JPEG))
        path.write_bytes(buffer.getbuffer())
    pixels.warn_of_lost_geometry(image, sizes, path)
