"""The folder of a template. It lists its files, so that a rebuild can tell them from a user's own."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.images.formats import save_image
from jaxreg.io.results import read_json, write_json

IMAGE, LABELS, LIST = "template.nii.gz", "template_labels.nii.gz", "template.json"
_TRANSFORMS = "transforms"
_FORMAT, _VERSION = "jaxreg-template", 2


def transform_of(name: str) -> str:
    return f"{_TRANSFORMS}/{name}.npz"


def labels_of(name: str) -> str:
    return f"template_labels/{name}.nii.gz"


def _stated(folder: Path) -> dict[str, Any]:
    return read_json(folder / LIST, _FORMAT, _VERSION) or {}


def _listed(folder: Path) -> list[str]:
    """Return the files of the template that a folder holds. Version 1 names only its images."""
    stated = _stated(folder)
    names = stated.get("files", map(transform_of, stated.get("images", ())))
    return [name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts]


def files_of(folder: Path, names: Collection[str]) -> list[str]:
    """Return the files that a template of these images would replace or remove."""
    return [IMAGE, LABELS, *map(labels_of, names), *_listed(folder)]


def stale_files(folder: Path, names: Collection[str]) -> tuple[str, ...]:
    """Return the files of the template that a folder holds. Warn of other transforms, which new `names` leave there."""
    listed, present = _listed(folder), sorted((folder / _TRANSFORMS).glob("*.npz"))
    others = [x.name for x in present if x.stem not in names and transform_of(x.stem) not in listed]
    if (folder / IMAGE).exists() and others:
        warn(f"{folder / _TRANSFORMS} also holds {', '.join(others)}, which are not of this template. Remove them.")
    return (*listed, "summary.csv")


def finished(folder: Path, fingerprint: str) -> list[dict[str, Any]]:
    """Return the summary's rows, if the folder holds that template whole, and no image failed by an accident."""
    stated = _stated(folder)
    holds = stated.get("fingerprint") == fingerprint and all((folder / name).is_file() for name in _listed(folder))
    return stated["rows"] if holds and all(row["status"] != "error" for row in stated["rows"]) else []


def write(
    folder: Path, image: Image, labels: Image | None, sources: Mapping[str, Path], fingerprint: str, rows: Any
) -> None:
    """Add a template to a scratch folder that has all its other files."""
    save_image(image, folder / IMAGE)
    if labels is not None:
        save_image(labels, folder / LABELS)
    files = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    stated = {"images": {name: str(path) for name, path in sources.items()}, "files": files, "fingerprint": fingerprint}
    write_json(folder / LIST, {"format": _FORMAT, "version": _VERSION, **stated, "rows": rows})
