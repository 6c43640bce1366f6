import csv
import json
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

import jaxreg
from tests import support


def test_help_does_not_load_jax():
    script = (
        "import sys, jaxreg.cli; assert not {'jax', 'numpy'} & set(sys.modules); jaxreg.cli.main(['register', "
        "'--help'])"
    )
    assert (
        "--fixed-mask"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


def test_demo_recovers_its_deformation(run):
    code, out, _ = run("demo -o demo")
    before, after = map(float, re.search(r"([\d.]+) mm before, ([\d.]+) mm after", out).groups())
    assert code == 0
    assert before > 5 and after < 0.5


def test_register_then_warp_points_and_convert(run, tmp_path):
    assert run("register f.nii m.nii -o out", picture=True)[0] == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "warped.nii.gz",
        "transform.npz",
        "report.json",
        "report.png",
        "recipe.toml",
    }
    report = json.loads((tmp_path / "out/report.json").read_text(encoding="utf-8"))
    assert (
        report["status"] == "ok" and report["similarity"] > report["similarity_before"] and report["min_jacobian"] > 0
    )

    assert run("convert out/transform.npz -o t.h5")[0] == run("warp m.nii t.h5 --like f.nii -o w.nii")[0] == 0
    np.testing.assert_allclose(jaxreg.load_image("w.nii").data, jaxreg.load_image("out/warped.nii.gz").data, atol=1e-4)
    assert "residual" in run("warp f.nii out/transform.npz --like m.nii --inverse -o back.nii")[2]
    assert np.abs(jaxreg.load_image("back.nii").data - jaxreg.load_image("m.nii").data).mean() < 0.005

    jaxreg.io.save_points(support.points(2), "p.csv")
    run("points p.csv out/transform.npz --from fixed --to moving -o q.txt")
    run("points q.txt out/transform.npz --from moving --to fixed -o r.csv")
    assert np.abs(jaxreg.io.load_points("q.txt").coordinates - support.wave(support.points(2))).mean() < 0.3
    np.testing.assert_allclose(jaxreg.io.load_points("r.csv"), support.points(2), atol=1e-3)
    assert run("register f.nii m.nii -o again --model rigid --initial t.h5 --landmarks p.csv q.txt")[0] == 0


def test_cohort_exit_code_and_template(run, tmp_path):
    (tmp_path / "t.csv").write_text("subject;moving\ngood;m.nii\nlost;absent.nii\n")
    code, _, error = run("cohort f.nii --table t.csv -o out --model rigid")
    assert code == 1 and "1 of 2 failed (lost)" in error
    assert run("template f.nii m.nii -o group --model rigid --iterations 1")[0] == 0
    assert sorted(path.name for path in (tmp_path / "group").rglob("*.n*")) == ["f.npz", "m.npz", "template.nii.gz"]


def test_motion_keeps_the_repetition_time_and_its_transforms_go_into_a_chain(run, tmp_path):
    frames = [support.image(3, support.linear(3, (0, 0, 0), (0, 0, -n))).data for n in range(2)]
    series = nib.Nifti1Image(np.stack(frames, -1), support.image(3).affine)
    series.header["pixdim"][4] = 2.5
    nib.save(series, "s.nii")
    jaxreg.save_transform(support.linear(3), "out/transforms/frame-0002.npz")  # Of an earlier, longer series.
    assert run("motion s.nii -o out --reference 0")[0] == 0
    with (tmp_path / "out/motion.csv").open() as file:
        assert [float(row["trans_z"]) for row in csv.DictReader(file)] == pytest.approx([0, 1], abs=0.1)
    assert nib.load("out/corrected.nii.gz").header.get_zooms()[3] == 2.5

    jaxreg.save_transform(support.linear(3), "to-bold.npz")
    assert run("warp s.nii to-bold.npz out/transforms --like s.nii -o w.nii --interpolation cubic")[0] == 0
    warped, wanted = nib.load("w.nii"), support.image(3, support.linear(3)).data
    assert np.abs(warped.get_fdata() - wanted[..., None]).mean((0, 1, 2)).max() < 0.002
    assert warped.header.get_zooms()[3] == 2.5
    jaxreg.save_image(support.image(3), "one.nii")
    assert "each of 2 frames" in run("warp one.nii out --like s.nii -o x.nii")[2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("register f.nii absent.nii -o out", "absent.nii: no such file"),
        ("register f.nii notes.txt -o out", "notes.txt cannot be read as an image"),
        ("register f.nii flat.nii -o out", "flat.nii) is constant"),
        ("register f.nii m.nii -o out --fixed-mask flat.nii", "flat.nii) is empty"),
        ("register f.nii m.nii -o out --model rigd", "Did you mean 'rigid'"),
        ("register f.nii m.nii -o out --metrc mi", "--metric"),
        ("register f.nii m.nii -o notes.txt", "is a file"),
        ("register f.nii warped.nii.gz -o .", "also an input"),
        ("warp m.nii notes.txt --like f.nii -o ./f.nii", "also an input"),
        ("warp m.nii notes.txt --like f.nii -o w.nii", "notes.txt cannot be read as a transform"),
        ("cohort f.nii m.nii -o out --optimizer adam", "Unknown optimizer"),
        ("register f.nii m.nii -o out --recipe sdica", "Did you mean 'sdika'"),
        ("register f.nii m.nii -o out --recipe notes.txt", "notes.txt cannot be read as a recipe"),
        ("cohort f.nii m.nii -o out --recipe sdika --model rigid", "lists its own stages"),
        ("template f.nii m.nii -o out --recipe ruhaak --metric mi", "needs a least-squares metric"),
        ("register f.nii m.nii -o . --also f.nii warped.nii.gz", "also an input"),
        ("register f.nii m.nii -o out --labels f.nii m.nii", "holds fractions"),
        ("warp m.nii . --like f.nii -o w.nii", "holds no frame-0000.npz"),
        ("warp m.nii notes.txt --invert 2 --like f.nii -o w.nii", "names no transform"),
        ("jacobian notes.txt --like f.nii -o f.nii", "also an input"),
        ("motion f.nii -o out", "series has one frame"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, tmp_path, command, message):
    (tmp_path / "notes.txt").write_text("hello")
    jaxreg.save_image(support.image(2), "warped.nii.gz")
    jaxreg.save_image(support.image(2).replace(data=np.zeros(support.SHAPES[2])), "flat.nii")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, _, error = run(command)
    assert code != 0
    assert message in error and error.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_doubts_are_printed_and_saved_and_fail_only_under_strict(run, tmp_path):
    noise = np.random.default_rng(0).random(support.SHAPES[2], np.float32)
    jaxreg.save_image(support.image(2).replace(data=noise), "noise.nii")
    assert run("register f.nii m.nii -o good --strict")[0] == 0
    assert json.loads((tmp_path / "good/report.json").read_text(encoding="utf-8"))["doubts"] == {}
    code, out, error = run("register f.nii noise.nii -o out --model rigid")
    assert code == 0 and re.search(r"ok, but in doubt \(.*chance", out) and jaxreg.Doubt.CHANCE.message in error
    assert run("register f.nii noise.nii -o strict --model rigid --strict")[0] == 1
    assert "chance" in json.loads((tmp_path / "strict/report.json").read_text(encoding="utf-8"))["doubts"]


def test_a_cohort_lists_its_doubts_and_a_rerun_remembers_them(run, tmp_path):
    fixed = jaxreg.load_image("f.nii")
    jaxreg.save_image(fixed.replace(affine=support.linear(2, stretch=1.55).matrix @ fixed.affine), "large.nii")
    command = "cohort f.nii f.nii large.nii -o out --model similarity"
    code, out, _ = run(command)
    assert code == 0 and "1 in doubt" in out
    code, _, error = run(f"{command} --strict")
    assert code == 1 and "1 of 2 in doubt (large)" in error
    with (tmp_path / "out/summary.csv").open() as file:
        assert [(row["status"], row["doubts"]) for row in csv.DictReader(file)] == [("ok", ""), ("ok", "distorted")]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.index(">large<") < page.index("scale or shear is implausible") < page.index(">f<")


@pytest.mark.parametrize(("option", "value"), [("", -1000), ("--fill -7", -7)])
def test_the_warped_image_is_filled_with_air(run, option, value):
    image = support.image(2)
    jaxreg.save_image(
        image.replace(data=1000 * support.image(2, support.linear(2, shift=(9, 0, 0))).data - 1000), "ct.nii"
    )
    assert run(f"register f.nii ct.nii -o out --model rigid {option}")[0] == 0
    rim = jaxreg.load_image("out/warped.nii.gz").data[[0, 0, -1, -1], [0, -1, 0, -1]]
    assert np.isclose(rim, value, atol=1).any() and not np.isclose(rim, 0, atol=1).any()


def test_a_reflection_is_reported_mapped_and_kept_in_the_recipe(run, tmp_path):
    moving = jaxreg.load_image("m.nii")
    jaxreg.save_image(moving.replace(data=moving.data[::-1]), "flipped.nii")
    assert "[mirrored]" in run("register m.nii flipped.nii -o out --model rigid")[2]
    code, out, err = run("register m.nii flipped.nii -o out --model rigid --mirror")
    assert (code, err) == (0, "") and "a reflection" in out
    assert json.loads((tmp_path / "out/report.json").read_text(encoding="utf-8"))["mirrored"]
    assert jaxreg.io.load_recipe("out/recipe.toml")[0].mirror
    code, out, err = run("jacobian out/transform.npz --like m.nii --log -o log.nii")
    assert (code, err) == (0, "") and "a reflection" in out
    np.testing.assert_allclose(jaxreg.load_image("log.nii").data, 0, atol=1e-4)


def test_motion_of_a_movie_has_a_picture_and_a_recipe_that_repeats_it(run, tmp_path):
    pytest.importorskip("matplotlib")
    frames = [support.image(2, lambda x, n=n: support.wave(x, n - 3)).data for n in range(7)]
    jaxreg.save_image(support.image(2).replace(data=np.stack([*frames, np.nan * frames[0]], -1)), "s.nii")
    code, _, error = run("motion s.nii -o out --model bspline --reference group --cyclic --along ij")
    assert code == 1 and "1 of 8 failed (frame 7)" in error and (tmp_path / "out/motion.png").stat().st_size > 10_000
    recipe = jaxreg.io.load_recipe("out/recipe.toml")
    assert recipe.series == {"reference": "group", "cyclic": True} and recipe.settings["along"] == "ij"
    run("motion s.nii -o again --recipe out/recipe.toml")
    assert (tmp_path / "again/motion.csv").read_text() == (tmp_path / "out/motion.csv").read_text()
    assert run("warp s.nii out --like s.nii --interpolation cubic -o w.nii")[0] == 0
    corrected = jaxreg.load_image("out/corrected.nii.gz").data
    np.testing.assert_allclose(jaxreg.load_image("w.nii").data, corrected, atol=1e-5)
    np.testing.assert_allclose(jaxreg.cohort.correct_motion("s.nii", model=recipe).corrected.data, corrected, atol=1e-5)
    assert corrected[..., :7].std(-1).mean() < 0.15 * np.std(frames, 0).mean()
    assert "would be overwritten" in run("motion s.nii -o out --recipe out/recipe.toml --no-cyclic")[2]


@pytest.mark.parametrize("option", ["--along j", "--keep-rigid bones.nii"])
def test_a_restriction_is_in_the_recipe_that_repeats_a_run(run, tmp_path, option):
    fixed, moving = support.pair(2, support.wave)
    bones = np.zeros(fixed.shape, np.uint8)
    bones[15:22, 20:30] = bones[38:44, 25:30] = 1
    for name, image in {"a": fixed, "b": moving, "bones": fixed.replace(data=bones)}.items():
        jaxreg.save_image(image, f"{name}.nii")
    with support.without_report_png():
        assert run(f"register a.nii b.nii -o out {option}")[0] == 0
        assert run("register a.nii b.nii -o again --recipe out/recipe.toml")[0] == 0
    assert (
        run(f"cohort a.nii b.nii -o all {option}")[0]
        == run("cohort a.nii b.nii -o more --recipe all/recipe.toml")[0]
        == 0
    )
    first, *others = (
        jaxreg.load_transform(f"{x}/transform.npz")(support.points(2)) for x in ("out", "again", "all/b", "more/b")
    )
    assert all(np.array_equal(first, other) for other in others)
    assert np.abs(first - jaxreg.register("a.nii", "b.nii").transform(support.points(2))).max() > 0.3
    assert run("warp b.nii out/transform.npz --like a.nii --modulate -o w.nii")[0] == 0
    wanted = (
        jaxreg.warp("b.nii", "out/transform.npz", fixed).data
        * jaxreg.jacobian_determinant("out/transform.npz", fixed).data
    )
    np.testing.assert_allclose(jaxreg.load_image("w.nii").data, wanted, atol=1e-4)
    jaxreg.save_image(moving.replace(data=moving.data[..., None] * np.float32([1, 2, 3])), "s.nii")
    assert run("warp s.nii out/transform.npz --like a.nii --modulate -o w.nii")[0] == 0
    np.testing.assert_allclose(jaxreg.load_image("w.nii").data, np.multiply.outer(wanted, [1, 2, 3]), atol=3e-4)
