"""Recipes as TOML files."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from jaxreg.backend.fingerprint import BUILD
from jaxreg.core import shipped
from jaxreg.core.names import MODELS
from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import PathLike, existing, reading
from jaxreg.io.images.formats import as_image, save_image
from jaxreg.io.recipes.parts import Axes, Reader, as_plain, keyed, spelled
from jaxreg.io.text import read_text
from jaxreg.io.writing import atomic
from jaxreg.metrics import Metric
from jaxreg.objective.restrictions import Bodies
from jaxreg.optim import Optimizer
from jaxreg.planning.defaults import PRESETS
from jaxreg.planning.settings import DEFAULTS, SERIES, Recipe, settings_of, stages_in, stated_in
from jaxreg.planning.stage import METRICS, OPTIMIZERS, Search, Stage

FORMAT, VERSION = "jaxreg-recipe", 1
RECIPE = "recipe.toml"
WRITTEN = f"Written by jaxreg {BUILD}. To repeat the run, pass this file as --recipe."

_KEYS: dict[str, Any] = {
    "format": Literal[FORMAT],
    "version": int,
    "model": Literal[MODELS],
    "metric": Metric,
    "optimizer": Optimizer,
    "preset": Literal[tuple(PRESETS)],
    "stiffness": float,
    "detect_padding": bool,
    "mirror": bool,
    "along": Axes,
    "keep_rigid": Path,
    "template_iterations": int,
    "reference": int | Literal["group"],
    "cyclic": bool,
    "sections": bool,
    "search": Search,
    "stages": list[Stage],
}
_HINTS = {
    r"\bNone\b": "To take the default, leave the key out.",
    "[“”‘’]": "Use straight quotes.",
    "\xa0": "It has a non-breaking space. Use a plain one.",
    r"=\s*-?\d+,\d": "Write a decimal point, not a comma.",
    r"=\s*-?(\.\d|\d+\.(?!\d))": "Write a digit on each side of the decimal point.",
    r"\\": "Write a path with forward slashes.",
    r"=\s*(?!(?i:true|false|inf))[A-Za-z]": "Put quotes round a name.",
}
"""What people write that TOML does not allow, and the remedy."""


_CASED = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|[A-Z]+""")
"""Capitals outside text and comments. TOML would refuse True, and keep [[Stages]] apart from [[stages.levels]]."""


def _parse(original: str) -> dict[str, Any]:
    text = _CASED.sub(lambda found: found[1] or found[0].lower(), original)
    try:
        return tomllib.loads(text + "\n")
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = original.split("\n")[int(number[1]) - 1].strip()[:120] if number else ""
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line.partition("#")[0])), "")
        hint = "A key or a heading is given twice." if re.search("overwrite|twice|Duplicate", str(error)) else hint
        raise ValueError(f"it is not valid TOML: {error}{f' in `{line}`' * bool(line)}. {hint}".strip()) from error


def _check_places(table: Any) -> None:
    """A setting that is added at the end of a file lands under its last heading."""
    for key in ("search", "stages", "levels"):
        nested = table.get(key, []) if isinstance(table, dict) else []
        for inner in nested if isinstance(nested, list) else [nested]:
            for name in (
                "preset",
                "stiffness",
                "detect_padding",
                "template_iterations",
                *SERIES,
                *["mirror"] * (key != "search"),
            ):
                if isinstance(inner, dict) and name in inner:
                    raise ValueError(f"{name} belongs at the top of the file, before the first heading in brackets")
            _check_places(inner)


def locate(path: PathLike) -> Path:
    """Return a recipe's file. A bare name that is no file's stands for a recipe that jaxreg ships."""
    is_taken = Path(path).is_file() or (Path(path).is_dir() and str(path) not in shipped.recipes())
    if re.fullmatch(r"[\w-]+", str(path)) and not is_taken:
        return shipped.recipe(str(path))
    return existing(path)


def load_recipe(path: PathLike) -> Recipe:
    """Read a recipe, to pass as the model of `register`, `plan`, `register_batch` or a cohort's functions.

    It is a list of stages, and brings along the file's other settings, such as the preset. They hold where the call
    leaves that argument at its default. The list is empty if the file names a model. Nothing in the file is executed.

    Args:
        path: a TOML file, or the name of a recipe that jaxreg ships.

    Returns:
        The stages, as a list that carries the other settings.

    Raises:
        ValueError: a key or a name is unknown, or a value is of the wrong kind. The message says where.

    Examples:
        >>> load_recipe("volume-preserving")[-1].constraint.margin
        0.02
    """
    path = locate(path)
    with reading(path, "a recipe"):
        if path.is_dir():
            raise ValueError(f"it is a folder. Give a file, such as {path / RECIPE}")
        table = _parse(read_text(path))
        if not table:
            warn(f"{path} has no settings, so this is the default call.")
        # A later version may have keys that this one lacks.
        version = next((value for key, value in table.items() if key.lower() == "version"), VERSION)
        if type(version) in (int, float) and version != VERSION:
            raise ValueError(f"it has format version {version}, and this jaxreg reads {VERSION}. Upgrade jaxreg")
        _check_places(table)
        found = Reader(path.parent).table(table, _KEYS)
        stages = [*([found["search"]] if "search" in found else []), *found.get("stages", [])]
        if stages and "model" in found:
            raise ValueError("it names a model at its top, and also lists stages. Keep one or the other")
        if not 0 < found.get("stiffness", 1) < float("inf") or found.get("template_iterations", 1) < 1:
            raise ValueError("stiffness and template_iterations must be positive numbers")
        for key, names in (("metric", METRICS), ("optimizer", OPTIMIZERS)):
            # A bare name stays one, so that a cohort sees the same settings as from the option.
            if isinstance(name := keyed(table, _KEYS).get(key), str):
                found[key] = next((own for own in names if own == name.lower()), found[key])
        settings = {key: found[key] for key in DEFAULTS if key in found}
        series = {key: found[key] for key in SERIES if key in found}
        return Recipe(stages, settings, found.get("template_iterations"), path.absolute(), series)


def _text(content: Mapping[str, Any], notes: Sequence[str]) -> str:
    """Return TOML with a heading for the search, each stage and each level, and a line for each of their parts."""
    import tomlkit  # Only writing needs it.

    def inline(value: Any) -> Any:
        if not isinstance(value, dict | list):
            return value
        if isinstance(value, list):
            items = tomlkit.array()
            items.extend(map(inline, value))
            return items.multiline(isinstance(value[0], dict | list))
        table = tomlkit.inline_table()
        table.update({key: inline(item) for key, item in value.items()})
        return table

    def block(table: Mapping[str, Any], heading: str = "") -> str:
        nested = {"search": "[search]", "stages": "[[stages]]", "levels": "[[stages.levels]]"}
        lines = [tomlkit.dumps({key: inline(value)}) for key, value in table.items() if key not in nested]
        for key in filter(table.__contains__, nested):
            lines += [block(one, f"\n{nested[key]}\n") for one in ([table[key]] if key == "search" else table[key])]
        return heading + "".join(lines)

    return block(content, "".join(f"# {note}\n" for note in notes))


def write_recipe(
    settings: Mapping[str, Any], path: PathLike, rounds: int | None = None, notes: Sequence[str] = ()
) -> None:
    """Write the settings of a call. Those at their defaults are left out, and masks go beside the file."""
    masks: dict[str, Image] = {}

    def keep(mask: Image | Bodies) -> str:
        kind, mask = ("rigid", mask.labels) if isinstance(mask, Bodies) else ("exempt", mask)
        name = next((name for name, known in masks.items() if known is mask), None)
        masks[name := name or f"{Path(path).stem}.{kind}-{len(masks) + 1}.nii.gz"] = mask
        return name

    stages = stages_in(settings["model"])
    if not isinstance(settings["model"], str) and not (stages and all(isinstance(x, Search | Stage) for x in stages)):
        raise TypeError("A recipe is a list of Stage objects, such as a plan's `stages`, or the name of a model.")
    if any(isinstance(stage, Search) for stage in stages[1:]):
        raise ValueError("Search finds the start, so it must be the first stage.")
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    if stages and isinstance(stages[0], Search):
        content["search"] = as_plain(stages[0], keep)
    if listed := [as_plain(stage, keep) for stage in stages if isinstance(stage, Stage)]:
        content["stages"] = listed
    if not stages:
        content["model"] = spelled("model", settings["model"], MODELS)
    if not isinstance(regions := settings["keep_rigid"], Path | Bodies | None):
        settings = {**settings, "keep_rigid": Bodies.of(as_image(regions, "keep_rigid", labels=True))}
    stated = [key for key in DEFAULTS if key != "model" and settings[key] != DEFAULTS[key]]
    content |= {key: as_plain(settings[key], keep) for key in stated}
    content |= {key: settings[key] for key, usual in SERIES.items() if settings.get(key, usual) is not usual}
    text = _text(content | ({} if rounds is None else {"template_iterations": rounds}), notes)
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
        for name, mask in masks.items():
            save_image(mask, scratch.with_name(name))


def lies_in(folder: Path, recipe: Any) -> bool:
    """Whether a run's recipe is the one in its output folder, which must then be left as its author wrote it."""
    source, target = getattr(recipe, "source", None), folder.expanduser() / RECIPE
    return source is not None and source.exists() and target.exists() and source.samefile(target)


def protect_recipe(
    folder: Path, recipe: Any, settings: Mapping[str, Any], rounds: int | None = None, series: Any = None
) -> None:
    """Refuse a run whose recipe lies in its output folder, but would not repeat it."""
    if not lies_in(folder, recipe):
        return
    if stated_in(recipe) != settings or rounds not in (None, recipe.rounds) or series not in (None, recipe.series):
        raise ValueError(
            f"{folder / RECIPE} is also an input, and would be overwritten, since other arguments change its "
            "settings. Put them in the file, or choose another output."
        )


def save_recipe(stages: str | Stage | Sequence[Search | Stage], path: PathLike) -> None:
    """Write a list of stages, a loaded recipe or a model's name as a TOML file, atomically.

    A constraint's `exempt` mask is saved beside the file.

    Args:
        stages: what `register` takes as its model.
        path: of the TOML file.

    Raises:
        ValueError: a stage holds code: a part of your own, or an optax optimiser.

    Examples:
        >>> jaxreg.io.save_recipe([jaxreg.Stage("affine", "ncc")], "study.toml")
        >>> jaxreg.io.load_recipe("study.toml")[0].metric
        NCC()
    """
    write_recipe(settings_of(stages) | getattr(stages, "series", {}), path, getattr(stages, "rounds", None))
