"""Mirror images: doubted unless they are allowed, and then free of folds like any other result."""

import numpy as np
import pytest

import jaxreg
from jaxreg import Doubt, Search, Stage, evaluation
from jaxreg.transforms import Affine, compose
from tests import support

pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")


def flipped(ndim):
    """Return a pair whose moving header is mirrored, and the truth."""
    flip, motion = np.diag([-1.0] + [1] * ndim), support.linear(ndim)
    fixed, moving = support.pair(ndim, motion)
    return fixed, moving.replace(affine=flip @ moving.affine), compose(motion, Affine(flip))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_better_reflection_is_a_doubt_and_not_the_result(ndim):
    with pytest.warns(jaxreg.DoubtWarning, match="mirror=True"):
        result = jaxreg.register(*flipped(ndim)[:2], "rigid")
    assert Doubt.MIRRORED in result.doubts and not result.mirrored and np.linalg.det(result.transform.matrix) > 0


@pytest.mark.parametrize(("ndim", "model"), [(2, "rigid"), (3, "affine"), (2, "bspline"), (2, "symmetric")])
def test_an_allowed_reflection_is_found_and_proved_free_of_folds(ndim, model):
    fixed, moving, truth = flipped(ndim)
    result = jaxreg.register(fixed, moving, model, mirror=True)
    assert support.error(result.transform, truth, ndim) < 0.2
    assert result.ok and result.mirrored and "a reflection" in repr(result)
    proof, volumes = jaxreg.certify(result), jaxreg.jacobian_determinant(result, fixed).data
    assert proof.ok and proof.reflects and proof.lower_bound <= volumes.min() <= volumes.max() <= proof.upper_bound < 0
    assert evaluation.folded_fraction(result.transform, fixed) == 0
    back = jaxreg.certify(result.transform.inverse())
    assert back.ok and back.lower_bound <= 1 / volumes.max() <= 1 / volumes.min() <= back.upper_bound


def test_allowing_one_changes_nothing_for_an_ordinary_pair():
    pair = support.pair(2, support.linear(2))
    plain, allowed = (jaxreg.register(*pair, "rigid", mirror=x) for x in (False, True))
    np.testing.assert_array_equal(plain.transform.matrix, allowed.transform.matrix)
    assert not allowed.mirrored and not jaxreg.certify(allowed).reflects


def test_a_symmetric_object_is_not_called_mirrored():
    image = support.image(2, affine=support.oblique(support.SHAPES[2], (0, 0, 0)))
    image = image.replace(data=image.data + image.data[::-1])
    assert jaxreg.register(image, image, "rigid").doubts == ()


def test_a_mirrored_fold_is_still_a_fold():
    folded = compose(support.random_field(2, amplitude=25), Affine(np.diag([-1.0, 1, 1])))
    signs = np.asarray(jaxreg.jacobian_determinant(folded, support.image(2)).data)
    assert not jaxreg.certify(folded).ok
    assert evaluation.folded_fraction(folded, support.image(2)) == np.mean(signs >= 0) > 0


def test_what_cannot_find_or_use_a_reflection_refuses():
    pair = support.pair(2, None)
    with pytest.raises(ValueError, match="needs a Search"):
        jaxreg.plan(*pair, [Stage("rigid")], mirror=True)
    with pytest.raises(ValueError, match="no mean pose"):
        jaxreg.cohort.build_template(list(pair), mirror=True)
    assert jaxreg.plan(*pair, [Search(), Stage("rigid")], mirror=True).stages[0].mirror


@pytest.mark.parametrize("suffix", ["tfm", "mat"])
def test_itk_reads_an_exported_reflection(tmp_path, suffix):
    sitk, truth = pytest.importorskip("SimpleITK"), flipped(3)[2]
    jaxreg.save_transform(truth, path := tmp_path / f"t.{suffix}")
    point, lps = support.points(3)[0].astype(float), np.array([-1, -1, 1])
    np.testing.assert_allclose(sitk.ReadTransform(str(path)).TransformPoint(point * lps) * lps, truth(point), atol=1e-3)
