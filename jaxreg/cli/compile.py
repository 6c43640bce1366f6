"""The command that fills the cache of compiled programs."""

import time

import click

from jaxreg.cli import options


@click.command(name="compile")
@options.quiet
def compile_programs(quiet: bool) -> None:
    """Compile ahead of time, for a cluster or a container.

    It covers every model's default call and what follows it, for 2D and 3D images of any size. Run it on the kind of
    processor that will do the work. JAXREG_CACHE moves the cache.
    """
    from jaxreg.backend import cache
    from jaxreg.backend.progress import progress_bar
    from jaxreg.cli import warm_up

    if (folder := cache.folder()) is None:
        raise ValueError(f"The cache is off, so there is nothing to fill. Set {cache.VARIABLE} to a folder.")
    cache.check_writable(folder)
    started = time.perf_counter()
    with progress_bar(options.shows_progress(quiet), iterable=warm_up.KINDS, unit="kind", leave=False) as bar:
        for ndim, values in bar:
            warm_up.fill(ndim, values, warm_up.MODELS, fully=True)
    sizes = [status.st_size for status in cache.entries(folder).values()]
    seconds = time.perf_counter() - started
    click.echo(f"{len(sizes)} programs, {sum(sizes) / 1e6:.1f} MB, are in {folder} after {seconds:.0f} s.")
