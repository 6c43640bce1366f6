"""Several transform files that act one after another."""

from collections.abc import Collection, Sequence
from pathlib import Path

from jaxreg.image.image import Image
from jaxreg.io.files import existing
from jaxreg.io.transforms import frames
from jaxreg.io.transforms.formats import is_ambiguous, load_transform
from jaxreg.transforms import Transform, compose
from jaxreg.transforms.composed import dimension_of


def _formats(paths: Sequence[Path], given: Sequence[str]) -> list[str | None]:
    """Return the format of each file: one that is given alone is for the files that do not say theirs."""
    if len(given) == len(paths):
        return [None if name == "auto" else name for name in given]
    if len(given) > 1:
        raise ValueError(
            f"There are {len(given)} formats for {len(paths)} transforms. Give one for each, with auto where the file "
            "says; or one for all that do not say."
        )
    return [given[0] if given and path.is_file() and is_ambiguous(path) else None for path in paths]


def load_chain(
    paths: Sequence[Path],
    spaces: Sequence[Image | None],
    ndim: int,
    formats: Sequence[str] = (),
    inverted: Collection[int] = (),
) -> list[Transform]:
    """Return the chain as one transform or, if a link is a folder of frames, as one for each frame.

    Args:
        paths: in the order that they act on a point.
        spaces: an image, where one is known, of the space before each link and of that after the last.
        ndim: of the image or the points that it is applied to.
        inverted: the indices of the links whose files point the other way.
    """
    paths, links = [existing(path) for path in paths], []
    for index, (path, kind) in enumerate(zip(paths, _formats(paths, formats), strict=True)):
        fixed, moving = spaces[index : index + 2][:: -1 if index in inverted else 1]
        try:
            link = (
                frames.load(path) if path.is_dir() else [load_transform(path, like=fixed, moving=moving, format=kind)]
            )
        except ValueError as error:
            if len(paths) > 1 and None in (fixed, moving) and "`like`" in str(error):
                error.add_note("In a chain, give the images between its links with --via.")
            raise
        if dimension_of(link[0]) != ndim:
            raise ValueError(f"The transform {path} is {dimension_of(link[0])}D, but what it is applied to is {ndim}D.")
        links.append([one.inverse() for one in link] if index in inverted else link)
    counts = {len(link) for link in links} - {1}
    if len(counts) > 1:
        raise ValueError(f"The chain's folders hold {' and '.join(map(str, sorted(counts)))} frames, which must agree.")
    return [compose(*(link[frame % len(link)] for link in links)) for frame in range(max(counts, default=1))]
