"""The cost of a transform, for registrations and losses of your own, and the paper's optimiser for it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from jaxreg.backend.arrays import cast, is_traced, stop_gradient, to_device, to_host
from jaxreg.backend.boundary import allowing_nan
from jaxreg.backend.kernels import on_host
from jaxreg.constraints import Constraint
from jaxreg.core.names import choose
from jaxreg.image import intensities
from jaxreg.image.pyramid import unchanged
from jaxreg.image.volume import Layout, Volume
from jaxreg.job import Job
from jaxreg.metrics import MI, Landmarks, Metric
from jaxreg.objective.cost import comparison
from jaxreg.objective.cost.comparison import Comparison, Posed
from jaxreg.objective.cost.fpsgd import transformation
from jaxreg.objective.descriptors import with_descriptors
from jaxreg.objective.level import LevelData, LevelPlan, LevelSetting, geometry_of
from jaxreg.objective.samplers import GridSampler, key_words
from jaxreg.optim import FPSGD, LBFGS
from jaxreg.planning.stage import METRICS
from jaxreg.registration.arrangement import arrange_subjects
from jaxreg.registration.result import Result
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.composed import dimension_of

_SAMPLES = 5000


def _compare(job: Job, setting: LevelSetting, normalize: bool) -> Comparison:
    """Prepare the images as for a level, but as they are stored, since their affines may be traced."""

    def prepare(volume: Volume) -> Volume:
        return intensities.normalize(volume, False, turned=False) if normalize else intensities.as_measured(volume)

    layouts, ones = [Layout.as_stored(image) for image in (job.fixed, job.moving)], (1,) * job.fixed.ndim
    subjects = to_host(arrange_subjects(job.subjects, stop_gradient((job.fixed_mask, job.moving_mask)), layouts))
    first, second = (subject.image for subject in subjects)
    frame, to_moving = geometry_of(*stop_gradient((first.affine, first.extent, second.affine)))
    fixed, moving = (
        subject.map(lambda x: x.replace(affine=stop_gradient(x.affine))).map(prepare, lambda x: x).map(unchanged)
        for subject in subjects
    )
    initial = Affine.identity(job.fixed.ndim) if job.initial is None else job.initial
    level = with_descriptors(LevelData(LevelPlan(ones, ones, ones), setting, fixed, moving, frame, to_moving, initial))
    with on_host():
        return to_device(cast(Comparison.of(level), level.dtype))


@jax.tree_util.register_pytree_node_class
class Cost:
    """How badly a transform aligns two images: a pure function of the transform, and a pytree.

    It is the metric's mean over the fixed image's voxels that land in the moving image, plus the other terms. Its
    gradient is that of its value, and has the transform's structure. A field's grid gets none, so
    `optax.apply_updates` works on the transform itself. Gradients also flow to the voxels and to the terms' settings,
    but not to the images' affines or masks. What a metric estimates from the images, such as NGF's edges, it
    estimates once, from the images as `initial` aligns them.

    Args:
        fixed: an `Image`, or anything that `register` takes for one.
        moving: likewise.
        metric: a `Metric`, or "ssd", "ncc", "lncc", "ngf", "mi" or "mind".
        regularizer: charges each deformation in the transform, and no affine. A field is charged by its control
            points, a `Velocity` by its velocity, and a transform of your own by sampling it.
        fixed_mask: where it is above zero, the fixed image counts. It may lie on any grid.
        moving_mask: the same for the moving image.
        constraint: adds r/2 times the mean of max(g, 0)² for each deformation, where r is its `solver.penalty`. That
            discourages a violation, and does not rule it out.
        landmarks: `Landmarks`, or (fixed points, moving points).
        labels: (fixed labels, moving labels), whose overlap is a term.
        also: more (fixed, moving) pairs of the same subjects. The metric is the mean over all pairs.
        initial: a transform that acts after the given one, such as an affine that is already found. It is not
            charged. MIND's descriptors are turned by it, and not by the given transform.
        interpolation: of the moving image, "linear" or "cubic".
        normalize: scale the intensities as `jaxreg.normalize` does. False takes them as they are.

    Examples:
        >>> x, y = np.indices((40, 40))
        >>> fixed, moving = (jaxreg.Image(np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 40)) for c in (18, 21))
        >>> cost = jaxreg.Cost(fixed, moving, "ssd", jaxreg.regularizers.Bending())
        >>> spline = jaxreg.transforms.BSpline.identity(fixed, 10.0)
        >>> sorted(cost.terms(spline)), jax.grad(cost)(spline).coefficients.shape
        (['metric', 'regularizer'], (7, 7, 2))
        >>> found = jaxreg.optim.GaussNewton().minimize(cost, jaxreg.transforms.Affine.identity(2)).params
        >>> found([18, 20]).round().tolist()
        [21.0, 20.0]
    """

    _comparison: Comparison

    def __init__(
        self,
        fixed: Any,
        moving: Any,
        metric: Metric | str = "lncc",
        regularizer: Regularizer | None = None,
        fixed_mask: Any = None,
        *,
        moving_mask: Any = None,
        constraint: Constraint | None = None,
        landmarks: Any = None,
        labels: tuple[Any, Any] | None = None,
        also: Sequence[tuple[Any, Any]] | None = None,
        initial: Any = None,
        interpolation: str = "linear",
        normalize: bool = True,
    ) -> None:
        metric = metric if isinstance(metric, Metric) else choose("metric", metric, METRICS)()
        choose("interpolation", interpolation, dict.fromkeys(["linear", "cubic"]))
        for name, value, kind in (("regularizer", regularizer, Regularizer), ("constraint", constraint, Constraint)):
            if not (value is None or isinstance(value, kind)):
                raise TypeError(f"Cost: {name} must be a {kind.__name__} instance, not {value!r}.")
        job = Job.of(fixed, moving, fixed_mask, moving_mask, initial, also, labels)
        job.check_contents()
        if landmarks is not None:
            landmarks = landmarks if isinstance(landmarks, Landmarks) else Landmarks(*landmarks)
            if (ndim := landmarks.fixed.shape[-1]) != job.fixed.ndim:
                raise ValueError(f"The landmarks are {ndim}D, but the images are {job.fixed.ndim}D.")
        if isinstance(metric, MI) and not normalize:
            _check_unit_range(job)
        setting = LevelSetting("", metric, LBFGS(), GridSampler(), regularizer, constraint, landmarks)
        with allowing_nan():
            self._comparison = _compare(job, setting.replace(interpolation=interpolation), normalize)

    def tree_flatten(self) -> tuple[tuple[Comparison], None]:
        return (self._comparison,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Comparison]) -> "Cost":
        self = object.__new__(cls)
        (self._comparison,) = children
        return self

    def _checked(self, transform: Any) -> Transform:
        transform = transform.transform if isinstance(transform, Result) else transform
        if not isinstance(transform, Transform):
            raise TypeError(
                f"A Cost takes a Transform, such as transforms.Affine(matrix), not {type(transform).__name__}."
            )
        affine = self._comparison.frame.affine
        if affine.ndim != 2:
            raise ValueError("This Cost is a stack of costs. Map over it with jax.vmap.")
        if dimension_of(transform) not in (None, len(affine) - 1):
            raise ValueError(f"The transform is {dimension_of(transform)}D, but the images are {len(affine) - 1}D.")
        return transform

    def __call__(self, transform: Transform) -> Array:
        """Return the cost of a transform from fixed to moving space, as one number."""
        return comparison.total(self._comparison, self._checked(transform))

    def terms(self, transform: Transform) -> dict[str, Array]:
        """Return the numbers that sum to the cost: "metric", and "regularizer", "constraint", "landmarks", "labels".

        Args:
            transform: from fixed to moving space.

        Returns:
            A dict with a number for each term that the cost has.

        Examples:
            >>> cost = jaxreg.Cost(fixed, moving, "ssd", landmarks=([[30, 30]], [[33, 30]]))
            >>> {name: bool(x < 1e-6) for name, x in cost.terms(jaxreg.transforms.Affine.translation([3, 0])).items()}
            {'landmarks': True, 'metric': True}
        """
        return comparison.terms(self._comparison, self._checked(transform))

    def draw(self, key: Array, count: int = _SAMPLES) -> "Cost":
        """Return the same cost on about `count` random samples, which `key` decides.

        A metric that looks at neighbours gets them in small patches. The time does not grow with the image.

        Args:
            key: a JAX random key. Give each step of a descent a new one.
            count: how many samples. It decides the arrays' shapes, so it must not be traced.

        Returns:
            A `Cost` whose value and gradient estimate this one's.

        Examples:
            >>> jaxreg.Cost(fixed, moving, "ssd").draw(jax.random.key(0), 500)
            Cost(SSD, on 500 samples)
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a positive whole number, not {count!r}.")
        if key is None:
            raise TypeError("key must be a JAX random key, such as jax.random.key(0), not None.")
        if (words := key_words(key)).ndim != 1:
            raise ValueError(f"draw takes one key, not a stack of shape {words.shape[:-1]}. Use jax.vmap for several.")
        return self.tree_unflatten(None, [self._comparison.replace(seed=tuple(words), count=int(count))])

    def problem(self, transform: Transform, model: str | None = None) -> Posed:
        """Return `(problem, start, to_transform)`: the cost as an `optim.Problem`, in well-scaled parameters.

        The problem has Gauss-Newton's Hessian if the metric is one of least squares, and what preconditioners and
        stochastic optimisers need. As in a level of `register`, the overlap and the metric's own settings are measured
        at `transform` and held. `Optimizer.minimize(cost, transform)` does all this by itself.

        Args:
            transform: where to start. Of a chain, only the first link moves.
            model: holds the change of an `Affine` to a "translation", "rigid" or "similarity" one.

        Returns:
            The problem, the parameters of `transform`, and the function from parameters to a transform.

        Examples:
            >>> cost, identity = jaxreg.Cost(fixed, moving, "ssd"), jaxreg.transforms.Affine.identity(2)
            >>> problem, start, to_transform = cost.problem(identity, "translation")
            >>> to_transform(jaxreg.optim.GaussNewton().minimize(problem, start).params)([30, 30]).round().tolist()
            [33.0, 30.0]
        """
        with jax.default_matmul_precision("highest"):
            return comparison.pose(self._comparison, self._checked(transform), model)

    def __repr__(self) -> str:
        own = self._comparison
        parts = [own.pairs[0].metric, own.regularizer, own.constraint]
        names = [type(part).__name__ for part in parts if part is not None]
        return f"Cost({', '.join(names)}, on {'all voxels' if own.seed is None else f'{own.count} samples'})"


def _check_unit_range(job: Job) -> None:
    for image, name in zip((job.fixed, job.moving), job.names, strict=False):
        if not is_traced(image.data) and np.nanmax(np.abs(np.asarray(image.data, float) - 0.5)) > 1.001:
            raise ValueError(
                f"MI bins intensities from 0 to 1, and those of {name} lie far beyond. Use normalize=True."
            )


def fpsgd(
    cost: Cost, transform: Transform, key: Array, *, model: str | None = None, settings: FPSGD | None = None
) -> optax.GradientTransformation:
    """Return fast preconditioned stochastic gradient descent (Qiao et al. 2019), for the gradients of `cost.draw`.

    μ ← μ - η P g / (1 + t / A). It estimates the diagonal P at `transform`, so that each parameter's step moves the
    image by about a voxel, and η from the noise of the draws. So it has no learning rate. Where a regulariser or a
    constraint would make such steps diverge, they are shortened. Time and memory are linear in the number of a field's
    parameters. Call it again for each level of a pyramid.

    Args:
        cost: the cost. If it is itself a draw, the estimate is for draws of that size.
        transform: where the descent starts: an `Affine`, a field, a `Velocity`, or a transform of your own with a few
            parameters. Of a chain, only the first link moves.
        key: a JAX random key for the estimate.
        model: holds the change of an `Affine` to a "translation", "rigid" or "similarity" one.
        settings: an `optim.FPSGD` with other values than the paper's. When to stop is up to your loop.

    Returns:
        An optax transformation, whose updates have the structure of the transform.

    Examples:
        >>> x, y = np.indices((40, 40))
        >>> fixed, moving = (np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 40) for c in (18, 21))
        >>> cost, shift = jaxreg.Cost(fixed, moving, "ssd"), jaxreg.transforms.Affine.identity(2)
        >>> optimizer = jaxreg.fpsgd(cost, shift, jax.random.key(0), model="translation")
        >>> def step(carry, key):
        ...     updates, state = optimizer.update(jax.grad(cost.draw(key))(carry[0]), carry[1])
        ...     return (optax.apply_updates(carry[0], updates), state), None
        >>> (shift, _), _ = jax.lax.scan(step, (shift, optimizer.init(shift)), jax.random.split(jax.random.key(1), 50))
        >>> shift([18, 20]).round().tolist()
        [21.0, 20.0]
    """
    if not isinstance(cost, Cost):
        raise TypeError(
            f"fpsgd takes a jaxreg.Cost, not {type(cost).__name__}. For others, see optim.preconditioned_sgd."
        )
    settings = FPSGD() if settings is None else settings
    if not isinstance(settings, FPSGD):
        raise TypeError(f"settings must be an optim.FPSGD, not {type(settings).__name__}.")
    if settings.patience is not None or settings.refresh is not None:
        raise ValueError(
            "patience and refresh belong to FPSGD's own loop. In yours, stop or call fpsgd again yourself."
        )
    drawn = cost.draw(key, cost._comparison.count or _SAMPLES)
    return transformation(settings, drawn._comparison, cost._checked(transform), model)
