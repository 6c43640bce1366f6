"""The status of a finished registration, and its least Jacobian determinant."""

import jax
from jax import Array

from jaxreg.backend.arrays import cast, namespace, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import cond
from jaxreg.image.image import Image
from jaxreg.image.volume import Volume
from jaxreg.optim import Stop
from jaxreg.registration.result import Status
from jaxreg.transforms import Certificate, Composed, Transform
from jaxreg.transforms.base import integrated
from jaxreg.transforms.certificate import bound_chain, can_certify, chain
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.warping import jacobian_determinant

_LEAST_OVERLAP = 1e-4


def _is_blank(volume: Volume) -> Array:
    assert volume.scale is not None
    return (volume.scale <= 0).all() | (False if volume.weights is None else ~(volume.weights > 0).any())


def _sampled(transform: Transform, affine: Array, shape: tuple[int, ...]) -> Array:
    xp = namespace(affine)
    return xp.asarray(jacobian_determinant(transform, Image(xp.zeros(shape, affine.dtype), affine)).data)


@portable("shape")
def may_fold(initial: Transform, affine: Array, least: Array, shape: tuple[int, ...]) -> Array:
    """Return whether det J of an initial transform may change its sign. A reflection as a whole is no fold.

    It is not looked at if the `least` det J of the result, which includes it, is positive.
    """

    def changes_sign() -> Array:
        if not can_certify(initial):
            volumes = _sampled(initial, affine, shape)
            return ~((volumes > 0).all() | (volumes < 0).all())
        bounds = bound_chain(cast(initial, affine.dtype), everywhere=True)
        return ~(bounds.ok | (bounds.upper_bound < 0))

    return cond(least > 0, lambda: least <= 0, changes_sign)


@portable("shape", "promised")
def judge(
    transform: Transform,
    certificate: Certificate | None,
    volumes: list[Volume],
    stops: list[Array],
    overlaps: list[Array],
    shape: tuple[int, ...],
    promised: bool,
) -> tuple[Array, Array]:
    """Return the status and the least det J.

    Args:
        certificate: of the transform's first part, if the last level proved one.
        shape: the fixed volume's, on which a user's transform is sampled.
        promised: whether the whole transform must be free of folds.
    """
    xp, affine = namespace(volumes), volumes[0].affine
    transform = cast(to_host(integrated(transform)), affine.dtype)
    if not can_certify(transform):
        least = _sampled(transform, affine, shape).min()
    elif certificate is None:
        least = bound_chain(transform, everywhere=False).lower_bound
    else:
        least = chain(certificate, bound_chain(Composed(parts_of(transform)[1:]), everywhere=True)).lower_bound

    def stopped(reason: Stop) -> Array:
        return xp.any(xp.array(stops, xp.int32) == reason.value)

    finite = xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(transform)]).all()
    failures = {
        Status.NO_CONTRAST: xp.array(list(map(_is_blank, volumes))).any(),
        Status.NOT_FINITE: stopped(Stop.NOT_FINITE) | ~finite,
        Status.NO_OVERLAP: xp.any(xp.array(overlaps, least.dtype) < _LEAST_OVERLAP),
        Status.FOLDED: (promised & ~(least > 0))
        | (certificate is not None and stopped(Stop.INFEASIBLE) & ~certificate.ok),
        Status.CONSTRAINT_VIOLATED: stopped(Stop.INFEASIBLE),
    }
    code = xp.int32(Status.OK.value)
    for status, failed in reversed(failures.items()):
        code = xp.where(failed, status.value, code)
    return code, least
