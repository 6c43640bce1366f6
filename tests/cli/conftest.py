import contextlib

import pytest

import jaxreg
from jaxreg.cli import main
from tests import support


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs a command among some images, and gives its exit code and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)
    for name, image in zip(("f.nii", "m.nii"), support.pair(2, support.wave), strict=True):
        jaxreg.save_image(image, name)

    def call(command, picture=False):
        with pytest.raises(SystemExit) as exit, contextlib.nullcontext() if picture else support.without_report_png():
            main(command.split())
        return exit.value.code or 0, *capsys.readouterr()

    return call
