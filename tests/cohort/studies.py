"""A small study on disk: an atlas with two labels, and people who differ from it a little."""

import numpy as np

import jaxreg
from tests import support


def halves(transform=lambda x: x):
    """Return the two halves of the object's middle as labels 1 and 7."""
    like = support.image(2)
    x = np.asarray(transform(support.world(like.shape, like.affine))) - support.CENTRE[:2]
    return like.replace(data=np.uint8(np.where(x[..., 0] > 0, 1, 7) * (np.linalg.norm(x, axis=-1) < 24)))


def person(number):
    """Return an image and its labels. The even and the odd numbers are bent in opposite ways."""

    def shape(points):
        return support.wave(points, (1 + number // 2 / 4) * (-1) ** number)

    image = support.image(2, shape)
    return image.replace(
        data=np.float32(image.data + np.random.default_rng(number).normal(0, 0.01, image.shape))
    ), halves(shape)


def with_hole(image):
    data = np.array(image.data)
    data[22:30, 30:37] = 0
    return image.replace(data=data)


def saved(folder, images):
    for name, image in images.items():
        jaxreg.save_image(image, folder / f"{name}.nii")
    return [folder / f"{name}.nii" for name in images]
