"""The method for a series: track it, align it as a stack or register its frames; then search for those left over."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg.backend import limits, workers
from jaxreg.backend.progress import progress_bar
from jaxreg.cohort.batch import for_members, register_batch
from jaxreg.cohort.series.reference import as_reference
from jaxreg.cohort.series.settings import Settings
from jaxreg.cohort.series.stack import align_series
from jaxreg.cohort.series.tracking import Tracker, frame_stage, tracks
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_mask
from jaxreg.io.images.series import Series
from jaxreg.planning.stage import Level, Stage
from jaxreg.registration import checks
from jaxreg.registration.doubts import Doubt, without_warning
from jaxreg.registration.result import Result
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.warping import warp

Listener = Callable[[int, Transform, Image], Any]
"""It takes a frame's number, its transform, and the image of the reference."""

FRAMES_A_CORE = 4
"""So many frames are held at once. With fewer, cores would wait for each other."""
_OPTIONS = ("moving_mask", "initial", "key", "also", "labels", "strategy", "memory", "devices")
"""The arguments of `register_batch` that are not among the `Settings`."""
_FEW = 0.1
"""If no more than this share of the frames has another contrast than the reference, those are outliers."""


def applied_transforms(results: Sequence[Result], ndim: int) -> list[Transform]:
    return [result.transform if result.ok else Affine.identity(ndim) for result in results]


def in_parts(items: Iterator[Any], size: int | None = None) -> Iterator[list[Any]]:
    while part := list(itertools.islice(items, size or FRAMES_A_CORE * limits.cores())):
        yield part


class Task(NamedTuple):
    """A series with all that goes with it.

    Attributes:
        reference: the number of a frame, an image, or None for the frames' mean position.
        like: the image of the reference. For the mean position it is a frame, which lends its grid.
        options: further arguments of `register_batch`.
        done: is told how many more frames are finished.
        tracked: is told of each frame as soon as it is tracked. Its transform may yet change.
    """

    series: Series
    reference: int | Image | None
    like: Image
    mask: Image | None
    settings: Settings
    options: dict[str, Any]
    done: Callable[[int], Any]
    tracked: Listener | None

    @property
    def length(self) -> int:
        return self.series.extra[0]

    def register(self, fixed: Image, numbers: Sequence[int], **changes: Any) -> list[Result]:
        arguments = self.settings.for_a_pair | for_members(self.options, self.length, numbers) | changes
        with without_warning():  # They would name places within a part.
            return register_batch(fixed, list(map(self.series.frame, numbers)), fixed_mask=self.mask, **arguments)

    def corrected(self, number: int, result: Result) -> Image:
        return warp(self.series.frame(number), result.transform, self.like, "cubic", np.nan)


def estimate(
    series: Series,
    reference: Any,
    mask: Any,
    settings: Settings,
    tracked: Listener | None,
    /,
    progress: bool = False,
    **options: Any,
) -> tuple[Image, list[Result]]:
    """Return an image on the reference's grid, and each frame's result."""
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"correct_motion got an unexpected keyword argument {name!r}.")
    reference = as_reference(reference, series)
    like = reference if isinstance(reference, Image) else series.frame(reference or 0)
    checks.check_mask(mask := as_mask(mask, like, "mask"), like, "mask")
    if reference is None:
        checks.check_mask_covers(mask, like, "the series", "mask")
    else:
        checks.check_contents(like, mask, "reference", "mask")
    with progress_bar(progress, total=series.extra[0], unit="frame", leave=False) as bar:
        task = Task(series, reference, like, mask, settings.checked(like), options, bar.update, tracked)
        return like, _results(task, bar.reset)


def _results(task: Task, start_again: Callable[[], Any]) -> list[Result]:
    settings, model = task.settings, task.settings.model
    if settings.sections:
        if not isinstance(task.reference, int):
            raise ValueError(
                "A stack of sections is aligned outwards from one of them. Give its number as the reference."
            )
        return _searched(task, [None] * task.length)
    metric = Stage("rigid", settings.metric).metric
    plain = isinstance(model, str) and model != "symmetric" and settings.optimizer is None and not settings.mirror
    plain &= all(value is None for name, value in task.options.items() if name != "memory")
    if plain and model in FAMILIES and task.reference is not None and tracks(metric):
        results, differs = _tracked(task)
        if metric is not None:
            return _searched(task, results)
        if differs.mean() <= _FEW:
            return _searched(task, results, differs)
        start_again()
    if plain and metric is None:
        return _searched(task, list(align_series(task.series, task.reference, task.mask, settings, task.done)))
    return _one_by_one(task)


def _tracked(task: Task) -> tuple[list[Any], np.ndarray]:
    """Return the results, and which frames have another contrast. Helpers prepare frames while one is tracked."""
    settings = task.settings
    how = {"metric": settings.metric, "along": settings.along, "detect_padding": settings.detect_padding}
    tracker, found, previous = Tracker(task.like, settings.model, mask=task.mask, **how), [], None  # type: ignore[arg-type]
    with workers.side_by_side(1) as submit:
        parts = in_parts(task.series.frames())

        def prepare() -> list[Any]:
            return [tracker._receive(frame) for frame in next(parts, [])]

        waiting = submit(prepare)
        while part := workers.outcome(waiting):
            waiting = submit(prepare)
            for frame in part:
                found.append(tracker._follow(frame, previous))
                if (result := found[-1].result).ok and not result.doubts:
                    previous = result
                    if task.tracked is not None:
                        task.tracked(len(found) - 1, result.transform, task.like)
            task.done(len(part))
    return [x.result for x in found], np.array([bool(x.differs) for x in found])


def _one_by_one(task: Task) -> list[Result]:
    """Register each frame to the reference on its own. A group's is the mean of its frames, aligned by the defaults."""
    settings, fixed, results = task.settings, task.like, []
    if task.reference is None:
        aligned = align_series(task.series, None, task.mask, settings._replace(model=settings.form))
        total = known = np.zeros(fixed.shape, np.float32)
        for number, result in enumerate(aligned):
            data = np.asarray(task.corrected(number, result).data) if result.ok and not result.doubts else np.nan
            total, known = total + np.nan_to_num(data), known + np.isfinite(data)
        fixed = fixed.replace(data=np.float32(total / np.where(known > 0, known, np.nan)))
    changes = {}
    if isinstance(settings.model, str) and settings.model in FAMILIES and not settings.mirror:
        changes = {"model": [frame_stage(settings.model, settings.metric or "ssd", fixed)]}
    for part in in_parts(iter(range(task.length)), task.length if task.options.get("devices") else None):
        results += task.register(fixed, part, **changes)
        task.done(len(part))
    return results


def _searched(task: Task, results: list[Any], also: np.ndarray | None = None) -> list[Result]:
    """Register each frame that is unmatched, or has no result yet, to its corrected neighbour, from the reference out.

    A frame in doubt is passed over. If the next is doubted too, it is tried against that frame, so that one bad section
    does not break a stack, and neither does one gap.
    """
    wanted = [x is None or Doubt.UNMATCHED in x.doubts or (also is not None and also[n]) for n, x in enumerate(results)]
    if not any(wanted):
        return results
    # An image that is the reference lies before the first frame. A group goes out from a frame that is matched.
    middle = task.reference if isinstance(task.reference, int) else -1
    if task.reference is None:
        middle = min(range(task.length), key=lambda n: (wanted[n] or not results[n].ok, abs(n - task.length // 2)))
    elif middle >= 0 and results[middle] is None:
        # A stage that takes no step gives the identity in the model's form.
        unmoved = {"model": [Stage(task.settings.form, "ncc", "lbfgs", [Level(1, 0)])], "mirror": False}
        (results[middle],) = task.register(task.like, [middle], **unmoved, metric=None, optimizer=None, initial=None)
        task.done(1)

    def against(neighbour: int, number: int) -> Result:
        is_reference = neighbour == middle and task.reference is not None
        fixed = task.like if is_reference else task.corrected(neighbour, results[neighbour])
        return task.register(fixed, [number])[0]

    for way in (range(middle + 1, task.length), range(middle - 1, -1, -1)):
        trusted = last = middle
        for number in way:
            if wanted[number]:
                found = against(trusted, number)
                if found.doubts and last != trusted and not (second := against(last, number)).doubts and second.ok:
                    found = second
                task.done(results[number] is None)
                results[number] = (
                    found.replace(doubt_code=found.doubt_code | Doubt.UNMATCHED.value) if found.doubts else found
                )
            if results[number].ok:
                trusted, last = trusted if results[number].doubts else number, number
    return results
