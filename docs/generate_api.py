"""Write docs/api.md from the docstrings: `python docs/generate_api.py`."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

PACKAGES = [
    "",
    ".transforms",
    ".metrics",
    ".regularizers",
    ".constraints",
    ".optim",
    ".cohort",
    ".evaluation",
    ".io",
    ".plot",
]
_SECTION = re.compile(r"^(Args|Attributes|Raises|Returns|Warns|Example):\n((?:(?: {4}.*)?\n)+)", re.MULTILINE)


def _section(match: re.Match[str]) -> str:
    body = textwrap.dedent(match[2]).strip()
    if match[1] == "Example":
        return f"```pycon\n{body}\n```\n\n"
    items = re.sub(r"^(\w+): ", r"- `\1`: ", body.replace("\n    ", " "), flags=re.MULTILINE)
    return f"{match[1]}:\n\n{items}\n\n"


def _signature(thing: Any) -> str:
    parts = []
    for name, parameter in inspect.signature(thing).parameters.items():
        if name.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = parameter.default
        shown = f"{type(default).__name__}(...)" if dataclasses.is_dataclass(default) else repr(default)
        shown = "..." if " at 0x" in shown else shown
        parts.append(
            "**" * (parameter.kind is parameter.VAR_KEYWORD) + name + f"={shown}" * (default is not parameter.empty)
        )
    return f"({', '.join(part for part in parts if part != 'self')})"


def _entry(name: str, thing: Any) -> str:
    takes_arguments = inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or "Args:" in (thing.__doc__ or "")
    text = f"### `{name}`\n\n" + (f"`{name}{_signature(thing)}`\n\n" if takes_arguments else "")
    text += _SECTION.sub(_section, f"{inspect.getdoc(thing)}\n").strip() + "\n"
    members = (
        [(key, getattr(thing, key)) for key in vars(thing) if not key.startswith("_")] if inspect.isclass(thing) else []
    )
    listed = [
        f"- `.{key}{'' if isinstance(member, property) else _signature(member)}`: {member.__doc__.splitlines()[0]}\n"
        for key, member in members
        if (inspect.isfunction(member) or inspect.ismethod(member) or isinstance(member, property)) and member.__doc__
    ]
    return text + "\n" * bool(listed) + "".join(listed)


def render() -> str:
    pages, seen = (
        [
            "# API reference\n\nGenerated from the docstrings. These names are the public interface; all "
            "others may change.\n\nThe examples take for granted the imports and the two small images of "
            "[conftest.py](../conftest.py): `moving` shows what `fixed` does, 3 mm further along the first axis.\n"
        ],
        set(),
    )
    for suffix in PACKAGES:
        package = importlib.import_module(f"jaxreg{suffix}")
        pages.append(f"## `{package.__name__}`\n\n{inspect.getdoc(package)}\n")
        pages += [_entry(name, getattr(package, name)) for name in package.__all__ if name not in seen]
        seen.update(package.__all__)
    return "\n".join(pages)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
