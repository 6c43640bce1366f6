"""The manual's code and the notebooks run, and the reference is complete."""

import contextlib
import importlib
import inspect
import json
import os
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxreg
from examples.mind import MIND
from jaxreg.cli import main
from jaxreg.core import shipped
from jaxreg.io.recipes.parts import KINDS
from tests import support

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
BLOCK = re.compile(r"(?<!<!-- needs a cluster -->\n)```(python|console|toml)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)
    fixed, moving = support.pair(2, support.wave)
    images = {
        "fixed": fixed,
        "moving": moving,
        "atlas": fixed,
        "labels": moving.replace(data=np.uint8(3 * moving.data)),
    }
    images["bold"] = support.image(3).replace(data=np.stack([support.image(3).data] * 2, -1))
    for name, image in (images | {"scans/a": moving, "scans/b": fixed}).items():
        jaxreg.save_image(image, f"{name}.nii.gz")
    jaxreg.io.save_points(support.points(2), "points.csv")
    Path("pairs.csv").write_text("subject,fixed,moving\na,atlas.nii.gz,scans/a.nii.gz\n")
    namespace = {"__name__": __name__}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            runs_adam = "optax.adam" in code or "jit(fit)" in code  # It does not promote strictly.
            with jax.numpy_dtype_promotion("standard") if runs_adam else contextlib.nullcontext():
                exec(code, namespace)
        if language == "toml":
            Path("study.toml").write_text(code, encoding="utf-8")
            jaxreg.plan(fixed, moving, jaxreg.io.load_recipe("study.toml"))
        for line in code.splitlines() if language == "console" else ():
            with pytest.raises(SystemExit) as exit, support.without_report_png():
                main(shlex.split(line, comments=True)[2:])
            assert not exit.value.code, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_benchmark_has_a_place_of_its_own_that_is_filled(page):
    places = re.findall(r"<!-- ([\w-]+) -->\n(.*?)<!-- end -->", page.read_text(encoding="utf-8"), re.DOTALL)
    assert len(dict(places)) == len(places)
    assert [name for name, text in places if not text.strip()] == []


def test_the_citation_and_the_changelog_name_this_release():
    assert f"\nversion: {jaxreg.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {jaxreg.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_every_public_function_documents_its_arguments_its_result_and_an_example():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    names = re.findall(r"^::: (\S+)", pages, re.MULTILINE)
    assert set(names) == {"jaxreg", *(f"jaxreg.{name}" for name in jaxreg._SUBPACKAGES)}
    packages = list(map(importlib.import_module, names))
    functions = [x for p in packages for name in p.__all__ if inspect.isfunction(x := getattr(p, name))]
    assert len(functions) > 50
    for function in functions:
        signature = inspect.signature(function)
        result = [] if signature.return_annotation in (None, "None") else ["Returns:"]
        wanted = [*(f"{name}: " for name in signature.parameters), *result, ">>> "]
        assert [words for words in wanted if words not in function.__doc__] == [], function.__name__


def test_the_manual_names_every_part_that_a_recipe_takes():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("recipes.md", "choosing.md"))
    names = [*shipped.recipes(), *(name for parts in KINDS.values() for name in parts)]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_as_it_ran_with_small_pictures(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert len(text) < 300_000 and "site-packages" not in text and "Traceback" not in text


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    """Those that need other flags for XLA get a kernel. The rest share this process's compiled code."""
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("nilearn"), pytest.importorskip("flax")
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, 4)
    if path.name.startswith("1-"):
        monkeypatch.delenv("XLA_FLAGS", raising=False)
    elif path.name.startswith("5"):  # It runs for longer than it compiles.
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "").replace("level=0", "level=2"))
    else:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            exec("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"), {})
        return
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_mind_from_outside_the_package_aligns_different_contrasts_in_a_batch():
    fixed, moving = support.pair(2, support.wave)
    stage = jaxreg.Stage("bspline", MIND(), levels=[jaxreg.Level(1, 100, control_spacing=12.0)])
    for result in jaxreg.register_batch(
        fixed, [moving, moving.replace(data=np.cos(4 * moving.data))], [stage], strategy="vmap"
    ):
        assert support.error(result.transform, support.wave, 2) < 0.25 * support.error(lambda x: x, support.wave, 2)
