"""Run notebooks, and store what they show with small pictures: `python docs/run_notebooks.py [NOTEBOOK...]`."""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

from jaxreg.io.writing import write_text

WIDTH, COLOURS = 720, 128


def _small(encoded: str) -> str:
    picture, buffer = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, 2, dither=Image.Dither.NONE).save(
        buffer, "png", optimize=True
    )
    return base64.b64encode(buffer.getvalue()).decode()


def store(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    metadata = nbformat.from_dict(dict(notebook.metadata))
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=600, record_timing=False, coalesce_streams=True)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Progress bars are dropped, but a warning must not be hidden from readers.
            if warned := [output.text for output in cell.outputs if "DoubtWarning" in output.get("text", "")]:
                sys.exit(f"{path} has a doubt that it does not show: {warned[0]}")
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.get("outputs", ())):
            if "image/png" in data:
                data["image/png"] = _small(data["image/png"])
            if "text/html" in data:
                data["text/html"] = re.sub(r'(?<=base64,)[^"]+', lambda found: _small(found[0]), data["text/html"])
    write_text(path, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    for given in (
        map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path(__file__).parents[1].glob("examples/*.ipynb"))
    ):
        store(given)
