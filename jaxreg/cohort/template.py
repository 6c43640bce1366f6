"""An unbiased group average."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg.backend.progress import progress_bar
from jaxreg.cohort.batch import register_batch
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image
from jaxreg.job import Job
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import DEFAULTS, outranking_recipe, rounds_of, settings_of, stages_in
from jaxreg.planning.stage import DEGREES
from jaxreg.registration.checks import check_contents
from jaxreg.registration.doubts import warn_of, without_warning
from jaxreg.registration.result import RegistrationError, Result
from jaxreg.transforms import Affine, DisplacementField, Transform, compose
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.warping import displacement_field, warp

ROUNDS = 3


class Template(NamedTuple):
    """A group average, and the registration of each image to it.

    Attributes:
        image: the average. Each image's intensities are scaled to about [0, 1] first.
        results: in the order of the images. Each transform maps template points to that image's.
    """

    image: Image
    results: list[Result]


def _scaled(image: Image) -> Image:
    data = np.asarray(image.data, np.float32)
    finite = data[np.isfinite(data)]
    low = np.percentile(finite, 0.5)
    high = np.percentile(finite[finite > low], 99) if np.any(finite > low) else low + 1
    return image.replace(data=(data - np.float32(low)) / np.float32(high - low))


def _update(template: Image, images: Sequence[Image], transforms: Sequence[Transform]) -> Image:
    """Average the images in their mean shape and pose, resampling each once.

    Poses are averaged apart from shapes, since the plain mean of several rotations would shrink the template.
    """
    affine = np.asarray(template.affine, np.float64)
    centre = affine[:-1] @ np.r_[(np.array(template.shape) - 1) / 2, 1]
    matrices = [np.asarray(parts_of(transform)[-1].matrix, np.float64) for transform in transforms]  # type: ignore[attr-defined]
    nearest: Any = functools.partial(FAMILIES["rigid"].nearest, centre=centre)
    poses = list(map(nearest, matrices))
    shapes = (
        displacement_field(compose(t, Affine(pose).inverse()), template).data
        for t, pose in zip(transforms, poses, strict=True)
    )
    to_mean_shape = DisplacementField(np.asarray(sum(shapes)) / len(images), affine)
    back = DisplacementField(displacement_field(to_mean_shape.inverse(), template).data, affine)

    total, count = np.zeros(template.data.shape, np.float32), np.zeros(template.data.shape, np.float32)
    for image, transform in zip(images, transforms, strict=True):
        warped = np.asarray(warp(image, compose(back, transform), template, fill=np.nan).data)
        total, count = total + np.where(np.isfinite(warped), warped, 0), count + np.isfinite(warped)
    placed = nearest(np.mean(poses, 0)) @ affine
    return Image(np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32), placed)


def _check(results: Sequence[Result], names: Sequence[str]) -> None:
    for source, result in zip(names, results, strict=True):
        if not result.ok:
            error = RegistrationError(result)
            error.add_note(f"The image was {source}.")
            raise error


def _first_round(settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the settings of the linear round that a deformable template starts with, if there is one."""
    model, settings = settings["model"], settings | {"along": None}
    if isinstance(model, str):
        return [settings | {"model": "affine"}] * (model in DEGREES)
    stages = stages_in(model)
    start = list(itertools.takewhile(lambda stage: getattr(stage, "name", None) not in DEGREES, stages))
    return [settings | {"model": start, "metric": None, "optimizer": None}] * (0 < len(start) < len(stages))


@outranking_recipe
def build_template(
    images: Sequence[Any],
    model: ModelSpec = "bspline",
    *,
    iterations: int = ROUNDS,
    progress: bool = False,
    **options: Any,
) -> Template:
    """Build the average of a group, in the group's mean shape and pose.

    Each iteration registers every image to the template, averages them, and moves the average by the inverse of the
    mean transform, so that no image is favoured. A deformable template starts with an affine iteration. The first
    image lends its voxel size and field of view, and all images are held in memory.

    Args:
        images: the group, as images or paths.
        model: as for `register`. Of a list of stages, the linear ones make that first iteration.
        iterations: with that model. A recipe's stand if this is not given.
        progress: show a progress bar.
        options: passed to `register_batch`.

    Returns:
        A `Template`: the average, and each image's registration to it.

    Raises:
        RegistrationError: an image could not be registered. A note on the error says which.

    Example:
        >>> jaxreg.cohort.build_template([fixed, moving], "rigid", iterations=1).image.shape
        (64, 56)
    """
    if not isinstance(images, list | tuple) or len(images) < 2 or iterations < 1:
        raise ValueError("A template needs a list of at least two images, and at least one iteration.")
    names = [
        str(source) if isinstance(source, str) or hasattr(source, "__fspath__") else f"images[{n}]"
        for n, source in enumerate(images)
    ]
    group = [as_image(source, name) for source, name in zip(images, names, strict=True)]
    for image, name in zip(group, names, strict=True):
        check_contents(image, None, name, "")
    group = [_scaled(image) for image in group]
    iterations = rounds_of(model, iterations)
    settings = settings_of(model, **{name: options.pop(name) for name in DEFAULTS if name in options})
    plan = Job.of(group[0], group[0]).plan(**settings)  # A mistake in the last stage shows before the first round.
    if any(getattr(stage, "keep_rigid", None) for stage in plan.stages):
        raise ValueError("keep_rigid lies in fixed space, and a template's changes with each iteration. Leave it out.")
    if getattr(plan.stages[0], "mirror", False):
        raise ValueError(
            "A template has no mean pose if some images are mirrored. Flip those that are doubted as such."
        )
    template, models = group[0], [*_first_round(settings), *[settings] * (iterations + 1)]
    with progress_bar(progress, iterable=models, unit="iteration", leave=False) as bar:
        for index, own in enumerate(bar):
            with without_warning():  # Only the last round's doubts hold.
                results = register_batch(template, group, **own, **options)
            _check(results, names)
            if index < len(models) - 1:
                template = _update(template, group, [result.transform for result in results])
    warn_of({name: result.doubts for name, result in zip(names, results, strict=True)})
    return Template(template.replace(data=np.nan_to_num(template.data)), results)
