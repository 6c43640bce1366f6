"""What is drawn in one row of axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxreg.image import preview
from jaxreg.image.geometry import determinant
from jaxreg.image.preview import Plane
from jaxreg.registration.result import Result
from jaxreg.transforms import Transform
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.warping import is_reflected

_LINES = 24


def carry(transform: Transform, planes: Sequence[Plane]) -> list[np.ndarray]:
    """Return where each plane's points go. All go in one call, so that it compiles once."""
    flat = [plane.points.reshape(-1, plane.points.shape[-1]) for plane in planes]
    moved = np.split(
        np.asarray(transform(np.concatenate(flat).astype(np.float32))), np.cumsum([len(x) for x in flat])[:-1]
    )
    return [points.reshape(plane.points.shape) for points, plane in zip(moved, planes, strict=True)]


def show(axis: Any, plane: Plane, picture: np.ndarray, **style: Any) -> Any:
    """Draw a picture with its sides labelled."""
    drawn = axis.imshow(picture, **({"cmap": "gray", "vmin": 0, "vmax": 1} | style))
    axis.set(xticks=[], yticks=[], facecolor="black")
    places = [
        (0.01, 0.5, "left", "center"),
        (0.99, 0.5, "right", "center"),
        (0.5, 0.99, "center", "top"),
        (0.5, 0.01, "center", "bottom"),
    ]
    for letter, (x, y, across, up) in zip(plane.sides, places, strict=False):
        box = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
        axis.text(x, y, letter, transform=axis.transAxes, ha=across, va=up, color="white", fontsize=8, bbox=box)
    return drawn


def _grey(picture: np.ndarray) -> np.ndarray:
    return picture.mean(-1) if picture.ndim == 3 else picture


def _overlay(axis: Any, plane: Plane, fixed: np.ndarray, moving: np.ndarray) -> None:
    show(axis, plane, preview.overlay(fixed, moving))


def _checkerboard(axis: Any, plane: Plane, fixed: np.ndarray, moving: np.ndarray) -> None:
    squares = (np.indices(fixed.shape[:2]) // max(1, max(fixed.shape[:2]) // 8)).sum(0) % 2
    show(axis, plane, np.where(squares if fixed.ndim == 2 else squares[..., None], moving, fixed))


def _edges(axis: Any, plane: Plane, fixed: np.ndarray, moving: np.ndarray) -> None:
    ridge = preview.outlines(_grey(fixed))
    ink = [1, 0.3, 0] if moving.ndim == 2 else [0, 1, 0]  # Few stains and few photographs of tissue are green.
    show(axis, plane, np.where(ridge[..., None], ink, np.atleast_3d(np.nan_to_num(moving))))


def _difference(axis: Any, plane: Plane, fixed: np.ndarray, moving: np.ndarray) -> None:
    show(axis, plane, moving - fixed, cmap="RdBu_r", vmin=-0.5, vmax=0.5)


MODES: dict[str, tuple[Callable[..., None], str]] = {
    "overlay": (_overlay, "fixed in magenta, moving in green; grey where they agree"),
    "checkerboard": (_checkerboard, "fixed and moving in alternate squares"),
    "edges": (_edges, "the fixed image's edges on the moving image"),
    "difference": (_difference, "moving minus fixed, from -0.5 (blue) to 0.5 (red) of their ranges"),
}

IN_COLOUR = ("checkerboard", "edges")
"""The modes that keep a picture's own colours. In the others, colour is the message."""


def grid_row(axes: Sequence[Any], planes: Sequence[Plane], transform: Transform, read: Callable) -> None:
    """Draw a regular grid carried by the transform, projected onto each plane, over the fixed image."""
    first = parts_of(transform)[0]
    step = max(1, max(max(plane.points.shape[:2]) for plane in planes) // _LINES)
    for axis, plane, moved in zip(axes, planes, carry(first, planes), strict=True):
        show(axis, plane, 0.6 * read(plane.points))
        x, y = ((plane.points[0, 0, a] - moved[..., a]) / plane.pixel for a in plane.axes)
        axis.set_autoscale_on(False)
        for across, up in (
            (x[step // 2 :: step].T, y[step // 2 :: step].T),
            (x[:, step // 2 :: step], y[:, step // 2 :: step]),
        ):
            axis.plot(across, up, color="gold", linewidth=0.6)


def jacobian_row(axes: Sequence[Any], planes: Sequence[Plane], transform: Transform, read: Callable) -> None:
    """Draw log det J, from differences a pixel wide. Folds are black."""
    ndim, pixel = planes[0].points.shape[-1], planes[0].pixel
    corners = pixel * (np.eye(ndim + 1, ndim, -1) - 1 / (ndim + 1))  # Of a simplex about each point.
    first, *others = (carry(transform, [x._replace(points=x.points + shift) for x in planes]) for shift in corners)
    columns = [[(a - b) / pixel for a, b in zip(other, first, strict=True)] for other in others]
    volumes = [determinant([np.moveaxis(x, -1, 0) for x in column]) for column in zip(*columns, strict=True)]
    mirrored = is_reflected(np.concatenate([volume.ravel() for volume in volumes]))
    volumes = [-volume for volume in volumes] if mirrored else volumes
    logs = [
        np.log(np.where((volume > 0) & ~np.isnan(read(plane.points)), volume, np.nan))
        for volume, plane in zip(volumes, planes, strict=True)
    ]
    limit = max(0.1, np.percentile(np.abs(np.nan_to_num(np.concatenate([log.ravel() for log in logs]))), 99.8))
    for axis, plane, log in zip(axes, planes, logs, strict=True):
        drawn = show(axis, plane, log, cmap="RdBu_r", vmin=-limit, vmax=limit)
    label = "log |det J|, mirrored" if mirrored else "log det J"
    axes[-1].figure.colorbar(drawn, cax=axes[-1].inset_axes([1.03, 0, 0.04, 1]), label=label)


def convergence_row(figure: Any, results: Mapping[str, Result], **places: float) -> None:
    """Draw one panel a level. Runs with different numbers of levels are lined up at their last."""
    longest = max((result.history for result in results.values()), key=len)
    if not longest:
        raise ValueError("This result has no levels to plot.")
    axes = figure.subplots(1, len(longest), squeeze=False, gridspec_kw=places)[0]
    for number, (label, result) in enumerate(results.items()):
        for axis, level in zip(axes[len(axes) - len(result.history) :], result.history, strict=True):
            axis.plot(
                np.asarray(level.costs)[: int(level.iterations) + 1], color=f"C{number}", label=label, linewidth=1.2
            )
    for axis, level in zip(axes, longest, strict=True):
        axis.set_title(f"{level.model}, shrink {'×'.join(map(str, np.ravel(level.shrink)))}", fontsize=9, y=1)
        axis.set_xlabel("iteration", fontsize=8)
        axis.tick_params(labelsize=7)
        axis.locator_params(axis="x", integer=True, nbins=4)
    axes[0].set_ylabel("cost")
    if len(results) > 1:
        axes[-1].legend(fontsize=8)
