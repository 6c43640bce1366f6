"""Small calls that between them need every program of the default calls."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxreg
from jaxreg import GridSampler, Image, Level, Stage
from jaxreg.backend import cache, limits, stored, workers
from jaxreg.backend.kernels import on_host
from jaxreg.metrics import LNCC
from jaxreg.objective.models.parametric import ControlGrid, FieldModel, Frame
from jaxreg.objective.relaxation import relax
from jaxreg.planning.defaults import FAINT_METRIC
from jaxreg.planning.stage import DEGREES
from jaxreg.transforms import Affine, compose
from jaxreg.transforms.affine import FAMILIES

KINDS: list[tuple[int, tuple[int, ...]]] = [(3, ()), (2, ()), (2, (3,))]
"""The number of spatial axes, and the shape of a voxel's values."""
MODELS = (*FAMILIES, "bspline", "elastic")
_SIDES = {2: (48, 250), 3: (18, 50)}
"""Of images whose samples fit a small tile, and of those that take large ones."""


def _ball(side: int, ndim: int, values: tuple[int, ...]) -> Image:
    """Return a textured ball on a flat background."""
    x = np.indices((side,) * ndim, np.float32) * np.float32(2 / side) - 1
    data = (np.sum(x**2, 0) < 0.1) * (2 + np.sin(17 * x).prod(0) + x[0])
    return Image(np.multiply.outer(data, np.ones(values, np.float32)), np.eye(ndim + 1))


def _register(image: Image, model: str | list[Stage]) -> None:
    jaxreg.solve(jaxreg.plan(image, image, model), image, image)


def _search_widely(image: Image) -> None:
    """Nothing matches noise, so no search ends early, and candidates are close enough to be deformed."""
    noise = image.replace(data=np.random.default_rng(0).random(image.data.shape, np.float32))
    stages: list[jaxreg.Search | Stage] = [jaxreg.Search(180, "affine"), Stage("bspline", levels=[Level(1, 0)])]
    jaxreg.solve(jaxreg.plan(image, noise, stages), image, noise)


def _use_field(image: Image, degree: int, fully: bool) -> None:
    """Prove and apply a field that is rough enough to need every bound."""
    ndim, side = image.ndim, image.shape[0]
    frame = Frame.of(np.eye(ndim + 1, dtype=np.float32), np.full(ndim, side, np.float32))  # type: ignore[arg-type]
    model = FieldModel(ControlGrid(image.shape, (side // 2,) * ndim, degree), frame)
    params = side * np.random.default_rng(0).standard_normal((ndim, *model.grid.counts), np.float32)
    with on_host():
        relax(model, params, None)  # type: ignore[arg-type]
    field = model.transform(params)  # type: ignore[arg-type]
    transform, points = compose(field, Affine.identity(ndim)), np.zeros((1, ndim), np.float32)
    transform(points)
    jaxreg.warp(image, transform, image)
    if fully:
        jaxreg.certify(field)
        transform.inverse()(points)
        jaxreg.warp(image, transform, image, interpolation="cubic")


def steps(ndim: int, values: tuple[int, ...], model: str, *, fully: bool) -> Iterator[Callable[[], None]]:
    """Yield the calls for a model's default, on images with `ndim` axes whose voxels each hold `values`.

    `fully` adds what `jaxreg register` does not need: inverses, cubic warps and `certify`.
    """
    images, deforms = [_ball(side, ndim, values) for side in _SIDES[ndim]], model in DEGREES
    yield functools.partial(_register, images[0], model)
    metrics = [LNCC()] if deforms or ndim == 2 else [LNCC(), FAINT_METRIC]
    for image, sampler, metric in itertools.product(images, (GridSampler(), GridSampler(2, staggered=True)), metrics):
        levels = [Level(1, 0, control_spacing=2.0 if deforms else None)]
        yield functools.partial(_register, image, [Stage(model, metric, levels=levels, sampler=sampler)])
    if deforms:
        yield functools.partial(_use_field, images[0], DEGREES[model], fully)


def is_worth_filling(ndim: int, values: tuple[int, ...], model: Any) -> bool:
    """Whether the cache lacks the programs for a usual kind of image and a model, and would keep them."""
    if (ndim, values) not in KINDS or not isinstance(model, str) or model not in MODELS:
        return False
    name, folder = stored.note_name("filled", (ndim, values, model)), cache.folder()
    if name is None or folder is None or cache.read(name) is not None:
        return False
    with contextlib.suppress(OSError):
        cache.check_writable(folder)
        return jax.default_backend() == "cpu"  # An accelerator compiles for each size.
    return False


def fill(ndim: int, values: tuple[int, ...], models: Sequence[str], *, fully: bool = False) -> None:
    """Run the wide search and some models' `steps` side by side, and note in the cache that they ran."""
    calls: list[Callable[[], None]] = [functools.partial(_search_widely, _ball(_SIDES[ndim][0], ndim, values))]
    calls += [call for model in models for call in steps(ndim, values, model, fully=fully)]
    list(workers.in_order(operator.call, calls, limits.cores()))
    for model in models:
        if (name := stored.note_name("filled", (ndim, values, model))) is not None:
            cache.write(name, b"")
