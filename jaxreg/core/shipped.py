"""The recipes that come with the package."""

from pathlib import Path

from jaxreg.core.names import choose


def recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parents[1] / "recipes").glob("*.toml"))}


def recipe(name: str) -> Path:
    try:
        return choose("recipe", name.lower(), recipes())
    except ValueError as error:
        raise ValueError(f"{error} Or give the path of a TOML file.") from error
