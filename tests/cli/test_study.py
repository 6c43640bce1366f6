"""Recipes and the steps after registration, from the shell alone."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jaxreg
from jaxreg.transforms import compose
from tests import support
from tests.cohort.studies import halves

RECIPE = """
# Stiffer than the default, with a floor under det J.
stiffness = 2
template_iterations = 1

[search]
model = "affine"

[[stages]]
model = "bspline"
constraint = { name = "no-folding", minimum = 0.3 }
"""


def apart(first, second):
    """Return the largest distance in millimetres between two saved transforms."""
    points = support.points(2, radius=45)
    return np.abs(jaxreg.load_transform(first)(points) - jaxreg.load_transform(second)(points)).max()


def test_a_study_from_a_table_to_jacobian_maps(run):
    def succeeds(command):
        code, out, error = run(command)
        assert code == 0, error
        return out

    sizes = {"small": 0.93, "large": 1.07}
    truths = {name: support.linear(2, stretch=size) for name, size in sizes.items()}
    head_moved = support.linear(2, turn=(0, 0, -0.1), shift=(-2, 4, 0))
    for name, truth in truths.items():
        jaxreg.save_image(support.image(2, truth.inverse()), f"{name}.nii")
        jaxreg.save_image(halves(truth.inverse()), f"{name}-labels.nii")
    jaxreg.save_image(support.image(2, compose(head_moved, truths["large"].inverse())), "bold.nii")
    Path("study.toml").write_text(RECIPE)
    Path("study.csv").write_text("subject,moving,labels\n" + "".join(f"{n},{n}.nii,{n}-labels.nii\n" for n in sizes))

    succeeds("template small.nii large.nii -o group --recipe study.toml")
    cohort = "cohort group/template.nii.gz --table study.csv -o results"
    succeeds(f"{cohort} --recipe study.toml --jacobian")
    succeeds("register large.nii bold.nii -o bold --model rigid")
    succeeds("warp bold.nii results/large/transform.npz bold/transform.npz --like group/template.nii.gz -o in.nii")
    succeeds("jacobian results/large/transform.npz --like group/template.nii.gz --log -o log.nii")

    template, within = jaxreg.load_image("group/template.nii.gz"), jaxreg.load_image("results/large/labels.nii.gz").data
    assert np.corrcoef(template.data[within > 0], jaxreg.load_image("in.nii").data[within > 0])[0, 1] > 0.995
    with Path("results/summary.csv").open() as file:
        rows = {row["subject"]: row for row in csv.DictReader(file)}
    for name, size in sizes.items():  # The template has the mean size, 1.
        assert [float(rows[name][f"volume_ratio_{n}"]) for n in (1, 7)] == pytest.approx([size**2] * 2, abs=0.015)
        logs = jaxreg.load_image(f"results/{name}/log_jacobian.nii.gz").data
        assert logs[within > 0].mean() == pytest.approx(2 * np.log(size), abs=0.015)
    np.testing.assert_allclose(jaxreg.load_image("log.nii").data, logs, atol=1e-5)

    # Each run's own recipe repeats it. A rerun with it finds nothing to register, and still adds a missing map.
    succeeds("template small.nii large.nii -o again --recipe group/recipe.toml")
    assert apart("again/transforms/large.npz", "group/transforms/large.npz") < 1e-3
    stamp, map_file = Path("results/large/report.json").stat().st_mtime_ns, Path("results/large/log_jacobian.nii.gz")
    map_file.unlink()
    succeeds(f"{cohort} --recipe results/recipe.toml --jacobian")
    assert Path("results/large/report.json").stat().st_mtime_ns == stamp
    np.testing.assert_allclose(jaxreg.load_image(map_file).data, logs, atol=1e-5)


@pytest.mark.parametrize(
    "options", ["--stiffness 5 --preset fast --keep-padding", "--model rigid", "--model symmetric --stiffness 5"]
)
def test_a_saved_recipe_repeats_its_run(run, options):
    assert run(f"register f.nii m.nii -o first {options}")[0] == 0
    saved = Path("first/recipe.toml").read_text(encoding="utf-8")
    Path("Saved.TOML").write_bytes(saved.upper().replace("\n", "\r\n").encode("utf-8-sig"))
    assert run("register f.nii m.nii -o again --recipe Saved.TOML")[0] == 0
    jaxreg.save_transform(
        jaxreg.register("f.nii", "m.nii", jaxreg.io.load_recipe("first/recipe.toml")).transform, "p.npz"
    )
    jaxreg.save_transform(jaxreg.register("f.nii", "m.nii").transform, "default.npz")
    assert max(apart("first/transform.npz", other) for other in ("again/transform.npz", "p.npz")) < 1e-3
    assert apart("first/transform.npz", "default.npz") > 0.1


@pytest.mark.parametrize("command", ["register f.nii m.nii", "cohort f.nii m.nii", "template f.nii m.nii"])
def test_a_recipe_in_the_output_folder_is_never_rewritten(run, command):
    text = "model = 'rigid'  # My reasons.\ntemplate_iterations = 1"
    Path("recipe.toml").write_text(text)
    assert run(f"{command} -o . --recipe recipe.toml")[0] == 0
    code, _, error = run(f"{command} -o . --recipe recipe.toml --model affine")
    assert code == 1 and "also an input" in error
    assert Path("recipe.toml").read_text(encoding="utf-8") == text


def test_an_option_overrides_a_recipe_even_at_its_default(run):
    Path("r.toml").write_text("model = 'rigid'\npreset = 'fast'\nstiffness = 3")
    assert run("cohort f.nii m.nii -o out --recipe r.toml --preset default")[0] == 0
    assert jaxreg.io.load_recipe("out/recipe.toml").settings == {"model": "rigid", "stiffness": 3}


def test_the_shipped_recipes_are_listed_and_can_be_copied(run):
    assert "volume-preserving" in run("recipe")[1].split()
    Path("mine.toml").write_text(run("recipe ruhaak")[1], encoding="utf-8")
    assert jaxreg.io.load_recipe("mine.toml") == jaxreg.io.load_recipe("ruhaak")


def test_further_contrasts_and_labels_guide_as_in_python_and_scoring_labels_do_not(run):
    fixed, moving = support.pair(2, support.wave)
    further = {"f2": fixed.replace(data=fixed.data**2), "m2": moving.replace(data=moving.data**2)}
    for name, image in (further | {"fl": halves(support.wave), "ml": halves()}).items():
        jaxreg.save_image(image, f"{name}.nii")
    guided = jaxreg.register("f.nii", "m.nii", also=[("f2.nii", "m2.nii")], labels=("fl.nii", "ml.nii"))
    jaxreg.save_transform(guided.transform, "guided.npz")
    jaxreg.save_transform(jaxreg.register("f.nii", "m.nii").transform, "plain.npz")
    assert run("register f.nii m.nii -o out --also f2.nii m2.nii --labels fl.nii ml.nii")[0] == 0
    assert "does not hold --also, --labels" in Path("out/recipe.toml").read_text(encoding="utf-8")
    Path("t.csv").write_text(
        "subject,moving,labels,fixed_also,moving_also,fixed_guide,moving_guide\n"
        "guided,m.nii,ml.nii,f2.nii,m2.nii,fl.nii,ml.nii\nscored,m.nii,ml.nii"
    )
    code, _, error = run("cohort f.nii --table t.csv --fixed-labels fl.nii -o all")
    assert code == 0 and "flatters" in error
    assert apart("guided.npz", "plain.npz") > 0.1
    assert max(apart("guided.npz", f"{folder}/transform.npz") for folder in ("out", "all/guided")) < 1e-3
    assert apart("plain.npz", "all/scored/transform.npz") < 1e-3


def test_a_rebuilt_template_drops_its_old_transforms_and_no_other_file(run):
    jaxreg.save_image("f.nii", "gone.nii")
    command = "template f.nii m.nii {} -o out --model translation --iterations 1"
    assert run(command.format("gone.nii"))[0] == 0
    saved = json.loads((Path(__file__).parent / "data" / "template-v1.json").read_text(encoding="utf-8"))
    assert json.loads(Path("out/template.json").read_text(encoding="utf-8")).keys() >= saved.keys()
    Path("out/template.json").write_text(json.dumps(saved))
    jaxreg.save_transform(support.linear(2), "out/transforms/mine.npz")
    code, _, said = run(command.format(""))
    assert code == 0 and "mine.npz" in said and "gone" not in said
    assert sorted(path.stem for path in Path("out/transforms").iterdir()) == ["f", "m", "mine"]


def test_segment_writes_what_python_gives(run):
    jaxreg.save_image(halves(), "l.nii")
    Path("atlases.csv").write_text("Image,Labels\nm.nii,l.nii\n")
    assert run("segment f.nii --atlas m.nii l.nii --table atlases.csv -o out")[0] == 0
    labels = jaxreg.load_image("out/labels.nii.gz")
    np.testing.assert_array_equal(labels.data, jaxreg.cohort.segment("f.nii", ["m.nii"] * 2, ["l.nii"] * 2).data)
    assert min(jaxreg.evaluation.dice(labels, halves(support.wave)).values()) > 0.95
    assert np.nanmin(jaxreg.load_image("out/agreement.nii.gz").data) == pytest.approx(1)
    listed, kept = (
        json.loads(x.read_text(encoding="utf-8"))
        for x in (Path("out/segmentation.json"), Path(__file__).parent / "data" / "segmentation-v1.json")
    )
    assert listed.keys() == kept.keys() and [x["status"] for x in listed["atlases"]] == ["ok"] * 2
    assert "also an input" in run("segment f.nii --atlas m.nii out/labels.nii.gz -o out")[2]
    Path("atlases.csv").write_text("image\nm.nii\n")
    assert "no labels for the atlas m" in run("segment f.nii --table atlases.csv -o out")[2]


def test_a_pair_gets_its_uncertainty_and_keeps_no_stale_one(run):
    assert run("register f.nii m.nii -o out --uncertainty")[0] == 0
    expected = jaxreg.uncertainty("f.nii", "m.nii", "out/transform.npz")
    np.testing.assert_allclose(jaxreg.load_image("out/uncertainty.nii.gz").data, expected.data, rtol=1e-3)
    assert run("register f.nii m.nii -o out --model rigid")[0] == 0
    assert not Path("out/uncertainty.nii.gz").exists()
