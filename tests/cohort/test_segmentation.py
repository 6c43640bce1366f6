import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreg
from jaxreg.cohort import segment
from jaxreg.image.ballot import Ballot
from tests import support
from tests.cohort import studies


@given(st.integers(0, 99), st.sampled_from([(5, 6), (4, 3, 5)]))
def test_a_ballot_counts_as_a_table_of_all_labels_would(seed, shape):
    random, names, ballot = np.random.default_rng(seed), np.array([-2, 0, 3, 70_000]), Ballot(shape)
    maps, weights = random.choice(names, (5, *shape), p=[0.05, 0.6, 0.3, 0.05]), random.random((5, *shape))
    for labels, own in zip(maps, weights, strict=True):
        ballot.add(labels, own)
    table, (winners, shares) = np.array([((maps == name) * weights).sum(0) for name in names]), ballot.count()
    np.testing.assert_array_equal(winners, names[table.argmax(0)])
    np.testing.assert_allclose(shares, table.max(0) / table.sum(0), rtol=1e-5)


def test_one_atlas_that_matches_a_place_outvotes_two_that_do_not():
    image, truth = support.image(2), studies.halves()
    spot, other, wrong = np.s_[18:32, 20:34], image.data.copy(), truth.data.copy()
    other[spot], wrong[spot] = np.random.default_rng(0).random((14, 14)), 9
    atlases = [image.replace(data=1 - image.data), *[image.replace(data=other)] * 2]
    labels, agreement = segment(image, atlases, [truth, wrong, wrong], "translation", return_agreement=True)
    assert np.mean(labels.data[20:30, 22:32] == truth.data[20:30, 22:32]) > 0.9
    assert agreement.data[spot].max() < 0.95 and np.nanmin(agreement.data[40:]) == pytest.approx(1)


def test_deformed_atlases_label_a_volume_and_nothing_beyond_their_reach():
    def labels_of(image):
        return image.replace(data=np.digitize(image.data, [0.2, 0.55]).astype(np.uint8))

    image = support.image(3)
    atlases = [support.cropped(support.image(3, lambda x, a=a: support.wave(x, a)), np.s_[:, :, 3:]) for a in (2, -3)]
    labels, agreement = segment(image, atlases, list(map(labels_of, atlases)), return_agreement=True)
    assert min(jaxreg.evaluation.dice(labels, labels_of(image)).values()) > 0.88
    assert np.isnan(agreement.data[..., 0]).all() and not labels.data[..., 0].any()


def test_mistakes_are_named(tmp_path):
    image, labels = support.image(2), studies.halves()
    far = labels.replace(affine=labels.affine + np.array([[0, 0, 500], [0, 0, 0], [0, 0, 0]]))
    for atlases, maps, error, message in [
        (image, labels, TypeError, "must be lists"),
        ([image], [], ValueError, "1 atlases and 0 label maps"),
        ([labels], [image], ValueError, r"labels\[0\] holds fractions"),
        ([image], [far], ValueError, r"labels\[0\] is empty within atlases\[0\]"),
        ([image, support.image(3)], [labels, labels], ValueError, r"atlases\[1\] is 3D"),
        ([image] * 9, [*[labels] * 8, tmp_path / "absent.nii"], FileNotFoundError, "absent.nii"),
    ]:
        with pytest.raises(error, match=message):
            segment(image, atlases, maps)
