"""The folder of a segmentation from atlases."""

from collections.abc import Sequence
from pathlib import Path

from jaxreg.backend.fingerprint import BUILD
from jaxreg.image.image import Image
from jaxreg.io.images.formats import save_image
from jaxreg.io.results import LABELS, write_json
from jaxreg.registration.result import Result

AGREEMENT, LIST = "agreement.nii.gz", "segmentation.json"
FILES = (LABELS, AGREEMENT, LIST)


def write(
    folder: Path, source: Path, labels: Image, agreement: Image, atlases: Sequence[tuple[Path, Path, Result]]
) -> None:
    """`atlases` has each one's image, its labels and its registration to the `source`."""
    save_image(labels, folder / LABELS)
    save_image(agreement, folder / AGREEMENT)
    listed = [
        {
            "image": image.absolute(),
            "labels": own.absolute(),
            "status": str(result.status),
            "doubts": {str(doubt): doubt.message for doubt in result.doubts},
        }
        for image, own, result in atlases
    ]
    stated = {"build": BUILD, "image": source.absolute(), "atlases": listed}
    write_json(folder / LIST, {"format": "jaxreg-segmentation", "version": 1} | stated)
