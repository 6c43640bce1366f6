"""Labels for an image from several atlases, by votes that are weighted with the local match."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg.backend.limits import cores
from jaxreg.backend.progress import progress_bar
from jaxreg.cohort.batch import for_members, register_batch
from jaxreg.core.notices import warn
from jaxreg.evaluation.cells import Cells
from jaxreg.image.ballot import Ballot
from jaxreg.image.image import Image
from jaxreg.io.files import existing
from jaxreg.io.images.formats import as_beside, as_image
from jaxreg.job import name_of
from jaxreg.parts import normalize
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import DEFAULTS, outranking_recipe, settings_of
from jaxreg.registration.checks import check_contents, check_labels, check_mask_covers
from jaxreg.registration.doubts import warn_of, without_warning
from jaxreg.registration.result import RegistrationError, Result
from jaxreg.transforms.warping import warp, warp_labels

_FLAT = 1e-3
"""The variance of a window without detail."""


class Weighting(NamedTuple):
    """A vote weighs (d + floor)^-power, where d is a patch's squared difference between the standardised images.

    They are standardised within a window. The sizes are deviations of Gaussians, in mean voxels.
    `python -m bench.atlases` tries others.
    """

    window: float = 6.0
    patch: float = 1.0
    power: float = 1.0
    floor: float = 0.3


class Fused(NamedTuple):
    labels: Image
    agreement: Image
    results: list[Result]


def grey(image: Image) -> Image:
    data = np.asarray(normalize(image).data, np.float32)
    return image.replace(data=data.reshape(*image.shape, -1).mean(-1), _timing=None)


def local_weights(image: Image, warped: np.ndarray, weighting: Weighting) -> np.ndarray:
    """Return the weight of an atlas at each voxel, which is 0 where it has no data. Both images are `grey`."""
    known, cells, voxels = np.isfinite(image.data + warped), Cells.of(image, weighting.window / 2), Cells.of(image, 0)
    ours, theirs = (np.where(known, x, 0) for x in (image.data, warped))
    share = np.maximum(cells.blurred(cells.sums(known.astype(np.float32)), weighting.window * cells.voxel), 1e-6)

    def in_window(values: np.ndarray) -> np.ndarray:
        return cells.blurred(cells.sums(values), weighting.window * cells.voxel) / share

    means = [in_window(x) for x in (ours, theirs)]
    gains = [
        (np.maximum(in_window(x * x) - mean**2, 0) + _FLAT) ** -0.5
        for x, mean in zip((ours, theirs), means, strict=True)
    ]
    gains[1] *= np.where(in_window(ours * theirs) < means[0] * means[1], -1, 1)  # The contrast may be reversed.
    offset = gains[0] * means[0] - gains[1] * means[1]
    first, second, offset = (cells.spread(x, image.shape) for x in (*gains, offset))
    squares = np.where(known, (first * ours - second * theirs - offset) ** 2, 1)
    return (
        np.isfinite(warped)
        * (voxels.blurred(squares, weighting.patch * cells.voxel) + weighting.floor) ** -weighting.power
    )


def votes(image: Image, atlas: Image, labels: Image, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return an atlas's labels and its `grey` values on the grid of an image."""
    warped = warp(grey(atlas), result.transform, image, fill=np.nan, antialias=True)
    return np.asarray(warp_labels(labels, result.transform, image, smooth=True).data), np.asarray(warped.data)


def elect(image: Image, cast: Iterable[tuple[np.ndarray, np.ndarray]], weighting: Weighting) -> tuple[Image, Image]:
    """Return the winning labels and their share, from each atlas's `votes`."""
    ballot, image = Ballot(image.shape), grey(image)
    for labels, warped in cast:
        ballot.add(labels, local_weights(image, warped, weighting))
    winners, shares = ballot.count()
    return image.replace(data=winners), image.replace(data=shares)


def _read(atlas: Any, labels: Any, number: int, ndim: int) -> tuple[Image, Image]:
    names = name_of(atlas, f"atlases[{number}]"), name_of(labels, f"labels[{number}]")
    check_contents(image := as_image(atlas, names[0]), None, names[0], "")
    if image.ndim != ndim:
        raise ValueError(f"{names[0]} is {image.ndim}D, but the image is {ndim}D.")
    check_labels(own := as_beside(labels, image, names[1], labels=True), image, names[1])
    check_mask_covers(own.replace(data=np.asarray(own.data) != 0), image, names[0], names[1])
    return image, own


def fuse(image: Any, atlases: Sequence[Any], labels: Sequence[Any], progress: bool, **options: Any) -> Fused:
    """Register a few atlases at a time, and count their votes. One that fails is left out, with a warning."""
    if not isinstance(atlases, list | tuple) or not isinstance(labels, list | tuple):
        raise TypeError("atlases and labels must be lists, with a label map for each atlas.")
    if not atlases or len(atlases) != len(labels):
        raise ValueError(
            f"There are {len(atlases)} atlases and {len(labels)} label maps. Give one for each, at least one."
        )
    for source in (*atlases, *labels):
        if name_of(source, ""):
            existing(source)
    name, image = name_of(image, "image"), as_image(image, "image")
    check_contents(image, None, name, "")
    results: list[Result] = []

    def cast() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(atlases), step := 2 * cores()):
            numbers = range(start, min(start + step, len(atlases)))
            pairs = [_read(atlases[n], labels[n], n, image.ndim) for n in numbers]
            with without_warning():
                found = register_batch(image, [x for x, _ in pairs], **for_members(options, len(atlases), numbers))
            for pair, result in zip(pairs, found, strict=True):
                results.append(result.replace(history=()))
                if result.ok:
                    yield votes(image, *pair, result)
                bar.update()

    with progress_bar(progress, total=len(atlases), unit="atlas", leave=False) as bar:
        fused = Fused(*elect(image, cast(), Weighting()), results)
    if not any(result.ok for result in results):
        raise RegistrationError(results[0])
    for number, result in enumerate(results):
        if not result.ok:
            warn(f"{name_of(atlases[number], f'atlases[{number}]')} has no vote. {RegistrationError(result)}")
    return fused


@outranking_recipe
def segment(
    image: Any,
    atlases: Sequence[Any],
    labels: Sequence[Any],
    model: ModelSpec = "bspline",
    *,
    return_agreement: bool = False,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Label an image from atlases. Each is registered to it, and votes at each voxel by how well it matches there.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        atlases: a list of images that have labels. They need not share a grid, or the contrast of `image`.
        labels: the label map of each, in its atlas's space.
        model: as for `register`.
        return_agreement: also return the winning label's share of the vote, from 0 to 1.
        progress: show a progress bar.
        options: passed to `register_batch`, for which `image` is the fixed one.

    Returns:
        An `Image` of labels on the grid of `image`, or that and the agreement. Where no atlas reaches, the label is 0
        and the agreement NaN.

    Raises:
        RegistrationError: no atlas could be registered. If only some fail, a warning names them.

    Examples:
        >>> bright = moving.replace(data=np.uint8(moving.data > 0.5))
        >>> found = jaxreg.cohort.segment(fixed, [moving], [bright], "rigid")
        >>> jaxreg.evaluation.dice(found, fixed.data > 0.5)[1] > 0.95
        True
    """
    settings = settings_of(model, **{name: options.pop(name) for name in DEFAULTS if name in options})
    fused = fuse(image, atlases, labels, progress, **settings, **options)
    warn_of({name_of(x, f"atlases[{n}]"): fused.results[n].doubts for n, x in enumerate(atlases)})
    return fused[:2] if return_agreement else fused.labels
