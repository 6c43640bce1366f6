"""The status of a finished registration, and its least Jacobian determinant."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.kernels import kernel
from jaxreg.optim import Stop
from jaxreg.registration.result import Status
from jaxreg.registration.volume import Volume
from jaxreg.transforms import Certificate, Composed, Transform
from jaxreg.transforms.certificate import bound_chain, can_certify, chain
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.warping import jacobian_determinant

_LEAST_OVERLAP = 1e-4


def _is_blank(volume: Volume) -> Array:
    assert volume.scale is not None
    return jnp.all(volume.scale <= 0) | (False if volume.weights is None else ~jnp.any(volume.weights > 0))


@kernel("shape", "promised")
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
    affine = volumes[0].affine
    transform = geometry.cast(transform, affine.dtype)
    if not can_certify(transform):
        least = jacobian_determinant(transform, Image(jnp.zeros(shape, affine.dtype), affine)).data.min()
    elif certificate is None:
        least = bound_chain(transform, everywhere=False).lower_bound
    else:
        least = chain(certificate, bound_chain(Composed(parts_of(transform)[1:]), everywhere=True)).lower_bound

    def stopped(reason: Stop) -> Array:
        return jnp.any(jnp.array(stops, jnp.int32) == reason.value)

    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(transform)]).all()
    failures = {
        Status.NO_CONTRAST: _is_blank(volumes[0]) | _is_blank(volumes[1]),
        Status.NOT_FINITE: stopped(Stop.NOT_FINITE) | ~finite,
        Status.NO_OVERLAP: jnp.any(jnp.array(overlaps, least.dtype) < _LEAST_OVERLAP),
        Status.FOLDED: (promised & ~(least > 0))
        | (certificate is not None and stopped(Stop.INFEASIBLE) & ~certificate.ok),
        Status.CONSTRAINT_VIOLATED: stopped(Stop.INFEASIBLE),
    }
    code = jnp.int32(Status.OK.value)
    for status, failed in reversed(failures.items()):
        code = jnp.where(failed, status.value, code)
    return code, least
