"""The status of a finished registration, and its least Jacobian determinant."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.constraints import NoFolding
from jaxreg.image.image import Image
from jaxreg.image.volume import Volume
from jaxreg.objective.minimize import Outcome
from jaxreg.optim import Stop
from jaxreg.planning.stage import DEGREES, Stage
from jaxreg.registration.result import Status
from jaxreg.registration.state import State
from jaxreg.transforms import Composed, Transform
from jaxreg.transforms.base import integrated
from jaxreg.transforms.certificate import bound_chain, can_certify, chain
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.warping import jacobian_determinant

LEAST_OVERLAP = 1e-4


def _is_blank(volume: Volume) -> Array:
    assert volume.scale is not None
    return (volume.scale <= 0).all() | (False if volume.weights is None else ~(volume.weights > 0).any())


def sampled_determinants(transform: Transform, affine: Array, shape: tuple[int, ...]) -> Array:
    xp = namespace(affine)
    return xp.asarray(jacobian_determinant(transform, Image(xp.zeros(shape, affine.dtype), affine)).data)


def find_status(state: State, initial: Transform | None) -> tuple[Array, Array, Array]:
    """Return the value of the status, the least det J, and whether det J is negative everywhere."""
    constraints = [x.constraint for x in state.plan.stages if isinstance(x, Stage) and x.name in DEGREES]
    promised = initial is None and all(isinstance(x, NoFolding) and x.exempt is None for x in constraints)
    volumes = [volume.replace(data=None) for x in (state.fixed, state.moving) for volume in (x.image, *x.others)]
    return _status(*stop_gradient((state.transform, state.outcomes, volumes)), state.plan.fixed.shape, promised)


@portable("shape", "promised")
def _status(
    transform: Transform, outcomes: Sequence[Outcome], volumes: list[Volume], shape: tuple[int, ...], promised: bool
) -> tuple[Array, Array, Array]:
    """A user's transform is sampled on the fixed volume's `shape`. One that is `promised` must be free of folds."""
    certificate = outcomes[-1].certificate if outcomes else None  # It is that of the transform's first part.
    stops, overlaps = [x.trace.stop for x in outcomes], [x.findings.overlap for x in outcomes]
    xp, affine = namespace(volumes), volumes[0].affine
    transform = cast(to_host(integrated(transform)), affine.dtype)
    if not can_certify(transform):
        sampled = sampled_determinants(transform, affine, shape)
        least, most = sampled.min(), sampled.max()
    else:
        if certificate is None:
            bounds = bound_chain(transform, everywhere=False)
        else:
            bounds = chain(certificate, bound_chain(Composed(parts_of(transform)[1:]), everywhere=True))
        least, most = bounds.lower_bound, bounds.upper_bound

    def stopped(reason: Stop) -> Array:
        return xp.any(xp.array(stops, xp.int32) == reason.value)

    finite = xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(transform)]).all()
    failures = {
        Status.NO_CONTRAST: xp.array(list(map(_is_blank, volumes))).any(),
        Status.NOT_FINITE: stopped(Stop.NOT_FINITE) | ~finite,
        Status.NO_OVERLAP: xp.any(xp.array(overlaps, least.dtype) < LEAST_OVERLAP),
        Status.FOLDED: (promised & ~((least > 0) | (most < 0)))
        | (certificate is not None and stopped(Stop.INFEASIBLE) & ~certificate.ok),
        Status.CONSTRAINT_VIOLATED: stopped(Stop.INFEASIBLE),
    }
    return first_failure(failures), least, most < 0


def first_failure(failures: dict[Status, Any]) -> Array:
    """Return the value of the first status whose condition holds, or of OK."""
    xp = namespace(*failures.values())
    code = xp.int32(Status.OK.value)
    for status, failed in reversed(failures.items()):
        code = xp.where(failed, status.value, code)
    return code
