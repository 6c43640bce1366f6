"""Ordinary but awkward inputs give the transform of their clean twin, or the known truth."""

import functools

import numpy as np
import pytest

import jaxreg
from jaxreg import Image
from jaxreg.transforms import Affine, compose
from tests import support

TRUTH = support.linear(3)
FIXED, MOVING = support.pair(3, TRUTH)


@functools.cache
def clean(ndim):
    return jaxreg.register(*support.pair(ndim, support.wave), "bspline").transform


def restored(image, order, flips):
    """Return the same image with its axes stored in another order and direction."""
    affine, data = image.affine[:, [*order, -1]].copy(), image.data.transpose(order)
    for axis in flips:
        affine[:, -1] += affine[:, axis] * (data.shape[axis] - 1)
        affine[:, axis] *= -1
    return Image(np.flip(data, flips), affine)


def with_values(image, value, where):
    data = image.data.copy()
    data[where] = value
    return image.replace(data=data)


def scattered(image, share):
    return np.random.default_rng(0).random(image.shape) < share


def test_axis_order_does_not_matter():
    fixed, moving = support.pair(3, support.wave)
    result = jaxreg.register(restored(fixed, (2, 0, 1), (0, 2)), restored(moving, (1, 0, 2), (1,)), "bspline")
    assert support.error(result.transform, clean(3), 3) < 0.01


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_units_do_not_matter(scale):
    units = Affine(np.diag([scale, scale, 1]))
    result = jaxreg.register(
        *(image.replace(affine=units.matrix @ image.affine) for image in support.pair(2, support.wave)), "bspline"
    )
    assert support.error(compose(units, result.transform, units.inverse()), clean(2), 2) < 0.05


INTENSITIES = {
    "uint8": lambda image: image.replace(data=np.rint(250 * image.data).astype(np.uint8)),
    "Hounsfield, big-endian": lambda image: image.replace(data=(2000 * image.data - 1000).astype(">i2")),
    "int64": lambda image: image.replace(data=(1e12 * image.data).astype(np.int64)),
    "float16": lambda image: image.replace(data=image.data.astype(np.float16)),
    "tiny": lambda image: image.replace(data=1e-12 * (image.data - 0.4)),
    "extreme voxels": lambda image: with_values(image, 1e9, scattered(image, 0.001)),
    "NaN voxels": lambda image: with_values(image, np.nan, scattered(image, 0.02)),
    "infinite voxels": lambda image: with_values(image, -np.inf, scattered(image, 0.002)),
}


@pytest.mark.parametrize("name", INTENSITIES)
def test_intensities_do_not_matter(name):
    result = jaxreg.register(*map(INTENSITIES[name], support.pair(2, support.wave)), "bspline")
    assert support.error(result.transform, clean(2), 2) < 0.1


def far_apart():
    shift = Affine.translation([700, -900, 400])
    return FIXED, MOVING.replace(affine=shift.matrix @ MOVING.affine), compose(TRUTH, shift)


def turned(vector):
    truth = support.linear(3, np.deg2rad(60) * np.array(vector) / np.linalg.norm(vector))
    return *support.pair(3, truth), truth


def sheared():
    affine = support.oblique(support.SHAPES[3]) @ [[1, 0.2, 0, -3], [0, 1, 0.25, -3], [0, 0, 1, 0], [0, 0, 0, 1]]
    return support.image(3, TRUTH, affine=affine), MOVING, TRUTH


def misplaced(image):
    """Return an image whose header is far off, with the correction."""
    shift = Affine.translation([200, 0, -150])
    return image.replace(affine=shift.matrix @ image.affine), shift


def slab_as_fixed():
    slab, shift = misplaced(support.cropped(FIXED, np.s_[:, :, 12:16]))
    return slab, MOVING, compose(shift.inverse(), TRUTH), shift


GEOMETRIES = {
    "origins far apart": far_apart,
    "60° about z": lambda: turned([0, 0, 1]),
    "60° about an oblique axis": lambda: turned([1, -2, 1.5]),
    "sheared": sheared,
    "itself": lambda: (FIXED, FIXED, Affine.identity(3)),
    "slab as moving": lambda: (FIXED, support.cropped(MOVING, np.s_[:, :, 7:12]), TRUTH),
    "cropped": lambda: (FIXED, support.cropped(MOVING, np.s_[11:, :22, :]), TRUTH),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_geometry(name):
    fixed, moving, truth = GEOMETRIES[name]()
    assert support.error(jaxreg.register(fixed, moving, "rigid").transform, truth, 3) < 0.1


def test_a_misplaced_slab_is_found_in_the_whole_volume():
    slab, moving, _, shift = slab_as_fixed()
    assert support.error(compose(shift, jaxreg.register(slab, moving, "rigid").transform), TRUTH, 3) < 0.1


def ball(image, radius):
    return np.linalg.norm(support.world(image.shape, image.affine) - support.CENTRE[: image.ndim], axis=-1) < radius


MASKS = {
    "array": lambda fixed: ball(fixed, 26),
    "0/255": lambda fixed: fixed.replace(data=255 * ball(fixed, 26).astype(np.uint8)),
    "float": lambda fixed: fixed.replace(data=0.7 * ball(fixed, 26)),
    "rounded header": lambda fixed: Image(ball(fixed, 26), fixed.affine.round(3)),
    "another grid": lambda fixed: (other := support.image(2, affine=support.oblique((61, 55), (0, 0, 1), 70))).replace(
        data=ball(other, 26)
    ),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_picks_the_part_that_counts(name):
    inner, outer = support.linear(2), support.linear(2, (0, 0, 0), (-2, 2, 0))
    fixed, moving = support.pair(2, inner)
    fixed = fixed.replace(data=np.where(ball(fixed, 29), fixed.data, support.image(2, outer).data))
    assert (
        support.error(jaxreg.register(fixed, moving, "rigid", fixed_mask=MASKS[name](fixed)).transform, inner, 2) < 0.1
    )


def test_a_moving_mask_hides_a_lesion():
    fixed, moving = support.pair(2, support.linear(2))
    lesion, stage = ball(moving, 12), [jaxreg.Stage("rigid", "ssd", levels=[jaxreg.Level(1)] * 3)]
    moving = with_values(moving, 1.0, lesion)
    errors = [
        support.error(jaxreg.register(fixed, moving, stage, moving_mask=m).transform, support.linear(2), 2)
        for m in (~ball(moving, 15), None)
    ]
    assert errors[0] < 0.03 < errors[1]


@pytest.mark.parametrize("model", ["rigid", "bspline"])
def test_a_tiny_mask(model):
    truth = support.linear(2)
    fixed, moving = support.pair(2, truth)
    mask = ball(fixed, 5)
    points = support.world(fixed.shape, fixed.affine)[mask]
    found = jaxreg.register(fixed, moving, model, fixed_mask=mask).transform(points)
    assert np.linalg.norm(found - truth(points), axis=1).mean() < 0.1 * fixed.spacing.min()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"moving": MOVING.replace(data=0 * MOVING.data + 7)}, "moving is constant"),
        ({"fixed": FIXED.replace(data=np.nan * FIXED.data)}, "fixed has no finite voxel"),
        ({"fixed_mask": np.zeros(FIXED.shape)}, "fixed_mask is empty"),
        ({"moving_mask": misplaced(MOVING)[0]}, "moving_mask is empty within moving"),
        ({"fixed_mask": np.ones((3, 3, 3))}, "fixed_mask has the shape"),
        ({"moving": support.image(2)}, "fixed is 3D but moving is 2D"),
        ({"moving": MOVING.replace(data=np.stack([MOVING.data] * 2, -1))}, "moving is a 4D image"),
        ({"initial": support.linear(2)}, "initial is a 2D transform"),
        ({"moving": "absent.nii"}, "absent.nii: no such file"),
        ({"moving": 3}, "moving must be an Image"),
    ],
)
def test_refused_at_once_and_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        jaxreg.register(**({"fixed": FIXED, "moving": MOVING} | arguments))
