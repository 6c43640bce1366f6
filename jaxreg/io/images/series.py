"""Images that are read and written a frame at a time. A frame is one time point, or one channel."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxreg.backend.limits import needing
from jaxreg.image.image import Image
from jaxreg.io.files import PathLike, existing, reading, suffix_of
from jaxreg.io.images import nifti
from jaxreg.io.images.formats import as_image, check_image_suffix, save_image, storable
from jaxreg.io.writing import atomic


class Series(NamedTuple):
    """An image whose voxels are read when they are needed.

    Attributes:
        whole: has its grid, shape and type, but perhaps not its values.
        read: from the indices along the axes after the spatial ones to that frame's voxels.
    """

    whole: Image
    read: Callable[[tuple[int, ...]], Any]

    @classmethod
    def of(cls, source: Any, name: str, *, labels: bool = False) -> "Series":
        """Accept what `as_image` does. Of the formats that nibabel reads, only the header is read now."""
        if isinstance(source, str | os.PathLike):
            path = existing(source)
            if path.is_file() and suffix_of(path, nifti.WRITABLE):
                with reading(path, "an image"):
                    if opened := nifti.open_frames(path):
                        return cls(*opened)
        image = as_image(source, name, labels=labels)
        return cls(image, lambda index: image.data[..., *index])

    @property
    def extra(self) -> tuple[int, ...]:
        """The sizes of the axes after the spatial ones."""
        return self.whole.data.shape[self.whole.ndim :]

    def frame(self, number: int) -> Image:
        """Return one frame. They are counted with the first axis fastest, as NIfTI stores them."""
        return self.whole.replace(data=self.read(tuple(map(int, np.unravel_index(number, self.extra, "F")))))

    def frames(self) -> Iterator[Image]:
        return map(self.frame, range(math.prod(self.extra)))


def as_series(source: Any, *, sections: bool = False) -> Series:
    """Accept an image with one axis after the spatial ones, or a volume whose last axis stands for that.

    A volume must say so by `sections`, unless nothing places it in the world, as for a bare array.
    """
    series = Series.of(source, "series")
    whole = series.whole
    if not series.extra and whole.ndim == 3 and (sections or not whole.oriented):
        volume = whole.replace(data=series.read(()))
        flat = Image(volume.data[:, :, :1], volume.affine, oriented=volume.oriented)
        series = Series.of(flat.replace(data=volume.data), "series")
    if len(series.extra) > 1:
        raise ValueError(
            f"series has the shape {whole.data.shape}, but needs one axis after its spatial ones. Take one channel."
        )
    if series.extra < (2,):
        hint = " If its last axis counts sections, pass sections=True, or --sections." * (
            whole.ndim == 3 and not series.extra
        )
        raise ValueError(
            f"series has one frame: its shape is {whole.data.shape}. It needs two or more, along an axis after the "
            f"spatial ones, as in a 4D image of volumes.{hint}"
        )
    return series


def as_grid(source: Any, name: str) -> Image:
    """Like `as_image`, for an image whose voxels are not needed."""
    return Series.of(source, name).whole


def save_frames(frames: Iterable[Image], extra: tuple[int, ...], path: PathLike) -> None:
    """Write an image whose further axes have these sizes. A .nii or .nii.gz takes the memory of a frame or two."""
    check_image_suffix(path)
    frames = map(storable, frames)
    first = next(frames)
    whole = first.replace(data=np.broadcast_to(np.zeros((), first.data.dtype), first.shape + extra))
    # No name may keep a frame alive while the next is made.
    arrays = map(lambda frame: np.asarray(frame.data), itertools.chain(iter([first]), frames))  # noqa: C417
    del first
    if str(path).lower().endswith((".nii", ".nii.gz")):
        with atomic(path) as scratch:
            nifti.write_frames(whole, arrays, scratch)
        return
    remedy = "Save as .nii or .nii.gz, which are written a frame at a time."
    with needing(2 * whole.data.nbytes, f"Writing {path} with the shape {whole.data.shape}", remedy):
        data = np.empty((*whole.shape, math.prod(extra)), whole.data.dtype, order="F")
        for number, array in enumerate(arrays):
            data[..., number] = array
        save_image(whole.replace(data=data.reshape(whole.data.shape, order="F")), path)
