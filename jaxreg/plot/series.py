"""The picture of a series' motion."""

from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel.affines import apply_affine

from jaxreg.image.image import Image
from jaxreg.image.sampling import at_points
from jaxreg.io.images.series import Series, as_series
from jaxreg.plot.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LATTICE, _PIXELS = 24, 256


def _read(frame: Image, points: Any) -> np.ndarray:
    return np.asarray(at_points(frame, np.float32(points), np.float32(np.nan), 1))


def _moves(like: Image, transforms: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a lattice of voxel indices, each frame's moves of them, and a weight that favours the image's detail."""
    axes = [np.linspace(0, n - 1, min(n, _LATTICE) + 2)[1:-1] for n in like.shape]
    index = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, like.ndim)
    points = np.float32(apply_affine(like.affine, index))
    near = np.nan_to_num(
        [_read(like, points + step) for step in 2 * np.r_[like.affine[:-1, :-1].T, -like.affine[:-1, :-1].T]]
    )
    return index, np.array([np.asarray(transform(points)) - points for transform in transforms]), near.std(0) + 1e-20


def _cut(like: Image, index: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Return points along the line of the grid on which motion shows best, and its axis."""
    shown = moves.std(0) @ np.abs(np.linalg.inv(like.affine[:-1, :-1])).T * weights[:, None]
    place, axis = np.unravel_index(shown.argmax(), shown.shape)
    line = np.tile(index[place], (_PIXELS, 1))
    line[:, axis] = np.linspace(0, like.shape[axis] - 1, _PIXELS)
    return apply_affine(like.affine, line).astype(np.float32), int(axis)


def _draw_curves(axes: Any, motion: Any, moves: np.ndarray, weights: np.ndarray) -> None:
    ndim, parameters = moves.shape[-1], motion.parameters
    if all(hasattr(transform, "matrix") for transform in motion.transforms):
        names = list("RAS" if ndim == 3 else "xy")
        axes[0].plot(parameters[:, :ndim], label=names, linewidth=1)
        axes[1].plot(np.degrees(parameters[:, 3:] if ndim == 3 else parameters[:, 5]), linewidth=1)
        axes[0].legend(fontsize=8, ncols=3)
        labels = "shift, mm", "rotation, degrees"
    else:
        distances = np.linalg.norm(moves, axis=2)
        axes[0].plot(
            np.c_[distances @ weights / weights.sum(), distances.max(1)], label=["mean", "largest"], linewidth=1
        )
        axes[1].plot(motion.framewise_displacement, linewidth=1)
        axes[0].legend(fontsize=8, ncols=2)
        labels = "motion, mm", "since the frame before, mm"
    for axis, label in zip(axes, labels, strict=True):
        axis.set_title(label, fontsize=10)
        for number, result in enumerate(motion.results):
            if result.doubts or not result.ok:
                axis.axvspan(number - 0.5, number + 0.5, color="firebrick", alpha=0.2, linewidth=0)


def draw_motion(series: Series, like: Image, motion: Any) -> "Figure":
    """Draw a `Motion`, or what it is before any frame is resampled. It reads one frame at a time."""
    index, moves, weights = _moves(like, transforms := motion.transforms)
    line, along = _cut(like, index, moves, weights)
    cuts = np.array([_read(x, [line, t(line)]) for x, t in zip(series.frames(), transforms, strict=True)])
    low, high = np.nanpercentile(cuts, [1, 96]) if np.isfinite(cuts).any() else (0, 1)
    figure = new_figure(10, 5.6)
    curves, pictures = figure.subplots(2, 2, sharex=True, height_ratios=[1, 1.8])
    _draw_curves(curves, motion, moves, weights)
    extent = (-0.5, len(cuts) - 0.5, 0, float(np.linalg.norm(line[-1] - line[0])))
    style = {"cmap": "gray", "vmin": low, "vmax": high, "aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    for axis, cut, name in zip(pictures, cuts.transpose(1, 2, 0), ("before", "after"), strict=True):
        axis.imshow(cut, extent=extent, **style)
        axis.set(xlabel="frame", facecolor="black")
        axis.set_title(f"one line through time, {name}", fontsize=10)
        axis.locator_params(axis="x", integer=True)
    pictures[0].set_ylabel(f"mm along the axis {'ijk'[along]}")
    if any(result.doubts or not result.ok for result in motion.results):
        figure.supxlabel("Frames in red failed or are in doubt.", fontsize=9, color="firebrick")
    return figure


def motion(series: Any, motion: Any) -> "Figure":
    """Show a series' motion over time, and the line on which it shows best, through time before and after.

    Args:
        series: as it was given to `correct_motion`.
        motion: what that returned.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> movie = np.stack([fixed.data, moving.data], -1)
        >>> jaxreg.plot.motion(movie, jaxreg.cohort.correct_motion(movie)).savefig("picture.png")
    """
    frames, corrected = as_series(series, sections=True), motion.corrected
    if frames.extra != (len(motion.results),):
        raise ValueError(f"series has {frames.extra[0]} frames, but the motion is that of {len(motion.results)}.")
    return draw_motion(frames, corrected.replace(data=corrected.data[..., len(motion.results) // 2]), motion)
