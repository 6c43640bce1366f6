"""What all picture formats share: where their pixels lie, and what a palette or an opacity means."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxreg.core.notices import warn
from jaxreg.image.image import Image

_FLAT, _SIMILAR = 0.1, 0.6
"""A photograph in a palette changes colour between over a tenth of its neighbours, and by under this share of the usual
distance between two of its colours. A label map has wide regions, or colours that are unrelated."""
_GRAINY = 0.13
"""If it is dithered or noisy, over this share of its changes have another on each side. Edges and lines have few."""
_RUN, _COHERENT = 8, 1.5
"""The means of runs of so many pixels still vary over so many times as much as they would in random labels."""
_SAMPLES = 1 << 20


def picture_affine(sizes: Sequence[float]) -> np.ndarray:
    """Return the affine of pixels of some size. As in ITK, x runs to the left and y to the back."""
    return np.diag([*np.multiply(sizes, [-1.0, -1.0, 1.0][: len(sizes)]), 1])


def has_no_size(image: Image) -> bool:
    """Whether it lies as a picture does that states no pixel size."""
    affine = image.affine
    return not image.oriented and isinstance(affine, np.ndarray) and np.array_equal(affine, picture_affine([1, 1]))


def as_shown(data: np.ndarray, sizes: Sequence[float], orientation: object) -> Image:
    """Return pixels that are indexed (x, y, ...) as a viewer shows them, given the tag of TIFF and Exif."""
    if orientation in (5, 6, 7, 8):
        data, sizes = data.swapaxes(0, 1), [sizes[1], sizes[0], *sizes[2:]]
    data = data[:: -1 if orientation in (2, 3, 6, 7) else 1, :: -1 if orientation in (3, 4, 7, 8) else 1]
    return Image(data, picture_affine(sizes), oriented=False)


def _is_shaded(rows: np.ndarray, colours: np.ndarray) -> bool:
    first, second = rows[:-1].ravel(), rows[1:].ravel()
    if not (changes := first != second).any():
        return False
    busy = changes | (first != np.bincount(first).argmax())  # A background says nothing.
    sides = colours[first[changes]].astype(float), colours[second[changes]].astype(float)
    near, far = (
        np.linalg.norm(sides[0] - other, axis=1) for other in (sides[1], np.random.default_rng(0).permutation(sides[1]))
    )
    return bool(changes.sum() > _FLAT * busy.sum() and near.mean() * np.count_nonzero(far) < _SIMILAR * far.sum())


def _is_grainy(rows: np.ndarray, colours: np.ndarray) -> bool:
    changes = rows[:-1] != rows[1:]
    count, grain = changes.sum(), (changes[:-2] & changes[1:-1] & changes[2:]).sum()
    if len(rows) < _RUN or grain <= _GRAINY * count + np.sqrt(count):  # The root allows for chance.
        return False
    runs = colours[rows[: len(rows) // _RUN * _RUN]].reshape(-1, _RUN, rows.shape[1], 3)
    return bool(_RUN * runs.mean(1).var((0, 1)).sum() > _COHERENT * runs.var((0, 1, 2)).sum())


def from_palette(indices: np.ndarray, colours: np.ndarray, labels: bool) -> np.ndarray:
    """Return a palette's indices, unless they make a photograph and are not known to be `labels`."""
    colours = np.pad(colours, [(0, max(0, int(indices.max()) + 1 - len(colours))), (0, 0)])
    rows = indices.reshape(len(indices), -1)[:, :: indices.size // _SAMPLES + 1]
    if labels or not (_is_shaded(rows, colours[:, :3]) or _is_grainy(rows, colours[:, :3])):
        return indices
    colours = colours[:, :3] if (colours[:, 3:] == 255).all() else colours
    return colours[:, 0][indices] if colours.shape[1] == 3 and (colours == colours[:, :1]).all() else colours[indices]


def from_opacity(grey: np.ndarray, opacity: np.ndarray, labels: bool) -> np.ndarray:
    """Return a grey picture with NaN where it is clear, or with zeros if it has those there or holds `labels`."""
    if opacity.all():
        return grey
    if not np.any(grey, where=opacity > 0):  # Black paint on a clear layer.
        return opacity
    if labels or not np.any(grey, where=opacity == 0):
        return grey * (opacity > 0)
    return np.where(opacity > 0, grey, np.float32(np.nan))


def painted(mask: Image) -> Image:
    """Return a colour picture as a mask: it counts where it is neither black nor clear."""
    if mask.ndim != 2 or mask.data.shape[2:] not in ((3,), (4,)) or not isinstance(mask.data, np.ndarray):
        return mask
    grey = mask.data[..., :3].max(-1)
    return mask.replace(data=grey if mask.data.shape[2] == 3 else from_opacity(grey, mask.data[..., 3], True))


def warn_of_lost_geometry(image: Image, sizes: Sequence[float], path: Path) -> None:
    """Say so if a picture with pixels of these sizes lies elsewhere. A bare array has no geometry to lose."""
    affine, kept = np.asarray(image.affine if image.placement is None else image.placement), picture_affine(sizes)
    same = kept.shape == affine.shape and np.allclose(kept, affine, rtol=1e-3, atol=1e-3 * float(image.spacing.min()))
    if not same and not np.array_equal(affine, np.eye(len(affine))):
        warn(
            f"{path.name} cannot hold this image's voxel size, orientation and position, so it will be read back "
            "elsewhere in space. Save as .nii.gz or .nrrd to keep them."
        )
