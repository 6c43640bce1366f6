"""Transforms from pairs of corresponding points."""

import math
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import is_traced, namespace, stop_gradient, to_device, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import while_loop
from jaxreg.backend.ops import widest_float
from jaxreg.core.names import choose
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.transforms import thin_plate
from jaxreg.transforms.affine import FAMILIES, Affine, rotation_matrix
from jaxreg.transforms.approximation import approximate
from jaxreg.transforms.base import Transform
from jaxreg.transforms.composed import compose

Points = Float[Array, "n d"]

_TRIALS = 300
"""So many sets of the fewest pairs are tried. With a third of the pairs wrong, a fifth of the sets are still right."""
_ROUNDS = 5
_CELLS = {2: 48, 3: 20}
"""Along a side of the image, for a spline's default spacing."""


def _rotation(covariance: Array) -> Array:
    """Return the rotations that best turn one set onto another, from a stack of Σ y xᵀ. None is a reflection."""
    xp = namespace(covariance)
    if covariance.shape[-1] == 2:
        sine, cosine = covariance[:, 1, 0] - covariance[:, 0, 1], covariance[:, 0, 0] + covariance[:, 1, 1]
        return rotation_matrix(xp.arctan2(sine, cosine)[:, None])
    left, _, right = xp.linalg.svd(stop_gradient(covariance))
    signs = xp.where(np.arange(3)[None] == 2, xp.sign(xp.linalg.det(left @ right))[:, None], 1)
    found = (left * signs[:, None]) @ right
    # A Newton step of length zero carries the derivative. The SVD's own is NaN for points as symmetric as a cube's.
    turned = found.swapaxes(1, 2) @ covariance
    torque = xp.stack([turned[:, j, i] - turned[:, i, j] for i, j in ((1, 2), (2, 0), (0, 1))], -1)
    inertia = (1 + 1e-6) * xp.trace(turned, axis1=1, axis2=2)[:, None, None] * np.eye(3, dtype=found.dtype)[None]
    inertia = stop_gradient(inertia - turned) + 1e-20 * np.eye(3, dtype=found.dtype)[None]
    return found @ rotation_matrix(xp.linalg.solve(inertia, (torque - stop_gradient(torque))[..., None])[..., 0])


def _least_squares(model: str, fixed: Points, moving: Points, weights: Float[Array, "trial n"]) -> tuple[Array, Array]:
    """Return the linear part and the offset for each row of weights."""
    xp, shares = namespace(fixed, moving, weights), weights / weights.sum(1, keepdims=True)
    identity, centre, target = np.eye(fixed.shape[1], dtype=fixed.dtype)[None], shares @ fixed, shares @ moving
    x, y = fixed[None] - centre[:, None], moving[None] - target[:, None]
    spread, covariance = ((shares[..., None] * z).swapaxes(1, 2) @ x for z in (x, y))
    size = xp.trace(spread, axis1=1, axis2=2)[:, None, None] + 1e-20
    if model == "translation":
        linear = xp.broadcast_to(identity, spread.shape)
    elif model == "affine":
        ridge = 4 * xp.finfo(fixed.dtype).eps * size * identity  # A trial's points may lie in one plane.
        linear = xp.linalg.solve(spread + ridge, (covariance + ridge).swapaxes(1, 2)).swapaxes(1, 2)
    else:
        linear = _rotation(covariance)
        linear = linear if model == "rigid" else linear * (linear * covariance).sum((1, 2), keepdims=True) / size
    return linear, target - (linear * centre[:, None]).sum(-1)


def _fewest(model: str, ndim: int) -> int:
    return {"translation": 1, "rigid": ndim, "similarity": ndim}.get(model, ndim + 1)


def _right_pairs(model: str, fixed: Points, moving: Points) -> Array:
    """Return 1 for each pair that agrees with most others. The start is Rousseeuw's least median of squares (1984)."""
    xp, (count, ndim) = namespace(fixed, moving), fixed.shape
    fewest = _fewest(model, ndim)
    if count <= fewest + 1:  # Of so few, any could be the wrong one.
        return xp.ones(count, fixed.dtype)

    def misses(weights: Any) -> Array:
        linear, offset = _least_squares(model, fixed, moving, weights)
        return xp.linalg.norm(fixed[None] @ linear.swapaxes(1, 2) + offset[:, None] - moving[None], axis=-1)

    majority = (count + fewest + 1) // 2
    trials = misses((np.random.default_rng(0).random((_TRIALS, count)).argsort(1) < fewest).astype(fixed.dtype))
    limits = xp.sort(trials)[:, majority - 1]
    best = xp.argmin(xp.where(xp.isnan(limits), np.inf, limits))
    # Fitting takes up some of the error, and few residuals estimate the rest poorly.
    spare = majority - FAMILIES[model].size(ndim) / ndim
    factor = thin_plate.WRONG * math.sqrt(majority / spare) * (1 + 1 / spare)
    rounding = 100 * xp.finfo(fixed.dtype).eps * abs(moving).max()

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = misses(state[1][None])[0]
        usual = xp.sort(found)[majority - 1]
        return state[0] + 1, (found <= factor * usual + rounding).astype(fixed.dtype)

    start = xp.int32(0), (trials[best] <= limits[best]).astype(fixed.dtype)
    return while_loop(lambda state: state[0] < _ROUNDS, again, start)[1]


@portable("model")
def _linear(model: str, fixed: Points, moving: Points, weights: Array | None) -> Array:
    weights = _right_pairs(model, *stop_gradient((fixed, moving))) if weights is None else weights
    linear, offset = _least_squares(model, fixed, moving, weights[None])
    return geometry.homogeneous(linear[0], offset[0])


def _checked(fixed: Any, moving: Any, model: str) -> tuple[Points, Points]:
    given = to_host([x if is_traced(x) else np.asarray(x, np.float64) for x in (fixed, moving)])
    xp = namespace(given)
    fixed, moving = (xp.asarray(x, widest_float(*given)) for x in given)
    if fixed.shape != moving.shape or fixed.shape[1:] not in ((2,), (3,)):
        raise ValueError(f"Both sets of points need one shape, (n, 2) or (n, 3), not {fixed.shape} and {moving.shape}.")
    ndim = fixed.shape[1]
    if len(fixed) < (fewest := _fewest(model, ndim)):
        raise ValueError(f"The {model} model needs at least {fewest} pairs of points in {ndim}D, not {len(fixed)}.")
    for name, points in zip(("fixed", "moving"), given, strict=True):
        if is_traced(points):
            continue
        if not np.isfinite(points).all():
            raise ValueError(f"A coordinate of the {name} points is NaN or infinite. Leave that pair out.")
        sizes = np.linalg.svd(points - points.mean(0), compute_uv=False)
        if (rank := int(np.sum(sizes > 1e-5 * sizes[0] + 1e-12 * np.abs(points).max()))) < fewest - 1:
            raise ValueError(
                f"The {name} points all lie {['at one place', 'on one line', 'in one plane'][rank]}, which does not "
                f"determine the {model} model. Add points away from there, or fit a simpler model."
            )
    return fixed, moving


def fit(
    fixed_points: Any,
    moving_points: Any,
    model: str,
    like: Image | None = None,
    *,
    spacing: Any = None,
    robust: bool = True,
    return_residuals: bool = False,
) -> Any:
    """Find the transform that carries each fixed point to its moving one, such as to start a registration from.

    A linear model is fitted by least squares. A spline follows the points as closely as best predicts each one from
    the others. It can fold where they disagree, which `certify` shows. Its time grows with the cube of the number of
    pairs: a thousand take seconds, and three thousand take minutes. Give more than that to `Cost` as `landmarks`.

    Args:
        fixed_points: shape (n, d), in RAS millimetres, such as from `io.load_points`.
        moving_points: the same places in the moving image, in the same order.
        model: "translation", "rigid", "similarity", "affine" or "bspline".
        like: the fixed image, which a spline must cover.
        spacing: between a spline's control points, in millimetres. The default puts about 20 cells along a side of
            `like`, or 48 in 2D.
        robust: leave out pairs that miss several times as far as most do. That needs at least two pairs more than
            the model does, and most of them right.
        return_residuals: also return by how many millimetres each pair misses. Wrong pairs stand out there.

    Returns:
        An `Affine`, or for "bspline" the chain of a spline and an affine, as `register` gives. With
        `return_residuals`, that and an array of shape (n,).

    Raises:
        ValueError: the points are too few or too flat for the model.

    Examples:
        >>> points = np.array([[0, 0], [9, 0], [9, 6], [0, 6], [4, 2], [2, 5]])
        >>> targets = points + [3, 1]
        >>> targets[2] = 40, 7  # A slip of the mouse.
        >>> transform, residuals = fit(points, targets, "rigid", return_residuals=True)
        >>> residuals.round(2).tolist()
        [0.0, 0.0, 28.0, 0.0, 0.0, 0.0]
    """
    choose("model", model, dict.fromkeys([*FAMILIES, "bspline"]))
    fixed, moving = _checked(fixed_points, moving_points, model)
    xp = namespace(fixed)
    everything = xp.ones(len(fixed), fixed.dtype)
    if model != "bspline":
        transform: Transform = Affine(_linear(model, fixed, moving, None if robust else everything))
    else:
        if not isinstance(like, Image) or like.ndim != fixed.shape[1]:
            raise ValueError(f"A spline needs the fixed image, a {fixed.shape[1]}D Image, as `like`, not {like!r}.")
        voxel = like.spacing.prod() ** (1 / like.ndim)
        plate, weights = thin_plate.fit(fixed, moving, voxel, robust)
        affine = Affine(_linear("affine", fixed, moving, weights))
        if spacing is None:
            spacing = voxel * max(1, math.prod(like.shape) ** (1 / like.ndim) / _CELLS[like.ndim])
        transform = compose(approximate(compose(plate, affine.inverse()), like, spacing), affine)
    if not return_residuals:
        return transform
    moved = to_host(transform(fixed))
    return transform, to_device(namespace(moved, moving).linalg.norm(moved - moving.astype(moved.dtype), axis=1))
