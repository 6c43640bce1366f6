"""The command that shows the shipped recipes."""

import click

from jaxreg.core import shipped


@click.command()
@click.argument("name", required=False)
def recipe(name: str | None) -> None:
    """List the recipes that come with jaxreg, or print one.

    Pass a NAME as --recipe, or start your own from it: jaxreg recipe sdika > study.toml
    """
    if name is not None:
        click.echo(shipped.recipe(name).read_bytes(), nl=False)
        return
    for own, path in shipped.recipes().items():
        click.echo(f"{own:18}".encode() + path.read_bytes().splitlines()[0].removeprefix(b"#"))
