"""One pair as a caller gave it: read, checked, planned and handed to the driver."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax import Array

from jaxreg.backend.arrays import is_traced
from jaxreg.backend.batching import each_member
from jaxreg.backend.boundary import allowing_nan, unsharded
from jaxreg.backend.forks import refuse_fork
from jaxreg.backend.limits import needing
from jaxreg.backend.progress import progress_bar
from jaxreg.core.names import choose
from jaxreg.image.colour import split_opacity, with_common_channels
from jaxreg.image.image import Image, channels
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Volume
from jaxreg.io import load_transform
from jaxreg.io.images.formats import as_beside, as_image, as_mask
from jaxreg.metrics import Landmarks
from jaxreg.objective.restrictions import Bodies
from jaxreg.objective.samplers import key_words
from jaxreg.planning.checks import check_stiffness
from jaxreg.planning.defaults import PRESETS
from jaxreg.planning.memory import peak_memory
from jaxreg.planning.plan import Plan
from jaxreg.planning.request import ModelSpec, Request, plan_request
from jaxreg.planning.settings import settings_of
from jaxreg.registration import checks
from jaxreg.registration.arrangement import arrange_subjects, weights_on
from jaxreg.registration.driver import run_plan
from jaxreg.registration.further import contrast_on, labels_on
from jaxreg.registration.history import Observer
from jaxreg.registration.result import RegistrationError, Result
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.base import integrated

_SURELY = 0.6
"""A registration takes at least this share of its usual peak of memory."""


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


def as_bodies(source: Any, fixed: Image) -> Bodies | None:
    """Accept a mask or labels of what `keep_rigid` names."""
    if source is None or isinstance(source, Bodies):
        return source
    regions = as_beside(source, fixed, "keep_rigid", labels=True)
    bodies = Bodies.of(regions)
    checks.check_mask(regions, fixed, "keep_rigid")
    checks.check_mask_covers(regions, fixed, "the fixed image", "keep_rigid")
    return bodies


def name_of(source: Any, otherwise: str) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else otherwise


def _called(source: Any, name: str) -> str:
    return f"{name} ({source})" if isinstance(source, str | os.PathLike) else name


def _subjects(fixed: Image, moving: Image, also: Any, labels: Any) -> tuple[Subject[Image], ...]:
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
        others.append(list(map(contrast_on, with_common_channels(*pair), images)))
    maps: list[Any] = [None, None]
    if labels is not None:
        sources = checks.as_pair(labels, "labels", "fixed labels, moving labels")
        names = [_called(x, f"The {role} label map") for role, x in zip(roles, sources, strict=True)]
        maps = list(map(functools.partial(as_beside, labels=True), sources, images, names))
        for own, image, name in zip(maps, images, names, strict=True):
            checks.check_labels(own, image, name)
        maps = labels_on(maps, images)
    return tuple(Subject(images[n], tuple(pair[n] for pair in others), maps[n]) for n in (0, 1))


def _opacity_as_mask(image: Image, mask: Image | None) -> tuple[Image, Image | None]:
    opaque, weights = split_opacity(image)
    if weights is None:
        return opaque, mask
    if mask is not None:
        weights = weights * weights_on(mask, image).astype(weights.dtype)
    return opaque, Image(weights, image.affine)


class Job(NamedTuple):
    """One pair, with all that goes with it."""

    fixed: Image
    moving: Image
    fixed_mask: Image | None
    moving_mask: Image | None
    initial: Transform | None
    names: tuple[str, ...]
    subjects: tuple[Subject[Image], ...]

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
        opaque, masks = zip(*map(_opacity_as_mask, (fixed, moving), masks), strict=True)
        first, second = with_common_channels(*opaque)
        return cls(fixed, moving, *masks, initial, names, _subjects(first, second, also, labels))

    def swapped(self) -> "Job":
        """Return the pair the other way round, without an initial transform."""
        names = tuple(self.names[n] for n in (1, 0, 3, 2))
        return Job(self.moving, self.fixed, self.moving_mask, self.fixed_mask, None, names, self.subjects[::-1])

    def check_contents(self) -> None:
        checks.check_contents(self.fixed, self.fixed_mask, self.names[0], self.names[2])
        checks.check_contents(self.moving, self.moving_mask, self.names[1], self.names[3])
        checks.check_further(self.subjects)

    def plan(
        self,
        model: ModelSpec,
        metric: Any = None,
        optimizer: Any = None,
        preset: str = "default",
        stiffness: Any = 1.0,
        landmarks: Any = None,
        detect_padding: bool = True,
        mirror: bool = False,
        along: Any = None,
        keep_rigid: Any = None,
    ) -> Plan:
        fixed, moving = self.fixed, self.moving
        given = {"metric": metric, "optimizer": optimizer, "preset": preset, "stiffness": stiffness}
        model, metric, optimizer, preset, stiffness, detect_padding, mirror, along, keep_rigid = settings_of(
            model, **given, detect_padding=detect_padding, mirror=mirror, along=along, keep_rigid=keep_rigid
        ).values()
        if is_traced(fixed.affine, moving.affine):
            raise TypeError(
                "plan reads the images' affines, which are traced here. Call it outside jit and vmap, and "
                "pass the plan to solve."
            )
        checks.check_shapes(
            fixed, moving, (self.names[0], self.names[1]), multichannel=metric is not None or not isinstance(model, str)
        )
        check_stiffness(stiffness)
        if landmarks is not None and not isinstance(landmarks, Landmarks):
            landmarks = Landmarks(*landmarks)
        effort, bodies = choose("preset", preset, PRESETS), as_bodies(keep_rigid, fixed)
        request = Request(model, metric, optimizer, effort, stiffness, landmarks, bool(mirror), along, bodies)
        return plan_request(request, fixed, moving, bool(detect_padding))

    def arrange(self, plan: Plan) -> list[Subject[Volume]]:
        return arrange_subjects(self.subjects, (self.fixed_mask, self.moving_mask), (plan.fixed, plan.moving))

    def peak_memory(self, plan: Plan) -> int:
        """Return about how many bytes a plain call takes, besides the images themselves."""
        subject = self.subjects[0]
        return peak_memory(plan, sum(map(channels, (subject.image, *subject.others))))

    def _needing_memory(self, plan: Plan) -> contextlib.AbstractContextManager[None]:
        if is_traced(self, plan):
            return contextlib.nullcontext()
        fixed, moving = (f"{self.names[n]} of shape {x.data.shape}" for n, x in enumerate((self.fixed, self.moving)))
        remedy = 'Crop the images, shrink them with jaxreg.pyramid, take preset="fast", or allow more memory.'
        return needing(_SURELY * self.peak_memory(plan), f"Registering {moving} to {fixed}", remedy)

    def solve(self, plan: Plan, key: Array | None, observer: Observer = Observer()) -> Result:  # noqa: B008
        if plan.back is not None and not isinstance(self.initial, Affine | None):
            raise ValueError("The symmetric model starts from an affine, but initial is a deformation. Use 'bspline'.")

        def solve(job: Job, plan: Plan, words: Any) -> Result:
            return run_plan(plan, job.arrange(plan), words, job.initial, observer)

        refuse_fork()
        with allowing_nan(), self._needing_memory(plan):
            return unsharded(functools.partial(each_member, solve), self._replace(names=()), plan, key_words(key))

    def register(self, plan: Plan, key: Array | None, progress: bool, callback: Any = None) -> Result:
        """Like `solve`, but raise for an empty input and for a numerical failure."""
        self.check_contents()
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, not {type(callback).__name__}.")
        if callback is not None and is_traced(self, plan, key):
            raise TypeError("A callback cannot be called under jit, vmap or grad. Read result.history instead.")
        with _progress(plan) if progress else contextlib.nullcontext() as on_level:
            result = self.solve(plan, key, Observer(callback, on_level))
        if not is_traced(result.code) and not result.ok:
            raise RegistrationError(result)
        return result


@contextlib.contextmanager
def _progress(plan: Plan) -> Iterator[Callable[[str], None]]:
    total = sum(len(levels) for way in (plan, plan.back, plan.midpoint, plan.midpoint) if way for levels in way.levels)
    with progress_bar(True, total=total, desc="starting", unit="level", leave=False) as bar:

        def on_level(model: str) -> None:
            bar.total = max(bar.total, bar.n + 1)  # Levels may be run again.
            bar.set_description(model, refresh=False)
            bar.update()

        yield on_level
