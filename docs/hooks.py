"""Add to the site what lies outside docs/: the README, the changelog, the notebooks and some linked files."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
ATTACHED = ("LICENSE", "CITATION.cff", "conftest.py", "examples/mind.py")
_LINK = re.compile(r"(?<=\]\()(?!http)([^)#]+)")


def _on_the_site(path: Path) -> str:
    name = path.resolve().relative_to(ROOT.resolve()).as_posix()
    return PAGES.get(name, name).removeprefix("docs/").replace(".ipynb", ".md")


def _relinked(text: str, source: Path) -> str:
    """Turn links that work in the repository into those that work on the site."""
    up = "../" * _on_the_site(source).count("/")
    return _LINK.sub(lambda link: up + _on_the_site(source.parent / link[0]), text)


def on_files(files: Files, config: Any) -> Files:
    def add(path: Path, content: str | bytes) -> None:
        files.append(File.generated(config, _on_the_site(path), content=content, inclusion=InclusionLevel.INCLUDED))

    for name in PAGES:
        add(ROOT / name, _relinked((ROOT / name).read_text(encoding="utf-8"), ROOT / name))
    for name in ATTACHED:
        add(ROOT / name, (ROOT / name).read_bytes())
    for path in ROOT.glob("examples/*.ipynb"):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        add(path, _relinked(text, path))
        for name, picture in resources["outputs"].items():
            add(path.with_name(name), picture)
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return markdown if page.file.generated_by else _relinked(markdown, Path(page.file.abs_src_path))
