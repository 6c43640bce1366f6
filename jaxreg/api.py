"""The verbs of the public interface. They accept any kind of image, check it, and call the pure core."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxreg.backend.arrays import is_traced
from jaxreg.backend.limits import needing
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image
from jaxreg.io.images.series import as_grid
from jaxreg.job import Job, as_transform
from jaxreg.planning.plan import Plan
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import outranking_recipe
from jaxreg.registration.doubts import warn_of
from jaxreg.registration.history import Iteration
from jaxreg.registration.result import Result
from jaxreg.transforms import warping


@outranking_recipe
def plan(
    fixed: Any,
    moving: Any,
    model: ModelSpec = "bspline",
    *,
    metric: Any = None,
    optimizer: Any = None,
    preset: str = "default",
    stiffness: Any = 1.0,
    landmarks: Any = None,
    detect_padding: bool = True,
    mirror: bool = False,
    along: str | None = None,
    keep_rigid: Any = None,
) -> Plan:
    """Fill in the defaults and fix every static shape, on the host.

    It reads the images' shapes and affines, never their voxels. Weights such as `stiffness` may be traced.

    Args:
        fixed: an `Image`, or anything that `register` takes for one.
        moving: likewise.
        model: as for `register`.
        metric: as for `register`.
        optimizer: as for `register`.
        preset: as for `register`.
        stiffness: as for `register`.
        landmarks: as for `register`.
        detect_padding: as for `register`.
        mirror: as for `register`.
        along: as for `register`.
        keep_rigid: as for `register`.

    Returns:
        A `Plan` for `solve`. It serves every pair with the same axis order that fits its padded shapes.

    Raises:
        ValueError: the images cannot be compared, or the parts of a stage cannot work together.

    Examples:
        >>> [stage.name for stage in jaxreg.plan(fixed, moving).stages[1:]]
        ['affine', 'bspline']
    """
    return Job.of(fixed, moving).plan(
        model, metric, optimizer, preset, stiffness, landmarks, detect_padding, mirror, along, keep_rigid
    )


def solve(
    plan: Plan,
    fixed: Any,
    moving: Any,
    key: Array | None = None,
    *,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    initial: Any = None,
    also: Sequence[tuple[Any, Any]] | None = None,
    labels: tuple[Any, Any] | None = None,
) -> Result:
    """Run a plan: a pure function that works under `jit`, `vmap` and `grad`.

    A numerical failure is the result's status.

    Gradients are implicit: they hold where the last level of each stage has converged. Where the result's
    `stationarity` says that one has not, a gradient comes with a warning, or is NaN under `jit`.

    Args:
        plan: from `jaxreg.plan`.
        fixed: an `Image`, or anything that `register` takes for one.
        moving: likewise.
        key: as for `register`.
        fixed_mask: as for `register`.
        moving_mask: as for `register`.
        initial: as for `register`.
        also: as for `register`.
        labels: as for `register`.

    Returns:
        A `Result`. Nothing is raised or warned of, so read its `status` and its `doubts`.

    Examples:
        >>> jaxreg.solve(jaxreg.plan(fixed, moving, "rigid"), fixed, moving).ok
        True
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"solve takes the Plan from jaxreg.plan first, not {type(plan).__name__}.")
    job = Job.of(fixed, moving, fixed_mask, moving_mask, initial, also, labels)
    if job.fixed.ndim != len(plan.fixed.shape):
        raise ValueError(f"The plan is for {len(plan.fixed.shape)}D images, but these are {job.fixed.ndim}D.")
    return job.solve(plan, key)


@outranking_recipe
def register(
    fixed: Any,
    moving: Any,
    model: ModelSpec = "bspline",
    *,
    metric: Any = None,
    optimizer: Any = None,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    initial: Any = None,
    key: Array | None = None,
    preset: str = "default",
    stiffness: Any = 1.0,
    landmarks: Any = None,
    also: Sequence[tuple[Any, Any]] | None = None,
    labels: tuple[Any, Any] | None = None,
    detect_padding: bool = True,
    mirror: bool = False,
    along: str | None = None,
    keep_rigid: Any = None,
    progress: bool = False,
    callback: Callable[[Iteration], Any] | None = None,
) -> Result:
    """Find the transform that carries points of `fixed` to the matching points of `moving`.

    Args:
        fixed: an `Image`, a path, an array, or a nibabel, SimpleITK or ANTsPy image. A picture's opacity is a mask.
        moving: likewise. A grey picture can be registered to a colour one.
        model: "translation", "rigid", "similarity", "affine", "bspline", "elastic" or "symmetric", which brings the
            stages before it; a list of `Stage`s, which start from the headers unless the first is a `Search`; or a
            recipe from `jaxreg.io.load_recipe`.
        metric: of the last stage, as an object or a name.
        optimizer: of the last stage, as an object, a name or any optax transformation.
        fixed_mask: where it is above zero, the fixed image counts. It may lie on any grid.
        moving_mask: the same for the moving image.
        initial: a transform, or its file, to start from in place of the search. The result includes it.
        key: a JAX random key for the sampling. The default is fixed.
        preset: "fast", "default" or "accurate".
        stiffness: multiplies the default regulariser, besides what is measured from the images. Larger is smoother.
        landmarks: `Landmarks`, or (fixed points, moving points), as a further term of every stage's cost.
        also: more (fixed, moving) pairs of the same two subjects, such as other contrasts. Each image may lie on any
            grid in its subject's space. The cost is the mean of the metric over all pairs.
        labels: (fixed labels, moving labels), whose overlap is a further term of every stage's cost. Zero is the
            background, as is a label that only one map has.
        detect_padding: count as missing CT padding, a frame, zero-filled parts of a field of view, and a wide region
            where only one image has tissue; and remove a sensor's fixed pattern. The result's `left_out` reports them.
        mirror: let the result be a reflection, as for a section that lies face down. Without this, a clearly better
            reflection is the doubt `MIRRORED`.
        along: the moving image's array axes that a deformation may use, as BIDS names phase encoding: "i", "j" or
            "k", or two for a plane, such as "ij". The affine before it stays free. A linear model keeps all its motion
            in that line or plane.
        keep_rigid: labels in fixed space, such as of bones, that each move as a rigid body. Of a mask, each connected
            part does. It is for the "bspline" and "elastic" models.
        progress: show a progress bar.
        callback: is called after each step of an optimiser, with an object that has the stage's `model`, the level's
            `shrink`, the step's `number`, the `cost` and the whole `transform`. It needs a plain call.

    Returns:
        A `Result`, whose `transform` warps `moving` onto `fixed`.

    Raises:
        ValueError: for a mistake that can be seen before running.
        RegistrationError: for a numerical failure.
        MemoryError: at once, if the job cannot fit.

    Warns:
        DoubtWarning: the result has `doubts`.

    Examples:
        >>> jaxreg.register(fixed, moving, "rigid").transform([30, 20]).round().tolist()
        [33.0, 20.0]
    """
    job = Job.of(fixed, moving, fixed_mask, moving_mask, initial, also, labels)
    planned = job.plan(
        model, metric, optimizer, preset, stiffness, landmarks, detect_padding, mirror, along, keep_rigid
    )
    result = job.register(planned, key, progress, callback)
    if not is_traced(result.doubt_code):
        warn_of({"the registration": result.doubts})
    return result


def _needing_memory(like: Image, source: Image | None, itemsize: int = 4) -> contextlib.AbstractContextManager[None]:
    """Refuse a result on the grid of `like`, with the frames of a source, that cannot fit."""
    frames = () if source is None else source.data.shape[source.ndim :]
    size = 0 if is_traced(like, source) else itemsize * math.prod(like.shape + frames)
    remedy = "Take a coarser grid" + ", or use `jaxreg warp`, which holds a frame at a time" * bool(frames)
    return needing(size, f"A result of shape {like.shape + frames}", f"{remedy}.")


def warp(
    image: Any,
    transform: Any,
    like: Any = None,
    *,
    interpolation: str = "linear",
    fill: float = 0.0,
    antialias: bool = True,
    header_only: bool = False,
    modulate: bool = False,
) -> Image:
    """Pull an image from moving space onto the grid of `like`, resampling once.

    Axes after the spatial ones, such as time or colour, are carried along. The result is floating-point.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        transform: from fixed to moving space: a `Transform`, a `Result`, a matrix or the path of a transform file.
        like: the image whose grid the result has, usually the fixed one.
        interpolation: "nearest", "linear" or "cubic".
        fill: the value outside the image.
        antialias: where the new grid is over 1.5 times as coarse as the image, first average the image over the new
            voxels, so that none of it is skipped. It has no effect with "nearest".
        header_only: keep the voxels and their type, and change only the affine. The transform must be linear, and
            `like` is not needed.
        modulate: multiply by |det J|, so that each region keeps its total signal. It suits a distortion that has piled
            signal up, and maps of density.

    Returns:
        An `Image` on the grid of `like`.

    Examples:
        >>> warped = jaxreg.warp(moving, jaxreg.transforms.Affine.translation([3, 0]), like=fixed)
        >>> np.allclose(warped.data[:-3], fixed.data[:-3], atol=1e-5)
        True
    """
    if like is None and not header_only:
        raise TypeError("warp needs `like`, the image whose grid the result has, unless header_only=True.")
    image, like = as_image(image, "image"), None if like is None else as_grid(like, "like")
    transform = as_transform(transform, "transform", like, image)
    if header_only:
        if modulate:
            raise ValueError("modulate changes the voxels, so it cannot go with header_only.")
        return warping.with_header_moved(image, transform, like)
    with _needing_memory(like, image):
        return warping.warp(image, transform, like, interpolation, fill, antialias=antialias, modulate=modulate)


def warp_labels(labels: Any, transform: Any, like: Any, *, fill: int | None = None, smooth: bool = False) -> Image:
    """Pull a label map onto the grid of `like`. It keeps its dtype, and gains no new value.

    Args:
        labels: a label map in moving space.
        transform: from fixed to moving space: a `Transform`, a `Result`, a matrix or the path of a transform file.
        like: the image whose grid the result has.
        fill: the value outside the map. The default is 0 if the map has that value, and otherwise its nearest edge.
        smooth: in place of the nearest voxel's label, take the one whose mask is greatest when interpolated linearly.
            Outlines then do not show the voxels' steps, but a structure one voxel wide gets thinner.

    Returns:
        An `Image` of labels on the grid of `like`.

    Examples:
        >>> labels = np.array([[0, 0], [7, 7], [2, 2]], np.uint8)
        >>> jaxreg.warp_labels(labels, jaxreg.transforms.Affine.translation([0.8, 0]), like=labels).data.tolist()
        [[7, 7], [2, 2], [0, 0]]
    """
    labels, like = as_image(labels, "labels", labels=True), as_grid(like, "like")
    with _needing_memory(like, labels, labels.data.dtype.itemsize):
        return warping.warp_labels(labels, as_transform(transform, "transform", like, labels), like, fill, smooth)


def jacobian_determinant(transform: Any, like: Any) -> Image:
    """Return det J, moving volume over fixed volume, at each voxel of `like`, from analytic derivatives.

    At the points of a dense field these are centred differences, as in ANTs and ITK.

    Args:
        transform: from fixed to moving space: a `Transform`, a `Result`, a matrix or the path of a transform file.
        like: the fixed image.

    Returns:
        An `Image` on the grid of `like`. All its values are negative for a reflection. A change of sign marks a fold.

    Examples:
        >>> jaxreg.jacobian_determinant(np.diag([2.0, 1.5, 1]), fixed).data[0, 0].item()
        3.0
    """
    transform, like = as_transform(transform, "transform"), as_grid(like, "like")
    with _needing_memory(like, None):
        return warping.jacobian_determinant(transform, like)
