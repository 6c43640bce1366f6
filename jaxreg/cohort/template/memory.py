"""A template of images in memory."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxreg.backend.progress import progress_bar
from jaxreg.cohort.batch import one_each, register_batch
from jaxreg.cohort.review.inspection import Inspection
from jaxreg.cohort.template import rounds
from jaxreg.cohort.template.average import Member, scaled
from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image, as_mask
from jaxreg.job import Job, name_of
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import DEFAULTS, outranking_recipe, rounds_of, settings_of
from jaxreg.registration.checks import check_contents
from jaxreg.registration.doubts import warn_of, without_warning
from jaxreg.registration.result import RegistrationError, Result
from jaxreg.transforms import Transform


class Template(NamedTuple):
    """A group average, and the registration of each image to it.

    Attributes:
        image: the average. Each image's intensities are scaled to about [0, 1] first.
        results: in the order of the images. Each transform maps template points to that image's.
    """

    image: Image
    results: list[Result]


@dataclasses.dataclass
class _InMemory:
    """A `Group` that keeps its latest round. `options` are those of `register_batch`."""

    members: list[Member]
    names: list[str]
    options: dict[str, Any]
    after_round: Callable[[], Any]
    results: list[Result] = dataclasses.field(default_factory=list)

    def member(self, index: int) -> Member:
        return self.members[index]

    def register(self, name: str, template: Image, settings: Any, is_last: bool) -> list[rounds.Report]:
        images, masks = map(list, zip(*self.members, strict=True))
        options: Any = self.options | {"moving_mask": masks}
        with without_warning():  # Only the last round's doubts hold.
            self.results = register_batch(template, images, **settings, **options)
        reports = []
        for source, image, result in zip(self.names, images, self.results, strict=True):
            if not result.ok:
                error = RegistrationError(result)
                error.add_note(f"The image was {source}.")
                raise error
            seen = Inspection.of(Job.of(template, image), result.transform, settings["detect_padding"])
            reports.append(rounds.report_of(seen, result))
        self.after_round()
        return reports

    def transform(self, name: str, index: int) -> Transform:
        return self.results[index].transform

    def remembered(self, name: str, make: Callable[[], Image]) -> Image:
        return make()


@outranking_recipe
def build_template(
    images: Sequence[Any],
    model: ModelSpec = "bspline",
    *,
    iterations: int = rounds.ROUNDS,
    start: Any = None,
    progress: bool = False,
    **options: Any,
) -> Template:
    """Build the average of a group, in the group's mean shape and pose.

    Each iteration registers every image to the template, averages them, and moves the average by the inverse of the
    mean transform, so that no image is favoured. An outlier weighs little, and a warning names it. All images are held
    in memory. For a large group, or one with labels, use `write_template`.

    Args:
        images: the group, as images or paths.
        model: as for `register`. A deformable template starts with a round of its linear stages.
        iterations: how often the template moves after that. A recipe's stand if this is not given.
        start: the first template, which lends its voxel size and field of view. The default is the first image.
        progress: show a progress bar.
        options: passed to `register_batch`. What a `moving_mask` leaves out is also left out of the average.

    Returns:
        A `Template`: the average, and each image's registration to it.

    Raises:
        RegistrationError: an image could not be registered. A note on the error says which.

    Examples:
        >>> jaxreg.cohort.build_template([fixed, moving], "rigid", iterations=1).image.shape
        (64, 56)
    """
    if not isinstance(images, list | tuple) or len(images) < 2 or iterations < 1:
        raise ValueError("A template needs a list of at least two images, and at least one iteration.")
    names, members = [name_of(source, f"images[{n}]") for n, source in enumerate(images)], []
    for source, mask, name in zip(
        images, one_each(options.get("moving_mask"), len(images), "moving_mask"), names, strict=True
    ):
        image = as_image(source, name)
        members.append((image, mask := as_mask(mask, image, "moving_mask")))
        check_contents(image, mask, name, f"The mask of {name}")
    starts = members[: rounds.STARTS] if start is None else [rounds.read_start(start)]
    settings = settings_of(model, **{name: options.pop(name) for name in DEFAULTS if name in options})
    schedule = rounds.schedule(starts[0][0], settings, rounds_of(model, iterations))
    with progress_bar(progress, total=len(schedule), unit="round", leave=False) as bar:
        group = _InMemory(members, names, options, bar.update)
        template, _, reports = rounds.build(group, map(scaled, starts), schedule)
    warn_of({name: result.doubts for name, result in zip(names, group.results, strict=True)})
    if light := [name for name, report in zip(names, reports, strict=True) if report["weight"] < 1]:
        warn(f"Unlike the rest of the group, and given less weight in the template: {', '.join(light)}.")
    return Template(template, group.results)
