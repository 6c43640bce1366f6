"""Aligning the frames of a series with each other: all at once, or a block at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxreg.backend.arrays import is_traced, namespace, to_device
from jaxreg.backend.boundary import allowing_nan
from jaxreg.backend.kernels import on_host
from jaxreg.cohort.series.group import align, group_of
from jaxreg.cohort.series.plan import MOST_FRAMES, plan_group
from jaxreg.cohort.series.results import drafted, finished, mean_of, rebased, without_images
from jaxreg.cohort.series.settings import Settings
from jaxreg.core.names import MODELS, choose
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image, as_mask
from jaxreg.io.images.series import Series, as_series
from jaxreg.planning.defaults import PRESETS
from jaxreg.registration import checks
from jaxreg.registration.further import contrast_on
from jaxreg.registration.result import Result

_COMPANIONS = 7
"""So many frames from all over a long series join each block, to lead from its contrast to the reference's."""


def _blocks(count: int, cyclic: bool) -> list[tuple[list[int], slice]]:
    """Return blocks of one length, which share a program: the frames of each, and those that it gives results for."""
    if count <= MOST_FRAMES:
        return [(list(range(count)), slice(count))]
    ends = np.linspace(0, count, -(-count // (MOST_FRAMES - _COMPANIONS - 3)) + 1).round().astype(int)
    length, found = int(np.diff(ends).max()) + 2, []  # The neighbours on each side keep it smooth in time.
    for start, end in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
        first = start - 1 if cyclic else min(max(start - 1, 0), count - length)
        found.append(([n % count for n in range(first, first + length)], slice(start - first, end - first)))
    return found


def align_series(
    series: Series,
    reference: int | Image | None,
    mask: Image | None,
    settings: Settings,
    done: Callable[[int], Any] = lambda count: None,
) -> Result:
    """Return the stack of every frame's result, from a frame, from an image, or for None from their mean position."""
    (count,), like = series.extra, series.frame(0)
    plan, blocks = plan_group(like, count, settings.model, PRESETS[settings.preset]), _blocks(count, settings.cyclic)
    whole, level, drafts = len(blocks) == 1, plan.levels[-1], []
    others = [] if whole else [series.frame(n * (count - 1) // (_COMPANIONS - 1)) for n in range(_COMPANIONS)]
    if isinstance(reference, Image):
        others.append(contrast_on(reference, like))
    elif not whole:
        others.append(series.frame(count // 2 if reference is None else reference))

    with on_host(), allowing_nan():
        for numbers, own in blocks:
            frames = [*map(series.frame, numbers), *others]
            anchor: Any = len(frames) - 1 if others else reference
            group = group_of(
                frames, plan, settings._replace(cyclic=settings.cyclic and whole), mask, anchor, len(numbers)
            )
            draft = drafted(group, level, align(group, plan, settings), from_anchor=anchor is not None)
            drafts.append(jax.tree.map(lambda leaf, own=own: leaf[own], draft))
            group = without_images(group)
            done(own.stop - (own.start or 0))
        joined = _joined(drafts)
        if reference is None and not whole:
            joined = joined.replace(transform=rebased(joined.transform, mean_of(joined, group)))
        return finished(joined, group, level, settings)


def _joined(drafts: Sequence[Result]) -> Result:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *drafts)


def align_group(
    series: Any,
    model: str = "rigid",
    *,
    mask: Any = None,
    cyclic: bool = False,
    preset: str = "default",
    stiffness: Any = 1.0,
    along: str | None = None,
    keep_rigid: Any = None,
    detect_padding: bool = True,
) -> Result:
    """Align all frames of a series to their mean position: a pure function that works under `jit` and `vmap`.

    It is the method of `correct_motion(series, "group")`. It resamples nothing, warns of nothing, and does not search
    again for a frame that is unmatched. It has no derivative.

    Args:
        series: as for `correct_motion`. Its voxels may be traced, but not its affine.
        model: "translation", "rigid", "similarity", "affine", "bspline" or "elastic".
        mask: the part of the mean position that counts.
        cyclic: as for `correct_motion`.
        preset: as for `register`.
        stiffness: as for `register`.
        along: as for `correct_motion`.
        keep_rigid: as for `register`.
        detect_padding: as for `register`.

    Returns:
        A batch `Result`, with a member for each frame. Each transform leads from the mean position to that frame.

    Examples:
        >>> results = jaxreg.cohort.align_group(np.stack([fixed.data, moving.data], -1), "translation")
        >>> [np.round(float(result.transform.matrix[0, 2]), 1).item() for result in results]
        [-1.5, 1.5]
    """
    frames = as_series(as_image(series, "series"))
    if is_traced(frames.whole.affine):
        raise TypeError(
            "align_group reads the affine, which is traced here. Trace the voxels alone: series.replace(data=x)."
        )
    choose("model of a group", model, dict.fromkeys(name for name in MODELS if name != "symmetric"))
    like = frames.frame(0)
    settings = Settings(
        model, None, None, preset, stiffness, detect_padding, False, along, keep_rigid, bool(cyclic)
    ).checked(like)
    checks.check_mask(mask := as_mask(mask, like, "mask"), like, "mask")
    checks.check_mask_covers(mask, like, "the series", "mask")
    frames = as_series(frames.whole.replace(data=_without_derivative(frames.whole.data)))
    return to_device(align_series(frames, None, mask, settings))


@jax.custom_jvp
def _constant(data: Any) -> Any:
    return data


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError("align_group has no derivative. Put jax.lax.stop_gradient around the series, or use jaxreg.solve.")


def _without_derivative(data: Any) -> Any:
    return _constant(data) if is_traced(data) else data
