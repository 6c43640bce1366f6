import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import evaluation
from jaxreg.evaluation.measures import agreement
from jaxreg.transforms import Affine
from tests import support


def test_overlap_matches_simpleitk():
    sitk = pytest.importorskip("SimpleITK")
    a, b = np.random.default_rng(0).integers(0, 4, (2, 20, 20), np.uint8)
    reference = sitk.LabelOverlapMeasuresImageFilter()
    reference.Execute(sitk.GetImageFromArray(a), sitk.GetImageFromArray(b))
    assert evaluation.dice(a, b) == pytest.approx({k: reference.GetDiceCoefficient(k) for k in (1, 2, 3)})
    assert evaluation.relative_overlap(a, b) == pytest.approx(
        {k: reference.GetJaccardCoefficient(k) for k in (1, 2, 3)}
    )


def test_landmark_error():
    np.testing.assert_allclose(
        evaluation.landmark_error(Affine.translation([3, 4]), np.zeros((2, 2)), [[0, 0], [3, 4]]), [5, 0]
    )


@pytest.mark.parametrize("strength", [0.9, 1.3])
def test_a_bump_folds_just_where_appendix_iii_says(strength):
    like = support.image(2)
    bump = evaluation.random_deformation(like, jax.random.key(3), count=1, strength=strength, radius=(0.2, 0.2))
    volumes = np.asarray(jaxreg.jacobian_determinant(bump, like).data)
    assert volumes.min() == pytest.approx(1 - strength, abs=0.01)
    assert (evaluation.folded_fraction(bump, like) > 0) == (strength > 1)
    assert evaluation.log_jacobian_sd(bump, like) == pytest.approx(np.log(volumes.clip(1e-3)).std(), rel=1e-4)


def test_agreement_tells_a_match_from_noise():
    image = support.image(3)
    assert agreement(image, image.replace(data=-image.data), None)[0] > 0.9
    assert agreement(image, image.replace(data=np.random.default_rng(0).random(image.shape)), None)[0] < 0.1
