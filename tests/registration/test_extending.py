import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import Level, Stage
from tests import support


class Swirl(jaxreg.transforms.Transform):
    angle: float
    shift: jnp.ndarray

    def __call__(self, points):
        x, y = points[..., 0] - 12, points[..., 1] + 20
        turn = self.angle * jnp.exp(-(x**2 + y**2) / 900)
        cos, sin = jnp.cos(turn), jnp.sin(turn)
        return jnp.stack([cos * x - sin * y + 12 + self.shift[0], sin * x + cos * y - 20 + self.shift[1]], -1)


class Sideways(jaxreg.regularizers.Regularizer):
    """Forbids motion along the grid's first axis."""

    weight: float = 10.0

    def energy(self, field, spacing):
        return self.weight * jnp.mean(field[0] ** 2)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "fpsgd"])
def test_a_users_transform(optimizer):
    fixed, moving = support.pair(2, Swirl(0.25, np.array([1.0, -2.0])))
    stage = Stage(Swirl(0.0, np.zeros(2)), "ssd", optimizer, [Level(1, 200)])
    (result,) = jaxreg.register_batch(fixed, [moving], [stage], strategy="vmap")
    assert result.ok
    assert result.transform.parts[0].angle == pytest.approx(0.25, abs=0.01)
    assert result.min_jacobian == pytest.approx(1, abs=1e-3)


def test_a_users_regularizer():
    fixed, moving = support.pair(2, support.wave)
    stage = Stage("bspline", levels=[Level(1, 200)], regularizer=Sideways() + jaxreg.regularizers.Bending())
    points = support.points(2)
    moves = (jaxreg.register(fixed, moving, [stage]).transform(points) - points) @ support.rotation(
        (0, 0, 0.2), 2
    ).astype(np.float32)
    assert np.abs(moves[:, 0]).mean() < 0.05 * np.abs(moves[:, 1]).mean()


class Pinch(jaxreg.transforms.Transform):
    strength: float

    def __call__(self, points):
        x, y = points[..., 0] - 12, points[..., 1] + 20
        return jnp.stack([x - self.strength * x * jnp.exp(-(x**2 + y**2) / 40) + 12, y - 20], -1)


def test_a_users_transform_that_folds_is_told_of_no_proof_and_no_stiffness():
    with pytest.raises(jaxreg.RegistrationError, match="your own transform") as raised:
        jaxreg.register(*support.pair(2, None), [Stage(Pinch(2.0), "ssd", "lbfgs", [Level(1, 0)])])
    said = f"{raised.value} {raised.value.result!r} {raised.value.result.status.message}"
    assert not any(word in said for word in ("prove", "stiffness", "≥"))


def test_a_spline_that_is_given_as_the_model_is_told_of_no_stiffness():
    fixed, moving = support.pair(2, None)
    folded = jaxreg.transforms.approximate(Pinch(2.0), fixed, 3.0)
    with pytest.raises(jaxreg.RegistrationError, match=r"jaxreg\.Cost") as raised:
        jaxreg.register(fixed, moving, [Stage(folded, "ssd", "lbfgs", [Level(1, 0)])])
    assert "stiffness" not in str(raised.value)


def test_an_initial_transform_that_folds_is_doubted_and_a_reflection_is_not():
    fixed, moving = support.pair(2, None)
    stages, mirror = (
        [Stage("translation", "ssd", "lbfgs", [Level(1, 0)])],
        jaxreg.transforms.Affine(np.diag([-1, 1, 1])),
    )

    def is_doubted(initial):
        result = jaxreg.solve(jaxreg.plan(fixed, moving, stages), fixed, moving, initial=initial)
        return jaxreg.Doubt.INITIAL_FOLDS in result.doubts

    folded, smooth = (jaxreg.transforms.approximate(Pinch(x), fixed, 3.0) for x in (2.0, 0.3))
    assert is_doubted(folded) and is_doubted(Pinch(2.0))
    assert not is_doubted(smooth) and not is_doubted(jaxreg.transforms.compose(smooth, mirror))
