"""The syntax of elastix's parameter files: `(Key value ...)` entries, or TOML."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.io.text import read_text

_TOKEN = re.compile(r'"[^"]*"|//.*|[()]|(?:[^\s()"/]|/(?!/))+|"')


class Parameters(dict[str, list[str]]):
    """The `(Key value ...)` entries of one file."""

    @classmethod
    def parse(cls, text: str) -> "Parameters":
        entries = cls()
        current: list[str] | None = None
        for number, line in enumerate(text.splitlines(), 1):
            for token in _TOKEN.findall(line):
                if token.startswith("//"):
                    break
                if token == "(" and current is None:
                    current = []
                elif token == ")" and current:
                    if entries.get(current[0], current[1:]) != current[1:]:
                        raise ValueError(f"line {number} gives {current[0]} a second, different value")
                    entries[current[0]], current = current[1:], None
                elif current is None or token in ("(", ")", '"'):
                    raise ValueError(f"line {number} is not of the form (Key value ...)")
                else:
                    current.append(token.strip('"'))
        if current is not None:
            raise ValueError("it ends inside an entry, so it is truncated")
        return entries

    def word(self, key: str, default: str | None = None) -> str:
        if not self.get(key) and default is None:
            raise ValueError(f"it has no {key}, which a TransformParameters file needs")
        return (self.get(key) or [default or ""])[0]

    def choice(self, key: str, *words: str) -> str:
        """Return an entry that is one of some words, of which the first is the default."""
        if (word := self.word(key, words[0])) not in words:
            raise ValueError(f"{key} is {word!r}, and should be {' or '.join(words)}")
        return word

    def numbers(self, key: str, count: int | None = None, default: Any = None) -> np.ndarray:
        if key not in self and default is not None:
            return np.asarray(default, np.float64)
        self.word(key)
        try:
            values = np.array(self[key], np.float64)
        except ValueError:
            raise ValueError(f"{key} holds something that is not a number") from None
        if count not in (None, len(values)) or not np.isfinite(values).all():
            raise ValueError(f"{key} should hold {count or 'only'} finite numbers, and has {len(values)} values")
        return values


def _is_toml(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def read_parameters(path: Path) -> Parameters:
    text = read_text(path)
    if not _is_toml(path):
        return Parameters.parse(text)
    try:
        entries = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML: {error}") from error
    lists = {key: value if isinstance(value, list) else [value] for key, value in entries.items()}
    return Parameters(
        {key: [str(x).lower() if isinstance(x, bool) else str(x) for x in own] for key, own in lists.items()}
    )


def write_parameters(entries: Mapping[str, Any], path: Path) -> None:
    def line(key: str, value: Any) -> str:
        if _is_toml(path):
            return f"{key} = {json.dumps(np.asarray(value).tolist(), ensure_ascii=False)}\n"
        words = f'"{value}"' if isinstance(value, str) else " ".join(map(repr, np.ravel(value).tolist()))
        return f"({key} {words})\n"

    path.write_text("".join(line(*entry) for entry in entries.items()), encoding="utf-8")
