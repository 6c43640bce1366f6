import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreg
from jaxreg import GridSampler, Level, Search, Stage, constraints, metrics, optim, regularizers
from jaxreg.core import shipped
from jaxreg.core.names import MODELS
from jaxreg.io import load_recipe, save_recipe
from jaxreg.objective.samplers import Sampler
from jaxreg.optim.preconditioners import Preconditioner
from jaxreg.regularizers import Bending, Membrane, TotalVariation
from tests import support

SAMPLE = Path(__file__).parent / "data" / "recipe-v1.toml"
PLACES = {
    metrics.Metric: lambda part: Stage("affine", part, fallback=part),
    optim.Optimizer: lambda part: Stage("affine", optimizer=part),
    Preconditioner: lambda part: Stage("affine", optimizer=optim.Descent(part)),
    Sampler: lambda part: Stage("affine", sampler=part, levels=[Level(sampler=part)]),
    regularizers.Regularizer: lambda part: Stage("bspline", regularizer=part),
    constraints.Constraint: lambda part: Stage("bspline", constraint=part),
}
PUBLIC = [getattr(p, name) for p in (jaxreg, metrics, optim, regularizers, constraints) for name in p.__all__]
PARTS = [
    (cls, place)
    for kind, place in PLACES.items()
    for cls in PUBLIC
    if isinstance(cls, type) and issubclass(cls, kind) and cls not in (kind, regularizers.Quadratic, optim.Optax)
]


@pytest.fixture
def read(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "r.toml").write_bytes(text.encode(encoding))
        return load_recipe(tmp_path / "r.toml")

    return load


def unusual(part):
    """Return a part none of whose numbers or switches is the default."""
    changes = {}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if dataclasses.is_dataclass(value):
            changes[field.name] = unusual(value)
        elif type(value) in (bool, int, float):
            changes[field.name] = {bool: not value, int: value + 1, float: value * 1.01 + 1e-9}[type(value)]
        elif value is None and field.name != "exempt":
            changes[field.name] = 3
    return part.replace(**changes)


@pytest.mark.parametrize(("cls", "place"), PARTS, ids=[cls.__name__ for cls, _ in PARTS])
def test_every_public_part_comes_back_with_every_setting(tmp_path, cls, place):
    for part in (cls(), unusual(cls())):
        save_recipe([place(part)], tmp_path / "r.toml")
        assert load_recipe(tmp_path / "r.toml") == [place(part)]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("preset", ["fast", "default", "accurate"])
def test_a_plans_stages_come_back_and_give_the_same_plan(tmp_path, model, preset):
    fixed, moving = (jaxreg.Image(np.broadcast_to(0.0, s), support.oblique(s)) for s in ((200, 180, 60), (90, 99, 80)))
    plan = jaxreg.plan(fixed, moving, model, preset=preset, stiffness=3)
    save_recipe(plan.stages, tmp_path / "r.toml")
    loaded = load_recipe(tmp_path / "r.toml")
    assert tuple(loaded) == plan.stages
    assert model == "symmetric" or jaxreg.plan(fixed, moving, loaded) == plan


def test_switches_sums_masks_and_landmarks(tmp_path):
    mask = support.image(3).replace(data=support.image(3).data > 0.5)
    stages = [
        Stage("elastic", SSD := metrics.SSD("cauchy"), regularizer=False, constraint=False, outside="zero"),
        Stage("bspline", SSD, optim.Nesterov("constant-2", lipschitz=2.0), jaxreg.semi_coarsening(2, 3)),
        Stage("bspline", regularizer=Membrane(np.float32(0.5)) + Bending(2) + TotalVariation(), normalize=False),
        Stage(
            "bspline",
            constraint=constraints.VolumePreserving(exempt=mask),
            landmarks=metrics.Landmarks(support.points(3), support.points(3) / 3),
        ),
    ]
    save_recipe(stages, tmp_path / "a" / "r.toml")
    *plain, last = load_recipe((tmp_path / "a").rename(tmp_path / "b") / "r.toml")
    assert plain == stages[:-1]
    np.testing.assert_array_equal(last.constraint.exempt.data, mask.data)
    np.testing.assert_allclose(last.constraint.exempt.affine, mask.affine, atol=1e-5)
    np.testing.assert_array_equal(last.landmarks.moving, stages[-1].landmarks.moving)


def assert_is_the_sample(recipe):
    search, affine, spline = recipe
    assert search == Search(30, "affine")
    assert affine.replace(landmarks=None) == Stage("affine", metrics.MI(24), optim.FPSGD())
    assert (affine.landmarks.moving.tolist(), affine.landmarks.weight) == ([[2, 3.5]], 0.5)
    assert spline == Stage(
        "bspline",
        optimizer=optim.LBFGS(optim.GaussianKernel(2), optim.Stopping(gradient=math.inf)),
        levels=[
            Level((2, 1), 30, regularizer=Membrane(0.015) + Bending(1.6)),
            Level(control_spacing=7.5, sampler=GridSampler(2, True)),
        ],
        constraint=constraints.JacobianRange(0.8, solver=optim.AugmentedLagrangian(rounds=5)),
        interpolation="cubic",
    )
    assert (recipe.settings, recipe.rounds) == ({"preset": "fast", "stiffness": 2.5, "detect_padding": False}, 2)


def test_version_1_keeps_opening_and_saves_whole(tmp_path):
    assert_is_the_sample(load_recipe(SAMPLE))
    save_recipe(load_recipe(SAMPLE), tmp_path / "again.toml")
    assert_is_the_sample(load_recipe(tmp_path / "again.toml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        str.upper,
        str.title,
        lambda text: text.replace("[[stages]]", "[[Stages]]").replace("_", "-").rstrip(),
        lambda text: text.replace("jacobian-range", "JacobianRange").replace('"grid"', '"GridSampler"'),
    ],
)
def test_as_people_save_it(read, encoding, change):
    assert_is_the_sample(read(change(SAMPLE.read_text(encoding="utf-8")), encoding))


def test_what_is_left_out_takes_the_default(read):
    fixed, moving = support.pair(2, None)
    with pytest.warns(UserWarning, match="has no settings"):  # It may be what a failed export left.
        assert jaxreg.plan(fixed, moving, read("")) == jaxreg.plan(fixed, moving)
    (stage,) = read('[[stages]]\nmodel = "rigid"\noptimizer = {name = "gauss-newton", stopping = {step = 1}}')
    assert stage == Stage("rigid", optimizer=optim.GaussNewton(stopping=optim.GaussNewton().stopping.replace(step=1)))


def test_a_recipes_settings_stand_unless_the_call_changes_them(read):
    fixed, moving = support.pair(2, None)
    recipe = read('model = "elastic"\nmetric = "NGF"\nstiffness = 3\ndetect_padding = false')
    same = {"metric": "ngf", "detect_padding": False}
    assert jaxreg.plan(fixed, moving, recipe) == jaxreg.plan(fixed, moving, "elastic", stiffness=3, **same)
    assert jaxreg.plan(fixed, moving, recipe, stiffness=2) == jaxreg.plan(fixed, moving, "elastic", stiffness=2, **same)


@pytest.mark.parametrize("setting", [{"stiffness": 2}, {"preset": "fast"}])
def test_a_setting_that_cannot_act_is_warned_of(tmp_path, setting):
    fixed, moving = support.pair(2, None)
    save_recipe(jaxreg.plan(fixed, moving).stages, tmp_path / "r.toml")
    with pytest.warns(UserWarning, match=f"{next(iter(setting))} has no effect"):
        jaxreg.plan(fixed, moving, load_recipe(tmp_path / "r.toml"), **setting)


def test_a_stages_part_that_all_its_levels_replace_is_warned_of(read):
    text = "[[stages]]\nmodel = 'bspline'\nregularizer = 'total-variation'\nlevels = [{regularizer = 'bending'}]"
    with pytest.warns(UserWarning, match="regularizer has no effect"):
        jaxreg.plan(*support.pair(2, None), read(text))


STAGE = '[[stages]]\nmodel = "bspline"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stifness = 2", "Did you mean 'stiffness'"),
        ("[[stage]]", "Did you mean 'stages'"),
        (STAGE + "regulariser = 'bending'", "stage 1: Unknown key 'regulariser'. Did you mean 'regularizer'"),
        (STAGE * 2 + "[[stages.levels]]\niteratons = 3", "stage 2: level 1: Unknown key 'iteratons'. Did you mean 'it"),
        (STAGE + "stiffness = 2", "stiffness belongs at the top"),
        (STAGE + "metric = {name = 'mi', bin = 3}", "stage 1: metric: Unknown key 'bin'. Did you mean 'bins'"),
        (STAGE + "metric = {name = 'ncc', bins = 3}", "metric: Unknown key 'bins'. It takes none"),
        (STAGE + "metric = {bins = 3}", "a name is needed"),
        (STAGE + "constraint = 'volume-preserve'", "Did you mean 'volume-preserving'"),
        (STAGE + "constraint = true", "a name is needed, not true"),
        (STAGE + "optimizer = {name = 'lbfgs', preconditioner = 'newton'}", "Choose from: gaussian-kernel, hilbert"),
        (STAGE + "optimizer = \"__import__('os').getcwd()\"", "Unknown optimizer"),
        (STAGE + "regularizer = {name = 'bending', weight = '1'}", "weight: a number is needed, not the text '1'"),
        (STAGE + "regularizer = {name = 'bending', weight = nan}", "a number is needed, not nan"),
        (STAGE + "regularizer = {name = 'bending', weight = -1}", "weight must be zero or positive"),
        (STAGE + "levels = [{iterations = 2.5}]", "a whole number is needed"),
        (STAGE + "levels = []", "levels is empty"),
        (STAGE + "normalize = 0", "true or false is needed"),
        (STAGE + "constraint = {name = 'no-folding', exempt = 'lost.nii'}", "exempt: .*lost.nii: no such file"),
        ("[[stages]]\nmetric = 'mi'", "the key 'model' is needed"),
        ("model = 'rigid'\n" + STAGE, "Keep one or the other"),
        ("model = 'rigid'\nModel = 'affine'", "given twice"),
        ("detect_padding = true\ndetect-padding = false", "given twice"),
        ("version = 2\nnovelty = 1", "format version 2.*Upgrade"),
        ("stiffness = 0", "must be positive"),
        ("model = rigid", "line 1.*`model = rigid`. Put quotes"),
        ("\nstiffness = 2,5", "line 2.*decimal point"),
        ("model = “rigid”", "straight quotes"),
    ],
)
def test_a_mistake_is_named_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=f"r.toml cannot be read as a recipe: .*{message}"):
        read(text)


@given(st.data())
def test_any_value_in_any_place_is_read_or_clearly_refused(tmp_path_factory, data):
    text, path = SAMPLE.read_text(encoding="utf-8"), tmp_path_factory.getbasetemp() / "fuzzed.toml"
    values = ["[]", "[[1]]", "{}", "{name = 1}", "-1", "1e400", "inf", "true", "false", "''", "2026-01-01", "9" * 30]
    place = data.draw(st.sampled_from(list(re.finditer(r'(?<== )("[^"]*"|[\w.]+|\{[^{}]*\})', text))))
    for value in values:
        path.write_text(text[: place.start()] + value + text[place.end() :], encoding="utf-8")
        try:
            load_recipe(path)
        except ValueError as error:
            assert "truncated, damaged" not in str(error)


def test_code_is_refused_and_the_old_file_stays(tmp_path):
    class Mine(metrics.SSD):
        pass

    (tmp_path / "r.toml").write_text("mine")
    for stage in (Stage("rigid", Mine()), Stage("rigid", optimizer=optax.adam(0.1)), Stage(support.linear(2))):
        with pytest.raises(ValueError, match="holds no code"):
            save_recipe([stage], tmp_path / "r.toml")
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("name", shipped.recipes())
def test_a_shipped_recipe_plans_pictures_and_volumes(name):
    recipe = load_recipe(name)
    for ndim in (2, 3):
        assert jaxreg.plan(*support.pair(ndim, None), recipe).stages[-1].name == recipe[-1].name
