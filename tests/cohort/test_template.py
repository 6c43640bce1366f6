import json
import signal
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

import jaxreg
from jaxreg import cohort
from jaxreg.cohort.template import average, folder, rounds
from jaxreg.io import templates
from jaxreg.transforms import Affine
from tests import support
from tests.cohort import studies
from tests.cohort.test_files import contents, wait_until


def error_of(template):
    """Return the largest difference from the scene itself, after the best linear change of contrast."""
    truth = support.image(2, shape=template.shape, affine=template.affine).data[3:-3, 3:-3].ravel()
    found = np.asarray(template.data)[3:-3, 3:-3].ravel()
    return abs(np.polyval(np.polyfit(truth, found, 1), truth) - found).max()


def shifted(folder, count):
    moves = (Affine.translation([n - (count - 1) / 2, 0]) for n in range(count))
    return studies.saved(folder, {f"s{n}": support.image(2, move) for n, move in enumerate(moves)})


def test_a_table_with_labels_an_outlier_and_a_missing_file(tmp_path):
    people = {f"s{n}": studies.person(n) for n in range(6)}
    people["hole"] = studies.with_hole(support.image(2)), studies.halves()
    for name, (image, labels) in people.items():
        studies.saved(tmp_path, {name: image, f"{name}-labels": labels})
    lines = [f"{name};{name}.nii;{name}-labels.nii" for name in ["absent", *people]]
    (tmp_path / "t.csv").write_text("\n".join(["Subject;Image;Labels", *lines]))
    rows = cohort.write_template(tmp_path / "t.csv", out := tmp_path / "out", iterations=2)
    assert [row["status"] for row in rows] == ["bad-input"] + ["ok"] * 7
    assert [row["weight"] for row in rows[:-1]] == [0] + [1] * 6
    assert rows[-1]["weight"] < 0.05 and "mismatch" in rows[-1]["flags"]
    template, labels = (jaxreg.load_image(out / name) for name in ("template.nii.gz", "template_labels.nii.gz"))
    assert error_of(template) < 0.06
    assert min(jaxreg.evaluation.dice(labels, studies.halves()).values()) > 0.96
    carried = jaxreg.warp_labels(people["s5"][1], out / "transforms/s5.npz", template, smooth=True)
    np.testing.assert_array_equal(carried.data, jaxreg.load_image(out / "template_labels/s5.nii.gz").data)
    assert min(row["dice"] for row in rows[1:-1]) > 0.95
    assert len(list(out.glob("_pictures/*.png"))) == 15 and not (out / "_rounds").exists()


def test_a_mask_keeps_a_hole_out_and_a_start_lends_its_grid():
    images, mask = [studies.with_hole(support.image(2)), support.image(2)], np.ones((61, 55), bool)
    mask[20:32, 28:39] = False
    start = support.image(2, shape=(58, 52))
    built = cohort.build_template(images, "translation", iterations=1, moving_mask=[mask, None], start=start)
    assert built.image.shape == start.shape and error_of(built.image) < 0.02


def test_an_unrelated_first_image_is_not_the_start_and_weighs_little():
    noise = support.image(2).replace(data=np.random.default_rng(0).random((61, 55), np.float32))
    with pytest.warns(UserWarning, match=r"less weight in the template: images\[0\]\.$"):
        built = cohort.build_template([noise, *[support.image(2)] * 3], "rigid", iterations=1)
    assert error_of(built.image) < 0.02


def test_a_weight_falls_without_a_jump_beyond_the_limit():
    def weight(similarity):  # The others agree, so a deviation is 0.01, and the limit 3.5 (1 + 4 / 8) of them.
        reports = [{"status": "ok", "doubts": {}, "matrix": [], "similarity": x} for x in [similarity, *[0.9] * 7]]
        return rounds.weigh(reports)[0]

    assert [weight(0.9 - 0.0525 * x) for x in (0.5, 1.001, 2)] == pytest.approx([1, 1, 1 / 16], rel=0.01)


def test_the_average_is_as_sharp_as_cubic_resampling_and_holds_few_images():
    like, alive, counts = support.image(2), weakref.WeakSet(), []
    move = Affine.translation(like.affine[:2, :2] @ [0.5, 0.5])

    class Held(jaxreg.Image):
        pass

    def member(index):
        alive.add(image := Held(support.image(2, move.inverse()).data, like.affine))
        counts.append(len(alive))
        return image, None

    found = average.average(like, member, lambda index: move, dict.fromkeys(range(20), 1.0), None)
    assert error_of(found) < 0.25 * error_of(jaxreg.warp(member(0)[0], move, like))
    assert max(counts) <= 4


@pytest.mark.skipif(sys.platform == "win32", reason="stops a process by a signal")
def test_a_killed_run_holds_its_folder_and_goes_on_to_the_same_template(tmp_path, monkeypatch):
    paths, out = shifted(tmp_path, 6), tmp_path / "out"
    cohort.write_template(paths, out, "rigid", iterations=4)
    whole = contents(out.rename(tmp_path / "whole"))
    command = [sys.executable, "-m", "jaxreg", "template", *paths, "--model", "rigid", "--iterations", "4", "-o", out]
    with subprocess.Popen(command) as process:
        wait_until(lambda: list(out.glob("_rounds/*/3/images/*.json")))
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(BlockingIOError, match="in use by another run"):
                cohort.write_template(paths, out, "rigid")
        finally:
            process.kill()
    done, registered = (
        len(list(out.glob("_rounds/*/*/images/*.json"))),
        support.spy(monkeypatch, folder.worker, "job_of"),
    )
    rows = cohort.write_template(paths, out, "rigid", iterations=4)
    assert contents(out) == whole and len(registered) == 30 - done
    assert cohort.write_template(paths, out, "rigid", iterations=4) == rows and len(registered) == 30 - done
    jaxreg.save_image(support.image(2), paths[0])
    assert cohort.write_template(paths, out, "rigid", iterations=4) != rows


def test_a_cluster_builds_the_same_template(tmp_path):
    paths = shifted(tmp_path, 3)
    cohort.write_template(paths, tmp_path / "here", "rigid", iterations=1)
    with support.dask_client(n_workers=1, threads_per_worker=2, processes=False) as client:
        client.get_task_stream()
        cohort.write_template(paths, tmp_path / "there", "rigid", iterations=1, client=client)
        assert len(client.get_task_stream()) >= 6
    assert len({(tmp_path / name / "template.nii.gz").read_bytes() for name in ("here", "there")}) == 1


def test_a_group_without_two_usable_images_leaves_the_old_template(tmp_path):
    paths, out = shifted(tmp_path, 2), tmp_path / "out"
    cohort.write_template(paths, out, "translation", iterations=1)
    before = contents(out)
    with pytest.raises(ValueError, match=r"Fewer than two images .*absent\.nii: no such file"):
        cohort.write_template([paths[0], tmp_path / "absent.nii"], out, "translation")
    with pytest.raises(ValueError, match="also an input"):
        cohort.write_template(paths, out, "translation", start=out / "template.nii.gz")
    assert before.items() <= contents(out).items()


def test_only_the_rounds_of_runs_are_removed(tmp_path):
    rounds = tmp_path / "out" / "_rounds"
    for name in ("mine", "0123456789abcdef"):
        (rounds / name).mkdir(parents=True)
        (rounds / name / "a.txt").touch()
    cohort.write_template(shifted(tmp_path, 2), rounds.parent, "translation", iterations=1)
    assert sorted(rounds.rglob("*")) == [rounds / "mine", rounds / "mine" / "a.txt"]


def test_a_list_of_version_2_keeps_opening_and_names_nothing_outside_its_folder(tmp_path):
    stated = json.loads((Path(__file__).parent / "data" / "template-v2.json").read_text(encoding="utf-8"))
    (tmp_path / "template.json").write_text(json.dumps(stated | {"files": [*stated["files"], "../mine", "/mine"]}))
    assert set(templates.stale_files(tmp_path, [])) == set(stated["files"]) > {"transforms/s0.npz"}
