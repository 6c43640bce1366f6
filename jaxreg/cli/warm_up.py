"""Small calls that between them need every program of the default calls."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

import jaxreg
from jaxreg import GridSampler, Image, Level, Stage
from jaxreg.backend.kernels import on_host
from jaxreg.objective.models.parametric import ControlGrid, FieldModel, Frame
from jaxreg.objective.relaxation import relax
from jaxreg.planning.defaults import FAINT_METRIC
from jaxreg.transforms import Affine, compose
from jaxreg.transforms.affine import FAMILIES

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


def _use_field(image: Image, degree: int) -> None:
    """Prove, invert and warp with a field that is rough enough to need every bound."""
    ndim, side = image.ndim, image.shape[0]
    frame = Frame.of(np.eye(ndim + 1, dtype=np.float32), np.full(ndim, side, np.float32))  # type: ignore[arg-type]
    model = FieldModel(ControlGrid(image.shape, (side // 2,) * ndim, degree), frame)
    params = side * np.random.default_rng(0).standard_normal((ndim, *model.grid.counts), np.float32)
    with on_host():
        relax(model, params, None)  # type: ignore[arg-type]
    field = model.transform(params)  # type: ignore[arg-type]
    jaxreg.certify(field)
    transform, points = compose(field, Affine.identity(ndim)), np.zeros((1, ndim), np.float32)
    transform(points)
    transform.inverse()(points)
    for interpolation in ("linear", "cubic"):
        jaxreg.warp(image, transform, image, interpolation=interpolation)


def steps(ndim: int, values: tuple[int, ...]) -> Iterator[Callable[[], None]]:
    """Yield the calls for images with `ndim` axes, whose voxels each hold `values`."""
    images = [_ball(side, ndim, values) for side in _SIDES[ndim]]
    for model in FAMILIES:
        yield functools.partial(_register, images[0], model)
    yield functools.partial(_search_widely, images[0])
    for image, sampler in itertools.product(images, (GridSampler(), GridSampler(2, staggered=True))):
        for model, metric in (("bspline", None), ("affine", FAINT_METRIC if ndim == 3 else None)):
            yield functools.partial(_register, image, [Stage(model, metric, levels=[Level(1, 0)], sampler=sampler)])
    for degree in (1, 3):
        yield functools.partial(_use_field, images[0], degree)
