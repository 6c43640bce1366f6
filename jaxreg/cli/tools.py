"""The commands that carry points by a transform, or convert it."""

from pathlib import Path
from typing import Any

import click

import jaxreg
from jaxreg.cli import options
from jaxreg.cli.chains import chain_argument, link_options, load_links, only_chain, report_residual

_SPACE = click.Choice(["fixed", "moving"])
_like = click.option(
    "--like", type=options.PATH, metavar="FIXED", help="The fixed image, for the formats that need its grid."
)
_moving = click.option(
    "--moving", type=options.PATH, metavar="MOVING", help="The moving image, for FSL, AFNI and LTA affines."
)


@click.command()
@click.argument("points", type=options.PATH)
@chain_argument
@click.option("--from", "source", type=_SPACE, required=True, help="The space that POINTS are in.")
@click.option("--to", "target", type=_SPACE, required=True, help="The space to carry them to.")
@options.output_file
@click.option("--coordinates", type=click.Choice(["ras", "lps"]), help="Of plain tables, in and out.  [default: ras]")
@_like
@_moving
@link_options
def points(
    points: Path,
    transforms: tuple[Path, ...],
    source: str,
    target: str,
    output: Path,
    coordinates: str | None,
    like: Path | None,
    moving: Path | None,
    **links: Any,
) -> None:
    """Carry POINTS between fixed and moving space.

    Point files are .csv, .tsv, Slicer's .fcsv and .mrk.json, and elastix's .txt and .pts. Several transforms are a
    chain from fixed to moving space, as for `jaxreg warp`.
    """
    import numpy as np

    from jaxreg.io.files import protect

    if source == target:
        raise click.UsageError(f"--from and --to are both {source}. One is fixed and the other moving.")
    protect([points, *transforms, like, moving, *links["via"]], [output])
    loaded = jaxreg.io.load_points(points, like=like if source == "fixed" else moving, coordinates=coordinates)
    mapping = only_chain(load_links(transforms, like, moving, links, loaded.coordinates.shape[-1]))
    mapping = mapping if source == "fixed" else mapping.inverse()
    carried = jaxreg.io.Points(np.asarray(mapping(loaded.coordinates), np.float64).round(9), loaded.labels)
    report_residual(mapping, loaded.coordinates)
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
