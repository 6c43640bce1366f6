"""What a cohort measures of its subjects, and which it points out."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxreg
from jaxreg.cohort import Subject, register_cohort
from jaxreg.cohort.review.places import located
from jaxreg.io import results
from tests import support
from tests.cohort import studies

DATA = Path(__file__).parent / "data"


def picture(path):
    return np.asarray(pytest.importorskip("PIL.Image").open(path))


@pytest.fixture
def atlas(tmp_path):
    paths = studies.saved(tmp_path, {"atlas": support.image(2), "regions": studies.halves()})
    return dict(zip(("fixed", "fixed_labels"), paths, strict=True))


def test_planted_faults_come_first_with_their_cause_or_place(tmp_path, atlas):
    images = {f"s{n}": studies.person(n)[0] for n in range(11)}
    images |= {
        "large": (x := images.pop("s0")).replace(affine=x.affine @ np.diag([1.2, 1.2, 1])),
        "cut": support.cropped(images.pop("s1"), np.s_[:33, :]),
        "hole": studies.with_hole(images.pop("s2")),
        "mirror": (x := images.pop("s3")).replace(data=x.data[::-1]),
        "ghost": (x := images.pop("s4")).replace(data=x.data + 0.3 * np.roll(x.data, 27, 1)),
    }
    out = tmp_path / "out"
    rows = {row["subject"]: row for row in register_cohort(studies.saved(tmp_path, images), out, **atlas)}
    page = (out / "report.html").read_text(encoding="utf-8")
    assert set(re.findall(r'"row">(\w+)<', page)[:5]) == {"large", "cut", "hole", "mirror", "ghost"}
    assert {"scale", "volume_1", "volume_7"} <= set(rows["large"]["flags"].split()) and "voxel size" in page
    assert rows["large"]["scale"] == pytest.approx(1.2, abs=0.03)
    assert "mirrored" in rows["mirror"]["doubts"] and "mismatch" in rows["ghost"]["flags"]

    assert page.count("Least usual: ") == sum(not (row["flags"] or row["doubts"]) for row in rows.values()) > 0

    assert "mismatch" in rows["hole"]["flags"]
    place = located([results.read_measures(out / name) for name in rows])[list(rows).index("hole")]["worst_place"]
    assert np.linalg.norm(place - support.world((61, 55), images["hole"].affine)[26, 33]) < 7

    assert {"coverage", "coverage_1"} <= set(rows["cut"]["flags"].split())
    assert rows["cut"]["coverage_1"] < 0.4 and rows["cut"]["coverage_7"] > 0.95
    assert (rows["cut"]["volume_1"], rows["cut"]["volume_ratio_1"]) == (None, None) and rows["cut"]["volume_7"] > 0
    blue = {name: np.mean(np.diff(picture(out / name / "thumbnail.png")[..., ::2].astype(int)) > 100) for name in rows}
    assert blue["cut"] > 0.05 > blue["hole"]


def test_measures_of_each_label_and_a_jacobian_without_the_affine(tmp_path, atlas):
    zoom = support.linear(2, turn=(0, 0, 0), shift=(0, 0, 0), stretch=1 / 1.1)
    smaller = studies.halves(zoom)
    smaller.data[smaller.data == 7] = 0
    image, labels = studies.saved(tmp_path, {"a": support.image(2, zoom), "a-labels": smaller})
    subjects = [Subject("both", atlas["fixed"], image, fixed_labels=atlas["fixed_labels"], moving_labels=labels)]
    subjects.append(Subject("own", atlas["fixed"], image, moving_labels=labels))
    both, own = register_cohort(subjects, out := tmp_path / "out", without_affine=True, uncertainty=True)
    for row in both, own:
        assert row["volume_1"] == pytest.approx(np.pi * (1.1 * 24) ** 2 / 2, rel=0.03)
        assert row["volume_ratio_low_1"] < row["volume_ratio_1"] < row["volume_ratio_high_1"] < 1.25
        assert row["volume_ratio_1"] == pytest.approx(1.21, abs=0.01)
        assert 0 < row["uncertainty"] < 0.5
    assert both["dice_1"] > 0.95 and both["surface_distance_1"] < 0.6
    assert (both["dice_7"], both["surface_distance_7"], own["dice_1"], own["volume_7"]) == (0, None, None, None)
    logs = jaxreg.load_image(out / "both" / "log_jacobian_without_affine.nii.gz").data
    assert abs(logs[studies.halves().data > 0].mean()) < 0.02
    with (
        (out / "summary.csv").open(encoding="utf-8") as written,
        (DATA / "summary-v2.csv").open(encoding="utf-8") as kept,
    ):
        assert next(csv.reader(written)) == next(csv.reader(kept))


def test_a_folder_without_measures_gains_them_and_is_not_registered_again(tmp_path, atlas, monkeypatch):
    paths, out = studies.saved(tmp_path, {"a": studies.person(0)[0]}), tmp_path / "out"
    first = register_cohort(paths, out, "rigid", **atlas, uncertainty=True)
    errors = jaxreg.load_image(out / "a" / "uncertainty.nii.gz").data
    for name in ("measures.json", "worst_place.png", "uncertainty.nii.gz"):
        (out / "a" / name).unlink()
    stamps = {name: (out / "a" / name).stat().st_mtime_ns for name in ("report.json", "transform.npz")}
    (plain,) = register_cohort(paths, out, "rigid", **atlas)
    assert plain == {name: first[0][name] for name in plain} and "uncertainty" not in plain
    assert register_cohort(paths, out, "rigid", **atlas, uncertainty=True) == first
    np.testing.assert_array_equal(jaxreg.load_image(out / "a" / "uncertainty.nii.gz").data, errors)
    assert stamps == {name: (out / "a" / name).stat().st_mtime_ns for name in stamps}
    monkeypatch.setattr("jaxreg.cohort.worker.Job", None)  # Now nothing is even read.
    assert register_cohort(paths, out, "rigid", **atlas) == first


def test_an_uncertainty_map_stays_unless_it_is_of_another_result(tmp_path, atlas):
    paths, own = studies.saved(tmp_path, {"a": studies.person(0)[0]}), tmp_path / "out" / "a"
    register_cohort(paths, own.parent, "rigid", **atlas, uncertainty=True)
    (own / "measures.json").unlink()
    register_cohort(paths, own.parent, "rigid", **atlas)
    assert (own / "uncertainty.nii.gz").exists()
    results.write_measures(own, results.read_measures(own) | {"of": ["another", "result"]})
    register_cohort(paths, own.parent, "rigid", **atlas)
    assert not (own / "uncertainty.nii.gz").exists() and (own / "worst_place.png").exists()


def test_a_failed_subject_has_a_picture_until_it_is_mended(tmp_path, atlas):
    image, out = support.image(2), tmp_path / "out"
    paths = [*studies.saved(tmp_path, {"blank": image.replace(data=0 * image.data)}), tmp_path / "absent.nii"]
    assert [row["status"] for row in register_cohort(paths, out, "rigid", **atlas)] == ["bad-input"] * 2
    shown = re.findall(r'<img[^>]* src="([^"]*)', (out / "report.html").read_text(encoding="utf-8"))
    assert [bool(picture(out / path).any()) for path in shown] == [False, True]
    for path in paths:
        shutil.copy(atlas["fixed"], path)
    register_cohort(paths, out, "rigid", **atlas)
    assert not (out / "_pictures").exists()


def test_version_1_measures_keep_opening_and_newer_ones_are_refused(tmp_path):
    measures = results.read_measures(DATA / "measures-v1")
    assert located([measures])[0]["mismatch"] == 1 and measures["labels"]["1"]["volume"] > 0
    (tmp_path / "measures.json").write_text(json.dumps(measures | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        results.read_measures(tmp_path)
