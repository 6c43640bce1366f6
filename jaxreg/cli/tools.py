"""The commands that apply or convert a transform."""

from pathlib import Path
from typing import Any

import click

import jaxreg
from jaxreg.cli import options

_SPACE = click.Choice(["fixed", "moving"])
_like = click.option(
    "--like", type=options.PATH, metavar="FIXED", help="The fixed image, for the formats that need its grid."
)
_moving = click.option(
    "--moving", type=options.PATH, metavar="MOVING", help="The moving image, for FSL, AFNI and LTA affines."
)


def _report_residual(inverse: Any, points: Any) -> None:
    """Report how well an iterated inverse was found."""
    if isinstance(inverse, jaxreg.transforms.Inverse):
        click.echo(f"Largest residual of the inverse: {float(inverse.residual(points).max()):.2g} mm", err=True)


@click.command()
@click.argument("image", type=options.PATH)
@click.argument("transform", type=options.PATH)
@click.option("--like", type=options.PATH, required=True, metavar="FIXED", help="The image whose grid the result has.")
@options.output_file
@click.option("--labels", is_flag=True, help="IMAGE is a label map: keep its values and its type.")
@click.option("--inverse", is_flag=True, help="IMAGE is in fixed space, and --like is the moving image.")
@click.option("--interpolation", type=click.Choice(["nearest", "linear", "cubic"]), default="linear", show_default=True)
@click.option("--fill", type=float, help="The value outside IMAGE.  [default: 0]")
@options.transform_format
def warp(
    image: Path,
    transform: Path,
    like: Path,
    output: Path,
    labels: bool,
    inverse: bool,
    interpolation: str,
    fill: float | None,
    transform_format: str | None,
) -> None:
    """Pull IMAGE from moving space into fixed space."""
    from jaxreg.evaluation.measures import spread_over
    from jaxreg.io.files import atomic, protect, suffix_of
    from jaxreg.io.images import check_image_suffix
    from jaxreg.io.nifti import copy_timing

    check_image_suffix(output)
    protect([image, transform, like], [output])
    source, grid = jaxreg.load_image(image), jaxreg.load_image(like)
    fixed, moving = (source, grid) if inverse else (grid, source)
    mapping = jaxreg.load_transform(transform, like=fixed, moving=moving, format=transform_format)
    mapping = mapping.inverse() if inverse else mapping
    if labels:
        warped = jaxreg.warp_labels(source, mapping, grid, fill=None if fill is None else round(fill))
    else:
        warped = jaxreg.warp(source, mapping, grid, interpolation=interpolation, fill=fill or 0.0)
    _report_residual(mapping, spread_over(grid))
    with atomic(output) as scratch:
        jaxreg.save_image(warped, scratch)
        if warped.data.ndim == 4 and suffix_of(output, (".nii", ".nii.gz")):
            copy_timing(image, scratch)


@click.command()
@click.argument("points", type=options.PATH)
@click.argument("transform", type=options.PATH)
@click.option("--from", "source", type=_SPACE, required=True, help="The space that POINTS are in.")
@click.option("--to", "target", type=_SPACE, required=True, help="The space to carry them to.")
@options.output_file
@click.option("--coordinates", type=click.Choice(["ras", "lps"]), help="Of plain tables, in and out.  [default: ras]")
@_like
@_moving
@options.transform_format
def points(
    points: Path,
    transform: Path,
    source: str,
    target: str,
    output: Path,
    coordinates: str | None,
    like: Path | None,
    moving: Path | None,
    transform_format: str | None,
) -> None:
    """Carry POINTS between fixed and moving space.

    Point files are .csv, .tsv, Slicer's .fcsv and .mrk.json, and elastix's .txt and .pts.
    """
    import numpy as np

    from jaxreg.io.files import protect

    if source == target:
        raise click.UsageError(f"--from and --to are both {source}. One is fixed and the other moving.")
    protect([points, transform, like, moving], [output])
    loaded = jaxreg.io.load_points(points, like=like if source == "fixed" else moving, coordinates=coordinates)
    mapping = jaxreg.load_transform(transform, like=like, moving=moving, format=transform_format)
    mapping = mapping if source == "fixed" else mapping.inverse()
    carried = jaxreg.io.Points(np.asarray(mapping(loaded.coordinates), np.float64).round(9), loaded.labels)
    _report_residual(mapping, loaded.coordinates)
    jaxreg.io.save_points(carried, output, coordinates=coordinates or "ras")


@click.command()
@click.argument("transform", type=options.PATH)
@options.output_file
@_like
@_moving
@click.option("--format", "format_", metavar="NAME", help="Of the output, where the suffix does not say: fsl or ras.")
@click.option("--inverse", is_flag=True, help="Write the inverse, for which the two images change places.")
@options.transform_format
def convert(
    transform: Path,
    output: Path,
    like: Path | None,
    moving: Path | None,
    format_: str | None,
    inverse: bool,
    transform_format: str | None,
) -> None:
    """Write TRANSFORM in another tool's format.

    \b
    .npz              jaxreg
    .tfm .mat .h5     ITK and ANTs
    .nii .nii.gz      ITK and ANTs displacement field
    .txt .toml        elastix
    .ras              greedy and NiftyReg affines
    .fsl .1D .lta     FSL, AFNI and FreeSurfer affines
    """
    from jaxreg.io.files import protect

    protect([transform, like, moving], [output])
    mapping = jaxreg.load_transform(transform, like=like, moving=moving, format=transform_format)
    if inverse:
        mapping, like, moving = mapping.inverse(), moving, like
    jaxreg.save_transform(mapping, output, like=like, moving=moving, format=format_)
