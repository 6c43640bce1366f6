import csv
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreg
from jaxreg.cohort import Subject, read_subjects, register_cohort
from jaxreg.cohort.identity import fingerprint_of
from jaxreg.cohort.subjects import folders_for, names_for
from jaxreg.cohort.summary import summarize
from jaxreg.constraints import JacobianFloor
from jaxreg.io import results
from jaxreg.planning.settings import settings_of
from tests import support


@pytest.fixture
def scans(tmp_path):
    """Write a fixed image, and return a function that writes so many moving ones with one file name."""
    jaxreg.save_image(support.image(2), tmp_path / "atlas.nii")

    def write(count):
        paths = [tmp_path / f"s{n:02}" / "t1.nii.gz" for n in range(count)]
        for n, path in enumerate(paths):
            jaxreg.save_image(support.image(2, support.linear(2, shift=(n / 10, 1, 0)), shape=(50 + n % 9, 55)), path)
        return paths

    return write


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_bad_subjects_are_reported_and_a_rerun_redoes_only_what_changed(tmp_path, scans):
    paths, out = scans(5), tmp_path / "out"
    paths[1].write_bytes(paths[1].read_bytes()[:900])
    jaxreg.save_image(support.image(2).replace(data=np.random.default_rng(0).random(support.SHAPES[2])), paths[2])

    def run(**settings):
        rows = register_cohort(
            [*paths, tmp_path / "absent.nii"], out, "rigid", fixed=tmp_path / "atlas.nii", **settings
        )
        return rows, {path.parent.name: path.stat().st_mtime_ns for path in out.glob("*/report.json")}

    rows, first = run()
    assert [row["status"] for row in rows] == ["ok", "bad-input", "poor-match", "ok", "ok", "bad-input"]
    assert "t1.nii.gz cannot be read" in rows[1]["cause"]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.index("s02_t1") < page.index("s00_t1")

    shutil.copy(paths[0], paths[3])
    paths[0].touch()
    (out / "s04_t1" / "warped.nii.gz").unlink()
    (out / "s03_t1" / "notes.txt").write_text("mine")
    second = run()[1]
    assert {name for name in first if first[name] != second[name]} == {"s03_t1", "s04_t1"}
    assert (out / "s03_t1" / "notes.txt").read_text(encoding="utf-8") == "mine"
    assert all(stamp != second[name] for name, stamp in run(stiffness=2)[1].items())


def test_a_rerun_says_what_another_release_made_and_redoes_it_on_request(tmp_path, scans, monkeypatch):
    out, atlas = tmp_path / "out", tmp_path / "atlas.nii"
    paths = [Subject(path.parent.name, atlas, path) for path in scans(2)]
    run = functools.partial(register_cohort, output=out, model="rigid")
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxreg.evaluation.report.BUILD", "0.0.9")
        run(paths[:1])
    with pytest.warns(UserWarning, match="1 of 2 subjects were kept from another release"):
        rows = run(paths)
    assert [(row["outdated"], row["build"] == "0.0.9") for row in rows] == [(1, True), (0, False)]
    assert "1 kept from another release" in (out / "report.html").read_text(encoding="utf-8")
    stamp = (out / "s01/report.json").stat().st_mtime_ns
    rows = run(paths, refresh=True)
    assert [(row["outdated"], row["build"]) for row in rows] == [(0, rows[1]["build"])] * 2
    assert (out / "s01/report.json").stat().st_mtime_ns == stamp


def test_every_setting_and_file_is_part_of_a_subjects_fingerprint(tmp_path, scans):
    a, b = scans(2)
    solver = jaxreg.optim.AugmentedLagrangian(rounds=3)
    subjects = [Subject("s", a, b), Subject("s", a, b, also=[(a, b)]), Subject("s", a, b, guide=(a, b))]
    models = [[jaxreg.Stage("bspline", constraint=c)] for c in (JacobianFloor(), JacobianFloor(solver=solver))]
    assert len({fingerprint_of(subject, settings_of(model)) for subject in subjects for model in models}) == 6


@pytest.mark.parametrize("named", ["LIST\ns[0].raw\ns[1].raw", "s[%d].raw 0 1 1"])
@pytest.mark.parametrize(
    ("suffix", "header"),
    [
        ("mhd", "ObjectType = Image\nNDims = 3\nDimSize = 4 3 2\nElementType = MET_UCHAR\nElementDataFile = "),
        ("nhdr", "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 3 2\nencoding: raw\ndata file: "),
    ],
)
def test_each_slice_of_a_detached_header_is_part_of_the_fingerprint(tmp_path, suffix, header, named):
    pytest.importorskip("SimpleITK")
    (path := tmp_path / f"a.{suffix}").write_text(header + named + "\n")
    found = set()
    for values in (1, 2), (1, 3), (4, 3):
        for n, value in enumerate(values):
            (tmp_path / f"s[{n}].raw").write_bytes(bytes([value]) * 12)
        assert tuple(jaxreg.load_image(path).data[0, 0]) == values
        found.add(fingerprint_of(Subject("s", path, path), settings_of("rigid")))
    assert len(found) == 3


def test_a_part_of_ones_own_leaves_no_recipe_that_would_not_repeat_the_run(tmp_path, scans, monkeypatch):
    class Mine(jaxreg.metrics.SSD):
        pass

    monkeypatch.setattr("jaxreg.cohort.worker.process", lambda *task: {"status": "ok"})
    for metric, written in (("ssd", True), (Mine(), False)):
        register_cohort(scans(1), tmp_path / "out", metric=metric, fixed=tmp_path / "atlas.nii")
        assert (tmp_path / "out/recipe.toml").exists() == written


def test_columns_of_further_contrasts_and_of_guiding_labels(tmp_path):
    heading = "moving,Moving Also 2,Fixed Also 2,fixed_also,moving_also,fixed_guide,moving_guide,labels"
    (tmp_path / "t.csv").write_text(f"{heading}\nm,a,b,c,d,e,f,g\nn,a,b,,,,,")
    a, b, c, d, e, f, g = (tmp_path / name for name in "abcdefg")
    assert read_subjects(tmp_path / "t.csv", "atlas") == [
        Subject("m", "atlas", tmp_path / "m", moving_labels=g, also=((c, d), (b, a)), guide=(e, f)),
        Subject("n", "atlas", tmp_path / "n", also=((b, a),)),
    ]


def test_names_stay_text_and_inside_and_outliers_are_flagged(tmp_path, scans):
    paths, atlas, labels = scans(5), tmp_path / "atlas.nii", tmp_path / "labels.nii"
    noisy = support.image(2)
    jaxreg.save_image(noisy.replace(data=(noisy.data > 0.5).astype(np.uint8)), labels)
    jaxreg.save_image(noisy.replace(data=noisy.data + np.random.default_rng(0).normal(0, 0.2, noisy.shape)), paths[4])
    names = ["../../escape", "=1+1", "<script>alert(1)</script>", "summary.csv", "noisy"]
    subjects = [Subject(name, atlas, path) for name, path in zip(names, paths, strict=True)]
    before = set(tmp_path.iterdir())
    rows = register_cohort(
        [*subjects, Subject("self", atlas, atlas, None, None, labels, labels)], tmp_path / "a" / "out", "rigid"
    )
    assert set(tmp_path.iterdir()) - before == {tmp_path / "a"} and len(list((tmp_path / "a").iterdir())) == 1
    assert [row["subject"] for row in rows if "similarity" in row["flags"]] == ["noisy"]
    assert rows[-1]["dice"] == 1
    with (tmp_path / "a/out/summary.csv").open() as file:
        assert [row["subject"] for row in csv.DictReader(file)][:2] == ["../../escape", "'=1+1"]
    assert "<script>" not in (tmp_path / "a/out/report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="stops a process by a signal")
def test_a_run_holds_its_folder_and_if_killed_resumes_to_the_same_outputs(tmp_path, scans):
    command = [sys.executable, "-m", "jaxreg", "cohort", tmp_path / "atlas.nii", *scans(12), "--model", "rigid", "-o"]
    subprocess.run([*command, tmp_path / "whole"], check=True)
    with subprocess.Popen([*command, tmp_path / "killed"]) as process:
        wait_until(lambda: len(list(tmp_path.glob("killed/s*/report.json"))) >= 3)
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(BlockingIOError, match="in use by another run"):
                register_cohort([tmp_path / "atlas.nii"], tmp_path / "killed", fixed=tmp_path / "atlas.nii")
        finally:
            process.kill()
    whole, partial = contents(tmp_path / "whole"), contents(tmp_path / "killed")
    assert "summary.csv" not in partial
    assert [name for name, data in partial.items() if not name.startswith(".") and whole[name] != data] == []
    subprocess.run([*command, tmp_path / "killed"], check=True)
    assert contents(tmp_path / "killed") == whole


def test_warnings_reach_the_summary_and_outlast_a_rerun(tmp_path, scans):
    paths, out = scans(2), tmp_path / "out"
    nib.save(nib.Nifti1Image(support.image(2).data, None), paths[1])
    with pytest.warns(UserWarning, match="no orientation"):
        rows = register_cohort(paths, out, "rigid", fixed=tmp_path / "atlas.nii")
    assert ["no orientation" in row["warnings"] for row in rows] == [False, True]
    assert register_cohort(paths, out, "rigid", fixed=tmp_path / "atlas.nii") == rows
    assert all("no orientation" in (out / name).read_text(encoding="utf-8") for name in ("summary.csv", "report.html"))


def test_a_dask_cluster_survives_a_killed_worker_and_passes_warnings_on(tmp_path, scans):
    paths, out = scans(12), tmp_path / "out"
    unplaced = nib.Nifti1Image(support.image(2, affine=np.array([[-2, 0, 72], [0, 2, -74], [0, 0, 1]])).data, None)
    unplaced.header.set_zooms((2, 2))
    nib.save(unplaced, paths[-1])
    with support.dask_client(n_workers=2, threads_per_worker=1) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_until(lambda: list(out.glob("s*/report.json")))
            os.kill(victim, signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)
            done_at_kill.append(len(list(out.glob("s*/report.json"))))

        killer = threading.Thread(target=kill)
        killer.start()
        with pytest.warns(UserWarning, match="no orientation"):
            rows = register_cohort(paths, out, "rigid", fixed=tmp_path / "atlas.nii", client=client)
        killer.join()
    assert done_at_kill[0] < len(paths)
    assert [row["status"] for row in rows] == ["ok"] * len(paths)
    assert "no orientation" in rows[-1]["warnings"]
    assert not list(out.glob(".*"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_tables_as_people_save_them(tmp_path, encoding, delimiter):
    lines = ["Study 7", "", "Subject|MOVING| Fixed Mask |age", "007|a/é.nii||31", "|||", '"Zoë, B"|b.nii|m.nii']
    (tmp_path / "t.csv").write_bytes("\r\n".join(lines).replace("|", delimiter).encode(encoding))
    expected = [
        Subject("007", "f.nii", tmp_path / "a/é.nii"),
        Subject("Zoë, B", "f.nii", tmp_path / "b.nii", tmp_path / "m.nii"),
    ]
    assert read_subjects(tmp_path / "t.csv", "f.nii") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2", "'moving' column"),
        ("fixed,moving\nf.nii,", "line 2 names no moving"),
        ("fixed,moving,fixed_also\na,b,c", "line 2 has half a pair: moving_also is missing"),
        ("fixed,moving,also_fixed\na,b,c", "Unknown column 'also_fixed'"),
        ("fixed,moving,fixd_mask\na,b,c", "Did you mean 'fixed_mask'"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_subjects(tmp_path / "t.csv")


@given(st.lists(st.text("aA./\\ -é\0", max_size=5), unique=True))
def test_folders_are_distinct_single_names(names):
    folders = folders_for(names)
    assert len({folder.casefold() for folder in folders}) == len(names)
    assert all(
        Path(folder).name == folder and folder[0] != "." and "\\" not in folder and "\0" not in folder
        for folder in folders
    )


def test_names_for_files():
    assert names_for(["/a/x/t1.nii.gz", "/b/x/t1.nii", "/c/t2.mha", "/c/t2.nii"]) == ["a_x_t1", "b_x_t1", "t2", "t2-2"]


def test_version_1_reports_keep_opening_and_newer_ones_are_refused(tmp_path):
    report = results.read_report(Path(__file__).parent / "data" / "subject-v1")
    assert (report["status"], report["files"]) == ("ok", ["thumbnail.png", "transform.npz", "warped.nii.gz"])
    (tmp_path / "report.json").write_text(json.dumps(report | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        results.read_report(tmp_path)


def test_a_report_from_before_doubts_is_not_taken_for_free_of_them(tmp_path):
    report = results.read_report(Path(__file__).parent / "data" / "subject-v1")
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "thumbnail.png").write_bytes(b"a picture")
    rows = summarize([report | {"subject": "old", "folder": "old"}], tmp_path)
    assert (rows[0]["status"], rows[0]["doubts"]) == ("ok", "unchecked")


def test_an_interrupted_rerun_leaves_nothing_that_describes_the_run_before(tmp_path, scans, monkeypatch):
    run = functools.partial(register_cohort, scans(2), out := tmp_path / "out", fixed=tmp_path / "atlas.nii")
    run("translation")
    monkeypatch.setattr("jaxreg.cohort.run._run", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        run("rigid")
    assert [path.is_dir() for path in out.iterdir()] == [True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_that_are_not_text_get_a_line_and_a_folder_each(tmp_path, scans):
    names = [os.fsdecode(b"M\xfcller"), os.fsdecode(b"M\xf6ller"), "a\rb", "a\nb\x1b"]
    paths = [path.rename(tmp_path / f"{name}.nii.gz") for path, name in zip(scans(4), names, strict=True)]
    rows = register_cohort(paths, out := tmp_path / "out", "translation", fixed=tmp_path / "atlas.nii")
    assert [row["status"] for row in rows] == ["ok"] * 4 and len(list(out.glob("*/report.json"))) == 4
    lines = (out / "summary.csv").read_text(encoding="utf-8").splitlines()
    assert [line.partition(",")[0] for line in lines[1:]] == [r"M\xfcller", r"M\xf6ller", r"a\rb", r"a\nb\x1b"]
    assert r"M\xfcller" in (out / "report.html").read_text(encoding="utf-8")


def test_an_argument_outranks_a_recipe_even_at_its_default(tmp_path, scans):
    (tmp_path / "r.toml").write_text("model = 'rigid'\npreset = 'fast'\nmetric = 'ssd'\nmirror = true\nstiffness = 3")
    recipe, pair = jaxreg.io.load_recipe(tmp_path / "r.toml"), support.pair(2, None)
    given = {"preset": "default", "metric": None, "mirror": False}
    assert jaxreg.plan(*pair, recipe, **given) == jaxreg.plan(*pair, "rigid")
    assert jaxreg.plan(*pair, model=recipe) == jaxreg.plan(*pair, "rigid", preset="fast", metric="ssd", mirror=True)
    register_cohort(scans(1), tmp_path / "out", recipe, fixed=tmp_path / "atlas.nii", **given)
    assert jaxreg.io.load_recipe(tmp_path / "out/recipe.toml").settings == {"model": "rigid", "stiffness": 3}


def test_the_contents_of_a_rigid_mask_are_part_of_a_fingerprint(tmp_path):
    subject, mask, found = Subject("s", tmp_path / "a", tmp_path / "a"), tmp_path / "bones", set()
    subject.fixed.write_text("image")
    for contents in ("one", "another"):
        mask.write_text(contents)
        found.add(fingerprint_of(subject, settings_of("bspline", keep_rigid=mask)))
    assert len(found | {fingerprint_of(subject, settings_of("bspline", along=x)) for x in (None, "j")}) == 4
