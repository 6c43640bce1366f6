"""An array with its place in the world."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg.backend.arrays import is_traced
from jaxreg.core.notices import warn
from jaxreg.core.struct import Struct, remark
from jaxreg.image import geometry, preview

_GEOMETRY = ("affine", "spacing", "origin", "direction", "GetSpacing", "pixdim", "voxel_size", "voxel_sizes", "coords")


class Timing(NamedTuple):
    """The time between the frames of a series and that of the first, in one of NIfTI's units, such as "sec"."""

    step: float
    unit: str
    start: float = 0.0


class Image(Struct, eq=False):
    """A 2D or 3D image: a pytree of its voxels and its affine.

    Attributes:
        data: the voxels, indexed (i, j) or (i, j, k). Further axes are channels or time. A NumPy array stays one,
            with its dtype.
        affine: the 3 by 3 or 4 by 4 matrix from voxel indices to RAS millimetres. Its size says how many axes are
            spatial. The default is the identity, with up to three spatial axes.
        placement: a volume of one slice becomes a 2D image. This keeps its 4 by 4 affine, for saving it in its place.
        oriented: whether the affine tells anatomical directions, so that pictures may name them. It is False for a
            bare array, a picture file and a header without orientation. `jit` and `vmap` do not carry it.

    Examples:
        >>> import numpy as np
        >>> Image(np.zeros((4, 5, 6), np.float32), np.diag([1, 1, 2.5, 1]))
        Image(4×5×6 float32, voxels 1×1×2.5 mm, axes RAS)
    """

    data: Any
    affine: Any = None
    placement: Any = None
    oriented: bool = remark(default=True)
    # What its file said, for the file that it is saved to: NIfTI's code of the space, and the time between frames.
    _space: int = remark(default=1)
    _timing: Timing | None = remark(default=None)

    def __post_init__(self) -> None:
        data = self.data if isinstance(self.data, jax.Array) else np.asarray(self.data)
        if isinstance(data, np.ndarray):
            if data.dtype.kind not in "biuf":
                raise TypeError(f"An image holds real numbers, not {data.dtype}. Take the magnitude or one part.")
            data = data.astype(data.dtype.newbyteorder("="), copy=False)
        if data.ndim < 2 or data.size == 0:
            raise ValueError(f"An image needs two or three non-empty spatial axes, but its shape is {data.shape}.")
        if self.affine is None:
            warn_of_own_geometry(self.data, "gets the identity affine")
            self._set(oriented=False)
        affine = np.eye(min(data.ndim, 3) + 1) if self.affine is None else self.affine
        if not is_traced(affine):
            affine = np.array(affine, np.float64)
        check_affine(affine, "The image's affine")
        if data.ndim == 2 and affine.shape == (4, 4):
            data = data[..., None]
        if affine.shape == (4, 4) and 1 in data.shape[:3] and not is_traced(affine):
            normal = 2 - data.shape[2::-1].index(1)
            placement = affine[:, [*(axis for axis in range(3) if axis != normal), normal, 3]]
            data, affine = data.squeeze(normal), _flatten(placement)
            self._set(placement=placement)
        self._set(data=data, affine=affine)

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return self.affine.shape[-1] - 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the spatial axes."""
        stacked = self.affine.ndim - 2
        return tuple(self.data.shape[stacked : stacked + self.ndim])

    @property
    def spacing(self) -> Any:
        """The size of a voxel along each spatial axis, in millimetres."""
        return (self.affine[..., :-1, :-1] ** 2).sum(-2) ** 0.5

    def __repr__(self) -> str:
        if not is_one_matrix(self.affine):
            return f"Image(data={self.data!r}, affine={self.affine!r})"
        sizes, voxel = "×".join(map(str, self.data.shape)), "×".join(f"{s:.3g}" for s in np.asarray(self.spacing))
        letters = {axis: preview.ENDS[world][flip] for world, (axis, flip) in enumerate(orientation(self.affine))}
        return (
            f"Image({sizes} {self.data.dtype}, voxels {voxel} mm, axes "
            f"{''.join(map(letters.__getitem__, sorted(letters)))})"
        )

    def _repr_html_(self) -> str | None:
        if not isinstance(self.data, np.ndarray | jax.Array) or is_traced(self) or not is_one_matrix(self.affine):
            return None
        read = preview.in_colour(self)
        pictures = [read(plane.points) for plane in preview.planes(self, 160)]
        return (
            f'<code>{self!r}</code><br><img alt="Slices through the image" '
            f'src="{preview.data_url(preview.png(pictures))}">'
        )


def warn_of_own_geometry(source: Any, fate: str) -> None:
    """Say so if what is used as a bare array knows its place, as do the images of MONAI, TorchIO and xarray."""
    if isinstance(source, jax.Array):
        return
    for name in _GEOMETRY:
        value = getattr(source, name, None)
        if value is not None and not (isinstance(value, Mapping) and not value):
            warn(
                f"This {type(source).__name__} has a geometry of its own, in `{name}`, which is ignored: it {fate}. "
                "Pass jaxreg.Image(array, affine), with the affine in RAS millimetres and any channels last."
            )
            return


def _flatten(placement: np.ndarray) -> np.ndarray:
    """Return the 2D affine of a slice: its plane is turned onto the nearest coordinate plane, which keeps distances."""
    normal = np.cross(placement[:3, 0], placement[:3, 1])
    dropped = int(np.argmax(np.abs(normal)))
    normal *= np.sign(normal[dropped]) / np.linalg.norm(normal)
    halfway = normal + np.eye(3)[dropped]
    turned = placement[:3] - np.outer(halfway, halfway @ placement[:3]) / halfway[dropped]
    return np.vstack([np.delete(turned, dropped, 0)[:, [0, 1, 3]], [0, 0, 1]])


def is_one_matrix(affine: Any) -> bool:
    """Whether a leaf can be described. JAX also fills a pytree with tracers, stacks and placeholders."""
    return isinstance(affine, np.ndarray | jax.Array) and not is_traced(affine) and affine.ndim == 2


def channels(image: Image) -> int:
    return math.prod(image.data.shape[image.ndim :])


def check_single(image: Image, name: str) -> None:
    if image.affine.ndim != 2:
        raise ValueError(f"{name} is a stack of images. Pass one, or map over the stack with jax.vmap.")


def check_affine(affine: Any, name: str) -> None:
    """Refuse a matrix, or a stack of them, that is not an invertible affine. Traced values are not read."""
    if affine.shape[-2:] not in ((3, 3), (4, 4)):
        raise ValueError(f"{name} must be 3×3 (2D) or 4×4 (3D), but its shape is {affine.shape}.")
    if is_traced(affine):
        return
    affine = np.asarray(affine, np.float64)
    if not np.isfinite(affine).all():
        raise ValueError(f"{name} holds NaN or infinite values. Repair the header.")
    if not np.allclose(affine[..., -1, :], np.eye(affine.shape[-1])[-1], atol=1e-5):
        raise ValueError(f"{name} must end in the row (0, ..., 0, 1). Is it transposed?")
    linear = affine[..., :-1, :-1]
    if np.any(np.abs(np.linalg.det(linear)) <= 1e-6 * np.linalg.norm(linear, axis=-2).prod(-1)):
        raise ValueError(f"{name} is singular: an axis has no length, or two are parallel. Repair the header.")


def orientation(affine: Any) -> tuple[tuple[int, bool], ...]:
    """For each world axis, return the array axis closest to it and whether that one runs backwards."""
    signs = geometry.towards_ras(np.asarray(affine, np.float64))
    return tuple((int(abs(row).argmax()), bool(row.sum() < 0)) for row in np.asarray(signs))
