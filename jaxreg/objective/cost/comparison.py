"""The level's objective as a function of any transform: what `jaxreg.Cost` holds and computes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, stop_gradient
from jaxreg.backend.kernels import kernel
from jaxreg.constraints import Constraint
from jaxreg.core import trees
from jaxreg.core.struct import Struct, static
from jaxreg.core.trees import Params
from jaxreg.image.pyramid import LevelImage
from jaxreg.metrics import Landmarks, Metric
from jaxreg.metrics.summed import Summed
from jaxreg.objective.cost import roughness
from jaxreg.objective.level import LevelData, landmark_residuals, make_objectives
from jaxreg.objective.models.charts import Chart, with_constant_geometry, with_first_part
from jaxreg.objective.models.parametric import Frame, SplineModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.problems import make_problem
from jaxreg.objective.samplers import GridSampler, PatchSampler, RandomSampler, Samples, Sites, uniform_noise
from jaxreg.objective.stochastic import make_sampling
from jaxreg.optim.problem import Problem, exact_model
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Transform, compose
from jaxreg.transforms.base import integrated
from jaxreg.transforms.composed import parts_of

_USUAL_REACH = 2
"""How far a metric that does not say is taken to look from a sample."""


class _Pair(NamedTuple):
    """Two images that are ready to be compared. `Objective` describes the fields.

    Attributes:
        adapted: the metric with the settings that it estimated when the cost was made.
        support: what a random sampler needs to know of the fixed image's weights.
    """

    fixed: LevelImage
    moving: LevelImage
    to_moving: Array
    metric: Metric
    adapted: Metric
    share: Any
    domain: Any

    @classmethod
    def of(cls, objective: Objective) -> "_Pair":
        fixed, metric = objective.fixed, objective.metric
        share = objective.weight * (1 if fixed.weights is None else stop_gradient(fixed.weights).mean())
        return cls(
            fixed, objective.moving, objective.to_moving, metric, metric, share, _sampler(metric, 1)._domain(fixed)
        )  # type: ignore[arg-type]

    def samples(self, seed: Sequence[Array] | None, count: int) -> Samples:
        if seed is None:
            return GridSampler().prepare(self.fixed, (1,) * len(self.fixed.extent))(())
        return _sampler(self.metric, count)._draw(
            self.fixed.replace(scattered=self.metric.pointwise), self.domain, seed
        )


def _sampler(metric: Metric, count: int) -> RandomSampler | PatchSampler:
    if metric.pointwise:
        return RandomSampler(count)
    return PatchSampler(count, metric._reach(1) if isinstance(metric, Summed) else _USUAL_REACH)


class Comparison(Struct, eq=False):
    """All that a cost depends on but the transform, with the work that does not depend on that already done.

    Attributes:
        pairs: the images, then other contrasts, then labels.
        initial: acts after the transform.
        seed: of the random samples, or None for all voxels.
        count: how many samples a draw has.
    """

    pairs: tuple[_Pair, ...]
    frame: Frame
    initial: Transform
    regularizer: Regularizer | None
    constraint: Constraint | None
    landmarks: Landmarks | None
    seed: tuple[Array, ...] | None = None
    count: int = static(default=0)

    @classmethod
    def of(cls, level: LevelData) -> "Comparison":
        pairs, setting = tuple(map(_Pair.of, make_objectives(level))), level.setting
        found = cls(pairs, level.frame, level.previous, setting.regularizer, setting.constraint, setting.landmarks)
        if type(setting.metric).adapt is Metric.adapt:
            return found
        return found.replace(pairs=tuple(x._replace(adapted=y) for x, y in zip(pairs, _adapted(found), strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pairs[0].fixed.values.shape[1:]

    def objectives(self, chart: Chart, transform: Transform) -> list[Objective]:
        """Return one for each pair, as functions of the first link's parameters."""
        after = parts_of(transform)[chart.base is None :]
        previous = compose(*integrated(after), self.initial)
        scattered = [self.seed is not None and pair.metric.pointwise for pair in self.pairs]
        return [
            Objective(
                fixed=pair.fixed,
                moving=pair.moving.replace(scattered=far),
                frame=self.frame,
                model=chart.model,
                previous=previous,
                to_moving=pair.to_moving,
                metric=pair.metric,
                regularizer=None,
                spacing=self.frame.spacing,
                share=pair.share,
            )
            for pair, far in zip(self.pairs, scattered, strict=True)
        ]

    def probes(self) -> Sites:
        """Return where a transform that has no control points is sampled: all over the fixed image, mask or not."""
        dtype = self.frame.affine.dtype
        if self.seed is None:
            return Sites([np.arange(size, dtype=dtype)[None] for size in self.shape], True)
        uniform = uniform_noise([*self.seed, jnp.uint32(1)], (len(self.shape), 1, self.count), dtype)
        return Sites([x * size - 0.5 for x, size in zip(uniform, self.shape, strict=True)], False)

    def energy(self, chart: Chart, params: Params) -> Array:
        assert self.regularizer is not None
        return roughness.energy(self.regularizer, chart, params, self.probes())

    def violations(self, chart: Chart, params: Params) -> Array:
        assert self.constraint is not None
        return roughness.violations(self.constraint, chart, params, self.probes(), math.prod(self.shape))

    def penalties(self, charts: Sequence[Chart], flowed: Sequence[Chart]) -> dict[str, Array]:
        """Return the regulariser's and the constraint's terms. `flowed` has the links' velocities integrated."""
        found, zero = {}, jnp.zeros((), self.frame.affine.dtype)
        if self.regularizer is not None:
            found["regularizer"] = sum((self.energy(chart, chart.start) for chart in charts), zero)
        if self.constraint is not None:
            found["constraint"] = sum((_half_squares(self.violations(chart, chart.start)) for chart in flowed), zero)
        return found


def _half_squares(residuals: Array) -> Array:
    return jnp.sum(residuals**2) / 2


def _charted(
    comparison: Comparison, transform: Transform, family: str | None
) -> tuple[Comparison, Transform, list[Chart]]:
    """Bring both to the images' precision, and return the chart of each link too."""
    dtype = comparison.frame.affine.dtype
    comparison, transform = jax.tree.map(jnp.asarray, cast(comparison, dtype)), with_constant_geometry(transform, dtype)
    frame = comparison.frame
    charts: list[Chart] = []
    for part in parts_of(transform):
        charts.append(Chart.of(part, frame, None if charts else family))
        frame = roughness.carried(frame, charts[-1])
    return comparison.replace(initial=with_constant_geometry(comparison.initial, dtype)), transform, charts


@kernel()
def _adapted(comparison: Comparison) -> list[Metric]:
    """Return each pair's metric with the settings that it finds under `initial` alone."""
    comparison, identity, (chart,) = _charted(comparison, Affine.identity(comparison.frame.ndim), None)
    both = zip(comparison.pairs, comparison.objectives(chart, identity), strict=True)
    return [objective.weigh(pair.samples(None, 0), chart.start).metric for pair, objective in both]


@kernel()
def terms(comparison: Comparison, transform: Transform) -> dict[str, Array]:
    comparison, transform, charts = _charted(comparison, transform, None)
    _, moved, flowed = _charted(comparison, integrated(transform), None)
    found, params, positions = comparison.penalties(charts, flowed), flowed[0].start, None
    objectives = comparison.objectives(flowed[0], moved)
    for pair, objective in zip(comparison.pairs, objectives, strict=True):
        samples, name = (
            pair.samples(comparison.seed, comparison.count),
            "labels" if objective.compares_labels else "metric",
        )
        if positions is None or comparison.seed is not None:  # On all voxels, every pair has the same.
            positions = objective.positions(params, samples.sites)
        found[name] = found.get(name, 0) + dataclasses.replace(objective, metric=pair.adapted).mismatch(
            samples, positions
        )
    if comparison.landmarks is not None:
        found["landmarks"] = _half_squares(landmark_residuals(objectives[0], comparison.landmarks, params))
    return found


def total(comparison: Comparison, transform: Transform) -> Array:
    return functools.reduce(jnp.add, terms(comparison, transform).values())


class Posed(NamedTuple):
    """A cost as optimisers take it.

    Attributes:
        problem: a function of parameters in which equal steps move the image about equally far.
        start: the parameters of the transform that it was posed at.
        transform: the function from parameters to the transform.
    """

    problem: Problem
    start: Params
    transform: Callable[[Params], Transform]


def pose(comparison: Comparison, transform: Transform, family: str | None) -> Posed:
    """Return the problem of moving the first link. The samples' weights are held at `transform`."""
    comparison, transform, (chart, *later) = _charted(comparison, transform, family)
    objectives, start, is_field = (
        comparison.objectives(chart, transform),
        chart.start,
        isinstance(chart.model, SplineModel),
    )
    if is_field:
        objectives[0] = dataclasses.replace(objectives[0], regularizer=comparison.regularizer)
    problem, *others = (
        make_problem(
            objective,
            objective.weigh(pair.samples(comparison.seed, comparison.count), start),
            start,
            trees.full(start, 1),
        )
        for pair, objective in zip(comparison.pairs, objectives, strict=True)
    )
    penalties = []
    if comparison.regularizer is not None and not is_field:
        energy = functools.partial(comparison.energy, chart)
        penalties.append(Problem(energy, gauss_newton=functools.partial(exact_model, energy)))
    if comparison.constraint is not None:
        penalties.append(Problem.least_squares(functools.partial(comparison.violations, chart)))
    if comparison.landmarks is not None:
        penalties.append(
            Problem.least_squares(functools.partial(landmark_residuals, objectives[0], comparison.landmarks))
        )
    problem = functools.reduce(Problem._plus, others + penalties, problem)
    if later:  # Their terms are constants here.
        problem = problem.plus_squares(
            lambda params: trees.full(params, 0), sum(comparison.penalties(later, later).values())
        )

    def rebuild(params: Params) -> Transform:
        return with_first_part(transform, chart.part(params))

    def drawn(_: Params, number: Array) -> Callable[[Params], Array]:
        if comparison.seed is None:
            return problem.value
        return lambda params: total(comparison.replace(seed=(*comparison.seed, number)), rebuild(params))  # type: ignore[misc]

    seed = [jnp.uint32(0)] * 3 if comparison.seed is None else [*comparison.seed, jnp.uint32(0)]
    sampling = make_sampling(objectives[0], drawn, comparison.count or None, seed, start)
    sampling = sampling._replace(penalties=(*sampling.penalties, *(term.value for term in penalties)))
    return Posed(dataclasses.replace(problem, sampling=sampling), start, rebuild)
