"""Outcomes on real scans. They need JAXREG_DATA."""

import numpy as np
import pytest

import jaxreg
from bench import common, fair
from jaxreg.evaluation.measures import agreement

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize(
    ("name", "reduction", "parameters"),
    [
        ("Hands rigid", 0.34, [-0.43, -4.32, 6.05]),
        ("HNSP affine", 0.03, [0.96, 0.30, -0.12, -0.31, 0.97, 0.34]),
        ("Hands elastic", 0.05, None),
        ("HNSP elastic", 0.01, None),
    ],
)
def test_gauss_newton_rows_of_the_thesis(name, reduction, parameters):
    example = fair.EXAMPLES[name]
    result = example.run(fair.THESIS if parameters else fair.GAUSS_NEWTON)
    assert round(example.reduction(result), 2) <= reduction
    if parameters:
        np.testing.assert_allclose(example.parameters(result), parameters, rtol=0.005, atol=0.01)


@pytest.mark.parametrize(("name", "limit"), [("lung", 1.5), ("contrast-rigid", 0.07), ("contrast-affine", 0.3)])
def test_default_call_meets_its_landmarks(name, limit):
    case = common.cases()[name]
    result = jaxreg.register(model=case["model"], **common.images(case))
    assert common.accuracy(case, result.transform) < limit
    assert jaxreg.certify(result.transform).ok


@pytest.mark.parametrize("names", [("head1_t1", "head1_pet"), ("head2_t2", "head2_ct")])
def test_heads_of_two_modalities_align_and_agree_both_ways(data, names):
    first, second = (jaxreg.load_image(data / "pairs" / f"{name}.nii.gz") for name in names)
    there, back = jaxreg.register(first, second, "rigid").transform, jaxreg.register(second, first, "rigid").transform
    assert agreement(first, second, there)[0] > agreement(first, second, None)[0]
    points = jaxreg.evaluation.measures.spread_over(first)
    assert np.linalg.norm(back(there(points)) - points, axis=1).mean() < second.spacing.max()
