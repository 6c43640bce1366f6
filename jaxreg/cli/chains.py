"""The commands that evaluate a chain of transforms on a grid."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

import jaxreg
from jaxreg.cli import options

chain_argument = click.argument("transforms", type=options.PATH, nargs=-1, required=True, metavar="TRANSFORM...")
link_options = options.several(
    click.option(
        "--invert", type=click.IntRange(1), multiple=True, metavar="N", help="Use the inverse of the Nth TRANSFORM."
    ),
    click.option(
        "--via",
        type=options.PATH,
        multiple=True,
        metavar="IMAGE",
        help="The image between two links, for FSL and AFNI affines. Repeat it for each gap, in order.",
    ),
    click.option(
        "--transform-format",
        multiple=True,
        metavar="NAME",
        help="Where a file does not say: ras for greedy's or NiftyReg's matrix, fsl for FLIRT's. Give it once, or for "
        "each TRANSFORM, with auto for those that say.",
    ),
)


def report_residual(transform: Any, points: Any) -> None:
    """Report how well the iterated inverses of a chain were found."""
    from jaxreg.transforms.composed import parts_of

    parts = parts_of(transform)
    for index, part in enumerate(parts):
        if isinstance(part, jaxreg.transforms.Inverse):
            residuals = part.residual(jaxreg.transforms.Composed(parts[:index])(points) if index else points)
            click.echo(f"Largest residual of the inverse: {float(residuals.max()):.2g} mm", err=True)


def load_links(paths: Sequence[Path], fixed: Any, moving: Any, links: dict[str, Any], ndim: int) -> list[Any]:
    """Return the chain of a command's arguments, as `load_chain` does."""
    from jaxreg.io.images.series import as_grid
    from jaxreg.io.transforms.chains import load_chain

    gaps = len(paths) - 1
    if len(links["via"]) not in (0, gaps):
        raise click.UsageError(
            f"--via is needed once for each gap between transforms: {gaps}, not {len(links['via'])}."
        )
    if max(links["invert"], default=0) > len(paths):
        raise click.UsageError(f"--invert {max(links['invert'])} names no transform: they are 1 to {len(paths)}.")
    between = list(links["via"]) or [None] * gaps
    spaces = [None if image is None else as_grid(image, "image") for image in (fixed, *between, moving)]
    return load_chain(paths, spaces, ndim, links["transform_format"], {n - 1 for n in links["invert"]})


def only_chain(chains: Sequence[Any]) -> Any:
    if len(chains) > 1:
        raise ValueError("A folder of frames has a transform for each. Give one frame's file.")
    return chains[0]


@click.command()
@click.argument("image", type=options.PATH)
@chain_argument
@click.option("--like", type=options.PATH, metavar="FIXED", help="The image whose grid the result has.")
@options.output_file
@click.option("--labels", is_flag=True, help="IMAGE is a label map: keep its values and its type.")
@click.option("--smooth", is_flag=True, help="As --labels, with smooth outlines in place of the nearest voxel's label.")
@click.option("--inverse", is_flag=True, help="IMAGE is in fixed space, and --like is the moving image.")
@click.option("--interpolation", type=click.Choice(["nearest", "linear", "cubic"]), help="[default: linear]")
@click.option("--fill", type=float, help="The value outside IMAGE.  [default: 0]")
@click.option("--antialias/--no-antialias", default=True, help="Average first, onto a coarser grid.  [default: yes]")
@click.option("--header-only", is_flag=True, help="Keep the voxels, and put a linear transform in the header.")
@click.option("--modulate", is_flag=True, help="Multiply by det J, so that each region keeps its total signal.")
@link_options
def warp(
    image: Path,
    transforms: tuple[Path, ...],
    like: Path | None,
    output: Path,
    labels: bool,
    smooth: bool,
    inverse: bool,
    interpolation: str | None,
    fill: float | None,
    antialias: bool,
    header_only: bool,
    modulate: bool,
    **links: Any,
) -> None:
    """Pull IMAGE from moving space into fixed space.

    Several transforms, of any formats, are a chain that resamples once. List them in the order that they act on a
    point, as in ANTs: first the one whose fixed image is --like, and last the one whose moving image is IMAGE. The
    folder from `jaxreg motion` gives each frame of a series its own.
    """
    from jaxreg.core.notices import warn
    from jaxreg.evaluation.measures import spread_over
    from jaxreg.io.files import protect
    from jaxreg.io.images.formats import check_image_suffix
    from jaxreg.io.images.series import Series, as_grid, save_frames
    from jaxreg.transforms.warping import modulated, tabulated, volume_factors

    if like is None and not header_only:
        raise click.UsageError("Missing option '--like'.")
    if modulate and (labels or smooth):
        raise click.UsageError("--modulate scales intensities, so it cannot go with labels.")
    check_image_suffix(output)
    protect([image, *transforms, like, *links["via"]], [output])
    if (labels or smooth) and interpolation not in (None, "nearest"):
        warn("--interpolation does not apply to labels. For smooth outlines, give --smooth.")
    series, grid = Series.of(image, "image", labels=labels or smooth), None if like is None else as_grid(like, "like")
    fixed, moving = (series.whole, grid) if inverse else (grid, series.whole)
    chains = load_links(transforms, fixed, moving, links, (grid or series.whole).ndim)
    chains = [only_chain(chains)] if header_only else chains
    if len(chains) > 1 and series.extra != (len(chains),):
        raise ValueError(
            f"The chain has a transform for each of {len(chains)} frames, but the image's shape is "
            f"{series.whole.data.shape}. Give the whole series, or one frame's file in place of the folder."
        )
    chains = [chain.inverse() if inverse else chain for chain in chains]
    factors = None
    if grid is not None:
        report_residual(chains[0], spread_over(grid))
        if series.extra and len(chains) == 1 and not header_only:  # The frames share this work.
            factors = volume_factors(series.whole, chains[0], grid, fill or 0.0) if modulate else None
            chains = [tabulated(chains[0], grid)]

    def pull(frame: Any, chain: Any) -> Any:
        if (labels or smooth) and not header_only:
            return jaxreg.warp_labels(frame, chain, grid, fill=None if fill is None else round(fill), smooth=smooth)
        how = {
            "interpolation": interpolation or "linear",
            "fill": fill or 0.0,
            "antialias": antialias,
            "modulate": modulate and factors is None,
        }
        warped = jaxreg.warp(frame, chain, grid, **how, header_only=header_only)  # type: ignore[arg-type]
        return warped if factors is None else warped.replace(data=modulated(warped.data, factors))

    save_frames(map(pull, series.frames(), itertools.cycle(chains)), series.extra, output)


def _affine_changes(transform: Any) -> list[float]:
    """Return the determinant of each affine within a transform."""
    import numpy as np

    from jaxreg.transforms.composed import parts_of

    found = []
    for part in parts_of(transform):
        if isinstance(part, jaxreg.transforms.Affine):
            found.append(float(np.linalg.det(part.matrix)))
        elif isinstance(part, jaxreg.transforms.Inverse):
            found += [1 / change for change in _affine_changes(part.forward)]
    return found


@click.command()
@chain_argument
@click.option("--like", type=options.PATH, required=True, metavar="FIXED", help="The image whose grid the result has.")
@options.output_file
@click.option("--log", is_flag=True, help="Write the natural logarithm, which is NaN at a fold.")
@click.option("--without-affine", is_flag=True, help="Divide out the affine's change of volume, such as head size.")
@click.option("--moving", type=options.PATH, metavar="MOVING", help="The moving image, for FSL and AFNI affines.")
@link_options
def jacobian(
    transforms: tuple[Path, ...],
    like: Path,
    output: Path,
    log: bool,
    without_affine: bool,
    moving: Path | None,
    **links: Any,
) -> None:
    """Map det J: moving volume over fixed volume.

    It is above 1 where the moving anatomy is the larger. Several transforms are a chain, as for `jaxreg warp`.
    """
    import numpy as np

    from jaxreg.evaluation.measures import logarithm
    from jaxreg.io.files import protect
    from jaxreg.io.images.formats import check_image_suffix
    from jaxreg.io.images.series import as_grid
    from jaxreg.transforms.warping import is_reflected

    check_image_suffix(output)
    protect([*transforms, like, moving, *links["via"]], [output])
    grid = as_grid(like, "like")
    chain = only_chain(load_links(transforms, grid, moving, links, grid.ndim))
    volumes = jaxreg.jacobian_determinant(chain, grid)
    if without_affine:
        if not (changes := _affine_changes(chain)):
            raise ValueError("This transform has no affine of its own to leave out. In a dense field, it is mixed in.")
        volumes = volumes.replace(data=np.asarray(volumes.data) / math.prod(changes))
    jaxreg.save_image(logarithm(volumes) if log else volumes, output)
    data = np.asarray(volumes.data)
    side, count = ("below", (data >= 0).sum()) if is_reflected(data) else ("above", (data <= 0).sum())
    folds = f", and not {side} 0 at {count:,} voxels" if count else ""
    folds += ". The transform is a reflection, so the ratio of volumes is |det J|" * (side == "below")
    click.echo(
        f"det J is {data.min():.3f} to {data.max():.3f}, with median {np.median(data):.3f}{folds}. Wrote {output}"
    )
