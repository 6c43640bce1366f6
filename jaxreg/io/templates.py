"""The folder of a template. It lists its transforms, so that a rebuild can tell them from a user's own files."""

import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.images.formats import save_image
from jaxreg.io.transforms.formats import save_transform
from jaxreg.io.writing import write_text
from jaxreg.transforms import Transform

IMAGE, LIST, TRANSFORMS = "template.nii.gz", "template.json", "transforms"
_FORMAT, _VERSION = "jaxreg-template", 1


def _listed(folder: Path) -> Collection[str]:
    try:
        stated = json.loads((folder / LIST).read_text(encoding="utf-8"))
        return list(stated["images"]) if stated["format"] == _FORMAT else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def stale_files(folder: Path, names: Collection[str]) -> tuple[str, ...]:
    """Return the transforms of the template that a folder holds. Warn of others, which new `names` do not replace."""
    listed, files = set(_listed(folder)), sorted((folder / TRANSFORMS).glob("*.npz"))
    if (folder / IMAGE).exists() and (others := [x.name for x in files if x.stem not in {*listed, *names}]):
        warn(f"{folder / TRANSFORMS} also holds {', '.join(others)}, which are not of this template. Remove them.")
    return tuple(f"{TRANSFORMS}/{file.name}" for file in files if file.stem in listed)


def write(folder: Path, image: Image, sources: Mapping[str, Path], transforms: Sequence[Transform]) -> None:
    """Write a template, and its transform to each source under that source's name."""
    save_image(image, folder / IMAGE)
    for name, transform in zip(sources, transforms, strict=True):
        save_transform(transform, folder / TRANSFORMS / f"{name}.npz")
    images = {name: str(path.absolute()) for name, path in sources.items()}
    write_text(folder / LIST, json.dumps({"format": _FORMAT, "version": _VERSION, "images": images}, indent=1) + "\n")
