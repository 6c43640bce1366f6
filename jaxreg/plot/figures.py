"""Whole figures."""

import functools
import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxreg.core.names import choose
from jaxreg.image import preview
from jaxreg.image.preview import Plane
from jaxreg.io.files import optional
from jaxreg.io.images.formats import as_image
from jaxreg.plot import panels
from jaxreg.registration.result import Result
from jaxreg.transforms import Transform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 256
_WIDTH = 10.0


def _as_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def new_figure(width: float, height: float, layout: str = "constrained") -> Any:
    """Return a figure that pyplot does not hold on to, and that a notebook shows."""
    figure = optional("matplotlib.figure", "plot", "Plotting").Figure(figsize=(width, height), layout=layout)
    figure._repr_png_ = functools.partial(_as_png, figure)
    return figure


def _lines(rows: int) -> int:
    """The rows of a 2D image lie side by side, in so many lines."""
    return 1 if rows <= 4 else 2


def _size(planes: Sequence[Plane], rows: int) -> tuple[float, float]:
    """Return the inches for some rows of views."""
    lines = _lines(rows) if len(planes) == 1 else rows
    across = sum(plane.points.shape[1] for plane in planes) * rows // lines
    scale = min(_WIDTH / across, 3.6 / max(len(plane.points) for plane in planes))
    height = (scale * max(len(plane.points) for plane in planes) + 0.15) * lines
    return max(scale * across + 1, 5), height + 0.65


def _rows(figure: Any, planes: Sequence[Plane], labels: Sequence[str], **places: float) -> Any:
    options = {"squeeze": False, "gridspec_kw": places}
    if len(planes) == 1:
        axes = figure.subplots(lines := _lines(len(labels)), len(labels) // lines, **options).reshape(-1, 1)
    else:
        axes = figure.subplots(len(labels), 3, **options, width_ratios=[plane.points.shape[1] for plane in planes])
        for axis, plane in zip(axes[0], planes, strict=True):
            axis.set_title(plane.name, fontsize=10, y=1)  # Finding its place takes as long as drawing the axes.
    for row, label in zip(axes, labels, strict=True):
        (row[0].set_title if len(planes) == 1 else row[0].set_ylabel)(label, fontsize=10)
    return axes


def _start(image: Any, center: Any, labels: Sequence[str]) -> tuple[Any, list[Plane], Any]:
    planes = preview.planes(image, _PIXELS, center)
    figure = new_figure(*_size(planes, len(labels)))
    return figure, planes, _rows(figure, planes, labels)


def _transform(source: Transform | Result) -> Transform:
    return source.transform if isinstance(source, Result) else source


def _as_it_is(image: Any) -> Callable[[Any], Any]:
    return preview.in_colour(image) if preview.has_colour(image) else preview.reader(image)


def _labels(fixed: Any, moving: Any, mode: str, registered: bool) -> list[str]:
    """Name the rows of a comparison. Where its mode hides their colours, the two pictures come first."""
    hidden = mode not in panels.IN_COLOUR and (preview.has_colour(fixed) or preview.has_colour(moving))
    pictures = ["fixed", "moving, registered" if registered else "moving"] * hidden
    return pictures + (["before", "after"] if registered else [""])


def views(image: Any, *, center: Any = None) -> "Figure":
    """Show three orthogonal views through `center`, a world point, or through the middle of the image.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        center: the point, in RAS millimetres, that the slices pass through. The default is the middle.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> jaxreg.plot.views(fixed).savefig("picture.png")
    """
    image = as_image(image, "image")
    (figure, planes, axes), read = _start(image, center, [""]), _as_it_is(image)
    for axis, plane in zip(axes[0], planes, strict=True):
        panels.show(axis, plane, read(plane.points))
    return figure


def _compare_rows(
    axes: Any, planes: Sequence[Plane], fixed: Any, moving: Any, transform: Transform | None, mode: str
) -> str:
    draw, caption = choose("mode", mode, panels.MODES)
    coloured = preview.has_colour(fixed) or preview.has_colour(moving)
    read_fixed, read_moving = map(
        preview.in_colour if coloured and mode in panels.IN_COLOUR else preview.reader, (fixed, moving)
    )
    positions = [[plane.points for plane in planes]] + ([] if transform is None else [panels.carry(transform, planes)])
    if len(axes) > len(positions):
        for (axis,), image, (points,) in zip(axes, (fixed, moving), (positions[0], positions[-1]), strict=False):
            panels.show(axis, planes[0], _as_it_is(image)(points))
    for row, moved in zip(axes[-len(positions) :], positions, strict=True):
        for axis, plane, points in zip(row, planes, moved, strict=True):
            draw(axis, plane, read_fixed(plane.points), read_moving(points))
    return caption


def compare(
    fixed: Any, moving: Any, transform: Transform | Result | None = None, *, mode: str = "overlay", center: Any = None
) -> "Figure":
    """Show two images together, as their headers place them and, given a transform or a result, after it.

    Args:
        fixed: an `Image`, or anything that `register` takes for one.
        moving: likewise.
        transform: a `Transform` or a `Result`.
        mode: "overlay", "checkerboard", "edges" or "difference".
        center: the point, in RAS millimetres, that the slices pass through. The default is the middle.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> jaxreg.plot.compare(fixed, moving, mode="edges").savefig("picture.png")
    """
    fixed, moving = as_image(fixed, "fixed"), as_image(moving, "moving")
    if fixed.ndim != moving.ndim:
        raise ValueError(f"fixed is {fixed.ndim}D but moving is {moving.ndim}D.")
    figure, planes, axes = _start(fixed, center, _labels(fixed, moving, mode, transform is not None))
    figure.supxlabel(
        _compare_rows(axes, planes, fixed, moving, None if transform is None else _transform(transform), mode),
        fontsize=9,
    )
    return figure


def grid(transform: Transform | Result, like: Any, *, center: Any = None) -> "Figure":
    """Show a regular grid deformed by a transform. Of a chain it shows the first link: x + u(x), without the affine.

    Args:
        transform: a `Transform` or a `Result`.
        like: the fixed image.
        center: the point, in RAS millimetres, that the slices pass through. The default is the middle.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> deformation = jaxreg.evaluation.random_deformation(fixed)
        >>> jaxreg.plot.grid(deformation, fixed).savefig("picture.png")
    """
    like = as_image(like, "like")
    figure, planes, axes = _start(like, center, [""])
    panels.grid_row(axes[0], planes, _transform(transform), _as_it_is(like))
    return figure


def jacobian(transform: Transform | Result, like: Any, *, center: Any = None) -> "Figure":
    """Show log det J: red where the moving anatomy is larger than the fixed, blue where smaller, black at a fold.

    Args:
        transform: a `Transform` or a `Result`.
        like: the fixed image.
        center: the point, in RAS millimetres, that the slices pass through. The default is the middle.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> deformation = jaxreg.evaluation.random_deformation(fixed)
        >>> jaxreg.plot.jacobian(deformation, fixed).savefig("picture.png")
    """
    like = as_image(like, "like")
    figure, planes, axes = _start(like, center, [""])
    panels.jacobian_row(axes[0], planes, _transform(transform), preview.reader(like))
    return figure


def convergence(results: Result | Sequence[Result] | Mapping[str, Result]) -> "Figure":
    """Show the cost against the iteration on each level, for one result or several. A mapping's keys label them.

    Args:
        results: a `Result`, a list of them, or a mapping from labels to them.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> result = jaxreg.register(fixed, moving, "rigid")
        >>> jaxreg.plot.convergence(result).savefig("picture.png")
    """
    if not isinstance(results, Mapping):
        results = {str(n): result for n, result in enumerate([results] if isinstance(results, Result) else results)}
    levels = max(len(result.history) for result in results.values())
    figure = new_figure(min(12, 3.5 + 1.8 * levels), 3.2)
    panels.convergence_row(figure, results)
    return figure


def report(fixed: Any, moving: Any, result: Result, *, center: Any = None) -> "Figure":
    """Show a registration on one page: before and after, the deformation if there is one, and the convergence.

    Args:
        fixed: an `Image`, or anything that `register` takes for one.
        moving: likewise.
        result: of registering them.
        center: the point, in RAS millimetres, that the slices pass through. The default is the middle.

    Returns:
        A matplotlib `Figure`.

    Examples:
        >>> result = jaxreg.register(fixed, moving, "rigid")
        >>> jaxreg.plot.report(fixed, moving, result).savefig("picture.png")
    """
    fixed, moving = as_image(fixed, "fixed"), as_image(moving, "moving")
    planes, deformable = preview.planes(fixed, _PIXELS, center), not hasattr(result.transform, "matrix")
    compared = _labels(fixed, moving, "overlay", True)
    labels = compared + ["deformation", "volume change"] * deformable
    width, height = _size(planes, len(labels))
    doubts = [line for doubt in result.doubts for line in textwrap.wrap(f"In doubt, {doubt}: {doubt.message}", 130)]
    # Margins are given, in inches, since finding them would draw the figure three times.
    width, above, below = max(width, _WIDTH), 0.18 * len(doubts) + 0.1 * bool(doubts), 2.0
    figure = new_figure(width, above + height + below, "none")
    if doubts:
        figure.suptitle("\n".join(doubts), fontsize=9, color="firebrick", y=1 - 0.05 / (above + height + below))
    _, top, bottom = figure.subfigures(3, 1, height_ratios=[above + 1e-3, height, below])
    places = {"left": 0.35 / width, "right": 1 - 1.05 / width, "top": 1 - 0.7 / height, "bottom": 0.05 / height}
    axes = _rows(top, planes, labels, **places, wspace=0.03, hspace=0.04 if len(planes) > 1 else 0.12)
    caption = _compare_rows(axes[: len(compared)], planes, fixed, moving, result.transform, "overlay")
    top.suptitle(f"{result!r}\n{caption}", fontsize=10, y=1 - 0.05 / height)
    if deformable:
        panels.grid_row(axes[-2], planes, result.transform, _as_it_is(fixed))
        panels.jacobian_row(axes[-1], planes, result.transform, preview.reader(fixed))
    if result.history:
        places = {"left": 0.8 / width, "right": 1 - 0.15 / width, "top": 0.85, "bottom": 0.23}
        gap = 0.55 / ((width - 0.4) / len(result.history) - 0.55)  # Over the width of a panel.
        panels.convergence_row(bottom, {"": result}, **places, wspace=gap if 0 < gap < 2 else 2)
    return figure
