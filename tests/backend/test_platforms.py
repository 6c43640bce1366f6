"""What an accelerator would be given. These programs are lowered for CUDA, and never run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import Level, Stage
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.separable import separable_each
from tests import support

SUM_OF_SEVERAL = re.compile(r"stablehlo\.reduce\(.*init:.*init:.*\n.*reducer.*\n\s*\S+ = stablehlo\.add ")


def lowered(function, *arguments, platform="cuda"):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def assert_fit_for_cuda(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if line.count("HIGHEST") != 2] == []
    assert not SUM_OF_SEVERAL.search(text)
    assert [name for name in re.findall(r"custom_call @(\w+)", text) if not name.startswith("cu")] == []


@pytest.mark.parametrize(
    ("ndim", "model"),
    [
        (2, "bspline"),
        (3, [Stage("rigid", "mi", levels=[Level(1)]), Stage("elastic", "ngf", levels=[Level(1)])]),
    ],
    ids=["default", "stages"],
)
def test_solve_and_its_gradient(ndim, model):
    fixed, moving = support.pair(ndim, support.wave)
    plan = jaxreg.plan(fixed, moving, model)

    def carried(data):
        return jaxreg.solve(plan, fixed, moving.replace(data=data)).transform(support.points(ndim)).sum()

    text = lowered(jax.value_and_grad(carried), moving.data)
    assert "dot_general" in text
    assert_fit_for_cuda(text)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_warp_and_its_gradient(interpolation):
    image, field = support.image(3), support.random_field(3)

    def total(data, field):
        chain = jaxreg.transforms.compose(field, support.linear(3), field.inverse())
        warped = jaxreg.warp(image.replace(data=data), chain, image, interpolation=interpolation)
        return (warped.data * jaxreg.jacobian_determinant(field, image).data).sum()

    assert_fit_for_cuda(lowered(jax.value_and_grad(total, (0, 1)), image.data, field))


def test_a_backward_pass_that_we_wrote_out():
    """The symmetric model differentiates it outside the kernel whose precision it would get."""
    stacks = [np.ones((2, 3, 4), np.float32)] * 2
    text = lowered(jax.grad(lambda x: separable_each(stacks, x).sum()), np.ones((4, 4), np.float32))
    assert "dot_general" in text
    assert_fit_for_cuda(text)


def test_a_product_of_default_precision_would_be_noticed():
    with pytest.raises(AssertionError):
        assert_fit_for_cuda(lowered(lambda x: x @ x, np.eye(3, dtype=np.float32)))


def test_a_cpu_keeps_its_own_forms():
    x = np.ones((3, 4), np.float32)
    assert SUM_OF_SEVERAL.search(lowered(lambda x: fuse_outputs([x, 2 * x]), x, platform="cpu"))
    batch = jax.vmap(lambda x: member_by_member(jnp.sin, x))
    assert [("stablehlo.while" in lowered(batch, x, platform=name)) for name in ("cpu", "cuda")] == [True, False]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("outer", [0, 2])
def test_members_of_nested_batches_get_their_own_results(wrap, outer):
    def power(x, y, shift):
        return {"inner": member_by_member(lambda x, y: x * y, x, y) + shift, "shift": shift}

    def nested(function):
        return jax.vmap(jax.vmap(function, (1, None, 0)), (None, 0, 1))

    rng = np.random.default_rng(0)
    arguments = [rng.random(shape, np.float32) for shape in ((4, 3), (outer, 4), (3, outer, 4))]
    found = wrap(nested(lambda *own: member_by_member(power, *own)))(*arguments)
    shifts = arguments[2].swapaxes(0, 1)
    np.testing.assert_allclose(found["inner"], arguments[0].T[None] * arguments[1][:, None] + shifts, rtol=1e-6)
    np.testing.assert_array_equal(found["shift"], shifts)
