"""The verbs of the public interface. They accept any kind of image, check it, and call the pure core."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxreg.backend.arrays import is_traced
from jaxreg.backend.progress import progress_bar
from jaxreg.core.names import choose
from jaxreg.image.image import Image
from jaxreg.image.volume import Volume
from jaxreg.io.images.formats import as_beside, as_image, as_mask
from jaxreg.io.transforms.formats import load_transform
from jaxreg.metrics import Landmarks
from jaxreg.planning.defaults import PRESETS
from jaxreg.planning.plan import Plan
from jaxreg.planning.request import ModelSpec, Request, plan_request
from jaxreg.planning.settings import settings_of
from jaxreg.registration import checks
from jaxreg.registration.arrangement import arrange_sides
from jaxreg.registration.doubts import warn_of
from jaxreg.registration.result import LevelHistory, RegistrationError, Result
from jaxreg.registration.run import Observer
from jaxreg.registration.sides import Subject, contrast_on, labels_on
from jaxreg.registration.solve import key_words, solve_volumes
from jaxreg.transforms import Affine, Transform, warping
from jaxreg.transforms.base import integrated


def as_transform(
    source: Any, name: str, like: Image | None = None, moving: Image | None = None, format: str | None = None
) -> Transform:
    """Accept a `Transform`, a `Result`, the path of a transform file, or a homogeneous matrix."""
    if isinstance(source, Transform | Result):
        return source if isinstance(source, Transform) else source.transform
    if isinstance(source, str | os.PathLike):
        return load_transform(source, like=like, moving=moving, format=format)
    if hasattr(source, "shape"):
        return Affine(source)
    raise TypeError(f"{name} must be a Transform, a Result, a path or a matrix, not {type(source).__name__}.")


def _called(source: Any, name: str) -> str:
    return f"{name} ({source})" if isinstance(source, str | os.PathLike) else name


def _sides(fixed: Image, moving: Image, also: Any, labels: Any) -> tuple[Subject[Image], ...]:
    """Read the other contrasts and the labels, and put each on the grid of its subject's image."""
    images, roles, others = (fixed, moving), ("fixed", "moving"), []
    if not isinstance(also, list | tuple | None):
        raise TypeError(f"also must be a list of pairs, such as [(fixed_t2, moving_t2)], not {type(also).__name__}.")
    for index, given in enumerate(also or ()):
        sources = checks.as_pair(given, f"also is a list of pairs, so also[{index}]", "fixed image, moving image")
        names = [_called(x, f"also[{index}][{n}]") for n, x in enumerate(sources)]
        pair = list(map(as_beside, sources, images, names))
        checks.check_shapes(pair[0], pair[1], (names[0], names[1]), multichannel=False)
        if pair[0].ndim != fixed.ndim:
            raise ValueError(f"also[{index}] is {pair[0].ndim}D, but the images are {fixed.ndim}D.")
        others.append(list(map(contrast_on, pair, images)))
    maps: list[Any] = [None, None]
    if labels is not None:
        sources = checks.as_pair(labels, "labels", "fixed labels, moving labels")
        names = [_called(x, f"The {role} label map") for role, x in zip(roles, sources, strict=True)]
        maps = list(map(as_beside, sources, images, names))
        for own, image, name in zip(maps, images, names, strict=True):
            checks.check_labels(own, image, name)
        maps = labels_on(maps, images)
    return tuple(Subject(images[n], tuple(pair[n] for pair in others), maps[n]) for n in (0, 1))


class Job(NamedTuple):
    """One pair, with all that goes with it."""

    fixed: Image
    moving: Image
    fixed_mask: Image | None
    moving_mask: Image | None
    initial: Transform | None
    names: tuple[str, ...]
    sides: tuple[Subject[Image], ...]

    @classmethod
    def of(
        cls,
        fixed: Any,
        moving: Any,
        fixed_mask: Any = None,
        moving_mask: Any = None,
        initial: Any = None,
        also: Any = None,
        labels: Any = None,
        initial_format: str | None = None,
    ) -> "Job":
        sources = {"fixed": fixed, "moving": moving, "fixed_mask": fixed_mask, "moving_mask": moving_mask}
        names = tuple(_called(source, name) for name, source in sources.items())
        fixed, moving = as_image(fixed, "fixed"), as_image(moving, "moving")
        checks.check_shapes(fixed, moving, (names[0], names[1]))
        masks = as_mask(fixed_mask, fixed, "fixed_mask"), as_mask(moving_mask, moving, "moving_mask")
        if initial is not None:
            initial = integrated(as_transform(initial, "initial", fixed, moving, initial_format))
        checks.check_extras(fixed, *masks, initial)
        return cls(fixed, moving, *masks, initial, names, _sides(fixed, moving, also, labels))

    def check_contents(self) -> None:
        checks.check_contents(self.fixed, self.fixed_mask, self.names[0], self.names[2])
        checks.check_contents(self.moving, self.moving_mask, self.names[1], self.names[3])
        checks.check_further(self.sides)

    def plan(
        self,
        model: ModelSpec,
        metric: Any = None,
        optimizer: Any = None,
        preset: str = "default",
        stiffness: Any = 1.0,
        landmarks: Any = None,
        detect_padding: bool = True,
    ) -> Plan:
        fixed, moving = self.fixed, self.moving
        model, metric, optimizer, preset, stiffness, detect_padding = settings_of(
            model, metric=metric, optimizer=optimizer, preset=preset, stiffness=stiffness, detect_padding=detect_padding
        ).values()
        if is_traced(fixed.affine, moving.affine):
            raise TypeError(
                "plan reads the images' affines, which are traced here. Call it outside jit and vmap, and "
                "pass the plan to solve."
            )
        checks.check_shapes(
            fixed, moving, (self.names[0], self.names[1]), multichannel=metric is not None or not isinstance(model, str)
        )
        if not is_traced(stiffness) and not 0 < stiffness < float("inf"):
            raise ValueError(f"stiffness must be a positive number, not {stiffness}.")
        if landmarks is not None and not isinstance(landmarks, Landmarks):
            landmarks = Landmarks(*landmarks)
        request = Request(model, metric, optimizer, choose("preset", preset, PRESETS), stiffness, landmarks)
        return plan_request(request, fixed, moving, bool(detect_padding))

    def arrange(self, plan: Plan) -> list[Subject[Volume]]:
        return arrange_sides(self.sides, (self.fixed_mask, self.moving_mask), (plan.fixed, plan.moving))

    def solve(self, plan: Plan, key: Array | None, observe: Observer | None = None) -> Result:
        return solve_volumes(plan, self.arrange(plan), key_words(key), self.initial, observe)

    def register(self, plan: Plan, key: Array | None, progress: bool) -> Result:
        """Like `solve`, but raise for an empty input and for a numerical failure."""
        self.check_contents()
        with _progress(plan) if progress else contextlib.nullcontext() as observe:
            result = self.solve(plan, key, observe)
        if not is_traced(result.code) and not result.ok:
            raise RegistrationError(result)
        return result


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

    Returns:
        A `Plan` for `solve`. It serves every pair with the same axis order that fits its padded shapes.

    Raises:
        ValueError: the images cannot be compared, or the parts of a stage cannot work together.

    Example:
        >>> [stage.name for stage in jaxreg.plan(fixed, moving).stages[1:]]
        ['affine', 'bspline']
    """
    return Job.of(fixed, moving).plan(model, metric, optimizer, preset, stiffness, landmarks, detect_padding)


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

    Gradients are implicit: they hold where the last level of each stage has converged.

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

    Example:
        >>> jaxreg.solve(jaxreg.plan(fixed, moving, "rigid"), fixed, moving).ok
        True
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"solve takes the Plan from jaxreg.plan first, not {type(plan).__name__}.")
    job = Job.of(fixed, moving, fixed_mask, moving_mask, initial, also, labels)
    if job.fixed.ndim != len(plan.fixed.shape):
        raise ValueError(f"The plan is for {len(plan.fixed.shape)}D images, but these are {job.fixed.ndim}D.")
    return job.solve(plan, key)


@contextlib.contextmanager
def _progress(plan: Plan) -> Iterator[Observer]:
    total = sum(map(len, plan.levels + (plan.midpoint.levels if plan.midpoint else ())))
    with progress_bar(True, total=total, desc="starting", unit="level", leave=False) as bar:

        def observe(level: LevelHistory) -> None:
            jax.block_until_ready(level)
            bar.set_description(level.model, refresh=False)
            bar.update()

        yield observe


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
    progress: bool = False,
) -> Result:
    """Find the transform that carries points of `fixed` to the matching points of `moving`.

    Args:
        fixed: an `Image`, a path, an array, or a nibabel, SimpleITK or ANTsPy image.
        moving: likewise.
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
        stiffness: multiplies the stiffness that the default chooses from the images. Larger is smoother.
        landmarks: `Landmarks`, or (fixed points, moving points), as a further term of every stage's cost.
        also: more (fixed, moving) pairs of the same two subjects, such as other contrasts. Each image may lie on any
            grid in its subject's space. The cost is the mean of the metric over all pairs.
        labels: (fixed labels, moving labels), whose overlap is a further term of every stage's cost. Zero is the
            background, as is a label that only one map has.
        detect_padding: count as missing CT padding, a frame, zero-filled parts of a field of view, and a wide region
            where only one image has tissue.
        progress: show a progress bar.

    Returns:
        A `Result`, whose `transform` warps `moving` onto `fixed`.

    Raises:
        ValueError: for a mistake that can be seen before running.
        RegistrationError: for a numerical failure.

    Warns:
        DoubtWarning: the result has `doubts`.

    Example:
        >>> jaxreg.register(fixed, moving, "rigid").transform([30, 20]).round().tolist()
        [33.0, 20.0]
    """
    job = Job.of(fixed, moving, fixed_mask, moving_mask, initial, also, labels)
    planned = job.plan(model, metric, optimizer, preset, stiffness, landmarks, detect_padding)
    result = job.register(planned, key, progress)
    if not is_traced(result.doubt_code):
        warn_of({"the registration": result.doubts})
    return result


def warp(image: Any, transform: Any, like: Any, *, interpolation: str = "linear", fill: float = 0.0) -> Image:
    """Pull an image from moving space onto the grid of `like`, resampling once.

    Axes after the spatial ones, such as time or colour, are carried along. The result is floating-point.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        transform: from fixed to moving space: a `Transform`, a `Result`, a matrix or the path of a transform file.
        like: the image whose grid the result has, usually the fixed one.
        interpolation: "nearest", "linear" or "cubic".
        fill: the value outside the image.

    Returns:
        An `Image` on the grid of `like`.

    Example:
        >>> warped = jaxreg.warp(moving, jaxreg.transforms.Affine.translation([3, 0]), like=fixed)
        >>> np.allclose(warped.data[:-3], fixed.data[:-3], atol=1e-5)
        True
    """
    image, like = as_image(image, "image"), as_image(like, "like")
    return warping.warp(image, as_transform(transform, "transform", like, image), like, interpolation, fill)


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

    Example:
        >>> labels = np.array([[0, 0], [7, 7], [2, 2]], np.uint8)
        >>> jaxreg.warp_labels(labels, jaxreg.transforms.Affine.translation([0.8, 0]), like=labels).data.tolist()
        [[7, 7], [2, 2], [0, 0]]
    """
    labels, like = as_image(labels, "labels"), as_image(like, "like")
    return warping.warp_labels(labels, as_transform(transform, "transform", like, labels), like, fill, smooth)


def jacobian_determinant(transform: Any, like: Any) -> Image:
    """Return det J, moving volume over fixed volume, at each voxel of `like`, from analytic derivatives.

    Args:
        transform: from fixed to moving space: a `Transform`, a `Result`, a matrix or the path of a transform file.
        like: the fixed image.

    Returns:
        An `Image` on the grid of `like`. Values that are not positive mark a fold or a reflection.

    Example:
        >>> jaxreg.jacobian_determinant(np.diag([2.0, 1.5, 1]), fixed).data[0, 0].item()
        3.0
    """
    return warping.jacobian_determinant(as_transform(transform, "transform"), as_image(like, "like"))
