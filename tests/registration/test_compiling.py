"""What is compiled, and when."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.cli import head_start, warm_up
from jaxreg.evaluation.report import describe
from tests import support

SIZES = [(23, 19, 21), (20, 45, 14), (50, 44, 5), (12, 17, 56), (31, 36, 26)]
PRELUDE = """
import jax, jaxreg
from tests import support
from tests.registration.test_compiling import use
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: seen.append((event, more)))
"""


def use(shape, other, **options):
    """Register a pair and do all that usually follows."""
    fixed, moving = support.image(len(shape), support.wave, shape=shape), support.image(len(shape), shape=other)
    result = jaxreg.register(fixed, moving, **options)
    jaxreg.warp(moving, result.transform, fixed)
    jaxreg.warp(fixed, result.transform.inverse(), support.cropped(moving, (slice(9),) * len(shape)))
    jaxreg.warp_labels(moving.replace(data=moving.data > 0.5), result.transform, fixed)
    jaxreg.jacobian_determinant(result.transform, fixed)
    describe(fixed, moving, result)
    return result


def test_five_unlike_sizes_compile_nothing_after_the_first(compilations, monkeypatch):
    monkeypatch.setenv("JAXREG_CACHE", "off")
    jax.jit(lambda x: x + 1)(np.zeros(5))
    assert compilations
    use((30, 31, 23), (23, 30, 31))  # Its levels take both sizes of tile.
    warm_up._search_widely(warm_up._ball(18, 3, ()))  # A pair that is five slices thick needs that search too.
    compilations.clear()
    for shape, other in zip(SIZES, np.roll(SIZES, 1, 0).tolist(), strict=True):
        result = use(shape, tuple(other), stiffness=shape[0] / 30)
        assert result.ok and isinstance(result.transform.parts[0].coefficients, jax.Array)
    # A tier of the proof is compiled when a cell first needs it.
    assert len(compilations) <= 2 and all("_by_" in name for name in compilations)


def test_after_the_compile_command_a_new_process_neither_traces_nor_compiles():
    fill = "from jaxreg.cli import compile, warm_up; warm_up.KINDS[:] = [(2, ())]; compile.compile_programs()"
    done = subprocess.run([sys.executable, "-c", fill], capture_output=True, text=True, check=True)
    assert os.environ["JAXREG_CACHE"] in done.stdout
    script = """
use((90, 70), (64, 99), fixed_mask=support.image(2).replace(data=support.image(2).data > 0.1), stiffness=0.01)
use((170, 131), (50, 41), model="rigid", preset="fast")
use((33, 40), (41, 30), model="elastic")
assert not [entry for entry in seen if "compile" in entry[0]], seen
"""
    subprocess.run([sys.executable, "-c", PRELUDE + script], check=True)


def test_the_progress_bar_says_when_it_is_compiling(capsys, monkeypatch):
    monkeypatch.setenv("JAXREG_CACHE", "off")
    stage = jaxreg.Stage("translation", "ncc", levels=[jaxreg.Level(1)], sampler=jaxreg.RandomSampler(123))
    for compiles in (True, False):
        jaxreg.register(*support.pair(2, None), [stage], progress=True)
        assert ("compiling" in capsys.readouterr().err) == compiles


@pytest.mark.parametrize("loop", ["Python", "XLA"])
def test_ctrl_c_ends_a_command_whose_level_would_not_end(tmp_path, loop):
    script = f"""
import signal, sys, jaxreg, jaxreg.api, jaxreg.cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs start with it ignored.
from jaxreg.objective import minimize
from jaxreg.backend import workers
from jaxreg.backend import loops
def endless(*_):
    print("running", flush=True)
    if {loop == "Python"}:
        loops.while_loop(lambda n: True, lambda n: n, 0)
    import jax, numpy as np
    from jaxreg.backend.kernels import kernel
    kernel()(lambda x: jax.lax.while_loop(lambda x: x[0] > 0, lambda x: abs(x) + 1, x))(np.ones(9999, "f"))
minimize.tiled_solver = endless
sys.argv[1:] = "cohort a.nii a.nii -o out -q".split()
jaxreg.cli.main()
"""
    jaxreg.save_image(support.image(2), tmp_path / "a.nii")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"JAXREG_CACHE": "off"}, **options) as run:
        try:
            assert run.stdout.readline() == "running\n"
            with pytest.raises(subprocess.TimeoutExpired):
                run.wait(1)
            run.send_signal(signal.SIGINT)
            assert run.wait(60) == 130
        finally:
            run.kill()
        assert run.stderr.read().strip() == "jaxreg: error: interrupted"
    assert not list((tmp_path / "out").iterdir())


def test_concrete_images_inside_jit_give_the_plain_result():
    pair = support.pair(2, support.wave)
    inside = jax.jit(lambda x: jaxreg.solve(jaxreg.plan(*pair), *pair).transform(x))(support.points(2))
    np.testing.assert_allclose(inside, jaxreg.register(*pair).transform(support.points(2)), atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_warps_and_determinants_agree_with_their_traced_forms(ndim):
    like, image = support.pair(ndim, None)
    transform = jaxreg.transforms.compose(support.random_field(ndim), support.linear(ndim))

    def results(transform, data):
        warped = jaxreg.warp(image.replace(data=data), transform, like, fill=-1).data
        return warped, jaxreg.jacobian_determinant(transform, like).data

    for plain, traced in zip(results(transform, image.data), jax.jit(results)(transform, image.data), strict=True):
        assert np.mean(np.abs(plain - traced) > 1e-3) < 1e-3


@pytest.mark.parametrize("model", ["bspline", "rigid"])
def test_after_one_command_a_pair_of_another_size_compiles_nothing(tmp_path, model):
    cache = tmp_path / "cache" / "programs"

    def run(shape, other):
        jaxreg.save_image(support.image(2, support.wave, shape=shape), tmp_path / "fixed.nii")
        jaxreg.save_image(other, tmp_path / "moving.nii")
        command = [sys.executable, "-m", "jaxreg", "register", "fixed.nii", "moving.nii", "-o", "out", "--model", model]
        options = {"env": os.environ | {"JAXREG_CACHE": str(cache.parent)}, "cwd": tmp_path, "text": True}
        said = subprocess.run(command, capture_output=True, check=True, **options).stderr
        return said, {path.name for path in cache.iterdir()}

    said, programs = run((40, 36), support.image(2, shape=(36, 44)))
    assert "Compiling once" in said
    noise = support.image(2).replace(data=np.random.default_rng(0).random(support.SHAPES[2], np.float32))
    for shape, other in (((720, 600), support.image(2, shape=(300, 410))), ((130, 150), noise)):
        said, later = run(shape, other)
        assert later == programs and "Compiling" not in said


def test_a_failure_to_compile_ahead_only_warns(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setenv("JAXREG_CACHE", str(tmp_path))
    monkeypatch.setattr(head_start, "_owns_process", lambda: True)
    monkeypatch.setattr(warm_up, "fill", fail)
    head_start.compile_the_rest(support.image(2), "rigid", quiet=True)
    assert capsys.readouterr().err == "jaxreg: warning: Could not compile ahead: MemoryError: no room\n"
