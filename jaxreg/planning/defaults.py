"""The defaults: which stages a model's name stands for, and what a stage leaves unsaid.

Every choice follows from the images' shapes and voxel sizes, in units of the fixed image's mean voxel. A large image
gets the defaults of a reduced copy, so that enlarging an image changes little.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxreg import metrics, optim
from jaxreg.constraints import NoFolding
from jaxreg.image.image import Image
from jaxreg.image.pyramid import LEVEL_BLUR, level_blur
from jaxreg.image.volume import Layout
from jaxreg.metrics import Metric
from jaxreg.metrics.base import LeastSquares
from jaxreg.objective.samplers import GridSampler, RandomSampler, Sampler
from jaxreg.optim.stochastic import StochasticOptimizer
from jaxreg.planning.plan import mean_voxel
from jaxreg.planning.resolution import reduction
from jaxreg.planning.stage import DEGREES, Level, Search, Stage
from jaxreg.regularizers import Bending, Elastic, Hyperelastic, Membrane, Regularizer, TotalVariation


class Preset(NamedTuple):
    """How much work the defaults do.

    Attributes:
        linear_samples: about how many samples the finest level of a linear stage has.
        dense_voxels: levels up to this size are sampled at every voxel.
        skipped: how many of the finest levels a deformable stage leaves out, for images above that size.
        iterations: of a deformable stage's last level but one, and of its last. Earlier ones take fewer.
        longer: a last level that is small takes up to so many times as many.
        room: an image is reduced to so many times `MOST_VALUES`.
    """

    linear_samples: int
    dense_voxels: float
    skipped: int
    iterations: tuple[int, int]
    longer: float = 1
    room: float = 1


_FINE_GRID = 125_000
"""Control points are 2 voxels apart if that makes no more than so many. More would take longer than the images do."""
_QUICK = 400_000
"""An image of up to this many voxels can afford twice the steps on its last level."""
FIELD_BLUR = 0.4
"""In voxels of the level. Interpolation averages sharp noise away between voxels, which would draw a field there."""

PRESETS = {
    "fast": Preset(40_000, 0, 1, (20, 20)),
    "default": Preset(250_000, 400_000, 0, (30, 20), 1.25),
    "accurate": Preset(1_000_000, 20_000_000, 0, (50, 30), 2, 4),
}

_CURVATURE = {metrics.SSD: 0.01, metrics.NCC: 0.15, metrics.MI: 0.5, metrics.NGF: 0.3, metrics.MIND: 0.08}
"""How sharply each metric rises with misalignment, relative to LNCC. The default regulariser is scaled by it."""

FAINT_METRIC = metrics.LNCC(radius=3, noise=2e-3)

_STOCHASTIC_ITERATIONS = 500
_SLAB = 8
"""A moving image that is fewer voxels of a level thick is a slab."""
_THIN, _FINER = 0.7, 48
"""A last linear level is added if its voxels are this share of the thickest slices, and number at most so many times
the preset's samples. It starts near its end, and takes few steps."""


class Defaults:
    """The defaults for one pair of images. Lengths are in mean voxels of the reduced copy, until `_enlarged`."""

    def __init__(self, fixed: Image, moving: Image, preset: Preset, stiffness: Any) -> None:
        self.layout = layout = Layout.of(fixed, coarse=False, factors=reduction(fixed, room=preset.room))
        self.ndim, self.preset, self.stiffness = fixed.ndim, preset, stiffness
        self.unit, self.voxels = mean_voxel(fixed) * layout.reduction, math.prod(layout.shape)
        self.side = self.voxels ** (1 / self.ndim)
        self.anisotropy = float(max(layout.spacing(fixed))) / self.unit
        self.thickest = float(max(*layout.spacing(fixed), *moving.spacing)) / self.unit
        self.thickness = float(min(moving.spacing * np.array(moving.shape))) / self.unit
        self.dense = self.voxels <= preset.dense_voxels

    def _enlarged(self, levels: list[Level]) -> list[Level]:
        """Return the reduced copy's levels as those of the image itself."""
        zoom, order = self.layout.reduction, np.argsort([axis for axis, _ in self.layout.axes])
        finest = tuple(self.layout.factors[axis] for axis in order) if zoom > 1 else 1
        return [
            level.replace(
                shrink=finest if level.shrink == 1 else round(level.shrink * zoom),  # type: ignore[operator, arg-type]
                smoothing=zoom * (level_blur(level.shrink) if level.smoothing is None else level.smoothing),
            )
            for level in levels
        ]

    def _shrink_to(self, voxels: float) -> int:
        """Return the least power of two that leaves at most so many voxels."""
        return 1 << max(0, math.ceil(math.log2(self.side / voxels ** (1 / self.ndim))))

    def _pyramid(self, finest: int) -> list[int]:
        """Halve the image until its side is about 30 to 60 voxels. Halve a small one too, leaving some 16."""
        few = 2 if self.side >= 64 else int(self.side >= 16)
        depth = max(math.floor(math.log2(self.side / 28)), few)
        return [1 << k for k in range(max(depth, finest.bit_length() - 1), finest.bit_length() - 2, -1)]

    def stages(self, model: str, metric: Any, optimizer: Any) -> list[Search | Stage]:
        """Return the stages of a model's name. `metric` and `optimizer` are those of the last."""
        last = Stage(model, metric, optimizer)
        linear = "affine" if model in DEGREES else model
        shrink = self._shrink_to(600_000)
        coarse = Stage(
            linear,
            metrics.MI(),
            optim.LBFGS(stopping=optim.Stopping(1e-3, 2e-2, math.inf)),
            self._enlarged([Level(shrink, 40, max(self.side / 64, LEVEL_BLUR * shrink))]),
            RandomSampler(8192),
            widen_mask=True,
            tentative=True,
        )
        if model not in DEGREES:
            # LNCC is the more precise on real scans, but blurred edges under a curved intensity map can mislead it. The
            # coarse stage is no judge of that for a slab, whose overlap is also worth measuring a second time.
            slab = self.thickness < _SLAB * shrink
            tentative = metric is None and optimizer is None and not slab
            last = last.replace(metric=last.metric or self._metric(last, metrics.LNCC()), tentative=tentative)
            last = last.replace(**self._if_faint()) if tentative else last
            levels = self._linear_levels(self._with_optimizer(last))[-1:] * (1 + slab)
            last = last.replace(levels=self._enlarged(levels + (self._finer(levels[-1]) if tentative else [])))
        return [Search(0.0 if model == "translation" else 180.0, linear), coarse, last]

    def _if_faint(self) -> dict[str, Any]:
        """Return a linear model's settings for images that share little.

        The noise of single voxels then ripples the cost, and a fit stops in the nearest trough. A picture is blurred. A
        volume has too few voxels across to spare any, and gets wider windows, in which faint detail counts for less.
        """
        if self.ndim == 2:
            return {"faint_smoothing": self.layout.reduction}
        return {"fallback": FAINT_METRIC}

    def _metric(self, stage: Stage, usual: Metric) -> Metric:
        """Return the usual metric, unless the optimiser or the sampler rules it out."""
        if isinstance(stage.optimizer, optim.HessianPSGD):
            return metrics.SSD()
        scattered = (
            isinstance(stage.optimizer, StochasticOptimizer) if stage.sampler is None else not stage.sampler.gridded
        )
        if needs(stage.optimizer) == "gauss_newton":
            return metrics.SSD() if scattered else metrics.NGF()
        return metrics.MI() if scattered else usual

    def _with_optimizer(self, stage: Stage) -> Stage:
        if stage.optimizer is not None:
            return stage
        if stage.name in DEGREES:
            smoothing = optim.GaussianKernel(2.0 if self._has_every_voxel(stage) else 0.65)
            return stage.replace(optimizer=optim.LBFGS(smoothing, optim.Stopping(1e-4, 1e-2, math.inf), memory=6))
        stopping = optim.Stopping(1e-4, 5e-3, math.inf)
        exact = isinstance(stage.metric, LeastSquares)
        return stage.replace(
            optimizer=optim.GaussNewton(stopping=stopping) if exact else optim.LBFGS(stopping=stopping, first_step=0.2)
        )

    def _iterations(self, stage: Stage, usual: int) -> int:
        """Scale a number of L-BFGS iterations to the stage's optimiser."""
        if isinstance(stage.optimizer, StochasticOptimizer):
            return _STOCHASTIC_ITERATIONS
        if needs(stage.optimizer) == "gauss_newton" and stage.name in DEGREES:
            return usual // 3
        return usual if isinstance(stage.optimizer, optim.LBFGS | optim.GaussNewton) else 3 * usual

    def _linear_levels(self, stage: Stage) -> list[Level]:
        samples = self.preset.linear_samples
        # Voxels that are more than doubled cost precision, so there the budget is larger.
        finest = max(min(self._shrink_to(4 * samples), 2), self._shrink_to(9 * samples))
        # A moving slab must stay several voxels thick, or the fixed image's blur mixes in what the slab lacks.
        finest = min(finest, 1 << max(0, math.floor(math.log2(self.thickness / _SLAB))))
        if isinstance(stage.optimizer, StochasticOptimizer):
            finest = 1
        return [Level(shrink, self._iterations(stage, 40)) for shrink in self._pyramid(finest)]

    def _finer(self, level: Level) -> list[Level]:
        """Return one more level for volumes whose every axis this one blurs. Between contrasts, wide windows err."""
        assert isinstance(level.shrink, int)
        shrink = level.shrink // 2
        gains = self.ndim == 3 and shrink >= _THIN * self.thickest and not self.preset.skipped
        return [Level(shrink, 10)] if gains and self.voxels <= _FINER * self.preset.linear_samples * shrink**3 else []

    def _has_every_voxel(self, stage: Stage) -> bool:
        """Whether an elastic field has a node at every voxel. In a large image, every other one fits as well."""
        return stage.name == "elastic" and (self.dense or bool(stage.levels))

    def _control_spacing(self, stage: Stage) -> float:
        """Return the distance between control points, in voxels of the level."""
        if stage.name == "elastic":
            return 1 if self._has_every_voxel(stage) else 2
        if isinstance(stage.optimizer, StochasticOptimizer):
            return 8  # A few thousand samples cannot hold a finer grid in place.
        if self.voxels <= _FINE_GRID * 2**self.ndim and not self.preset.skipped:
            return 2
        return min(max(3, 1.7 * self.anisotropy**2), 4)  # Thick slices cannot support as much detail.

    def _field_levels(self, stage: Stage) -> list[Level]:
        shrinks = self._pyramid(1 if self.dense or self.side < 64 else 1 << self.preset.skipped)
        spacing = self._control_spacing(stage)
        coarse, finest = self.preset.iterations
        if self.voxels > _QUICK and stage.name == "elastic":
            finest = finest // (5 if self.dense else 3)  # The level before has already fitted a fine grid.
        else:
            finest = round(finest * min(max(2 * _QUICK / self.voxels, 1), self.preset.longer))
        counts = {shrinks[-1]: finest, 2 * shrinks[-1]: coarse}
        return [
            Level(
                shrink,
                self._iterations(stage, counts.get(shrink, coarse * 2 // 3)),
                FIELD_BLUR * shrink,
                control_spacing=spacing * shrink * self.unit if spacing > 1 else None,
                upsample=shrink == 1,
            )
            for shrink in shrinks
        ]

    def _sampler(self, stage: Stage, shrink: float) -> Sampler:
        if isinstance(stage.optimizer, StochasticOptimizer):
            return RandomSampler()
        if stage.name in DEGREES:
            dense = self.voxels <= self.preset.dense_voxels * (shrink / self.layout.reduction) ** (self.ndim - 1)
            return GridSampler() if dense or self._has_every_voxel(stage) else GridSampler(2, staggered=True)
        if isinstance(stage.metric, metrics.MI):
            # On a grid, interpolation would give the histogram a preference for whole-voxel shifts.
            return RandomSampler(self.preset.linear_samples // 4)
        return GridSampler() if self.dense or isinstance(stage.metric, LeastSquares) else GridSampler(2, staggered=True)

    def _regularizer(self, stage: Stage, shrink: float) -> Regularizer:
        weight = self.stiffness * _CURVATURE.get(type(stage.metric), 1.0)
        coarseness = max(shrink / self.layout.reduction, 1)
        # A dense field has no smoothness of its own.
        bending = 2 if self._has_every_voxel(stage) else 0.6 if stage.name == "elastic" else 0.2 * min(coarseness, 2)
        smooth = Bending(bending * weight * shrink**2)
        if not isinstance(stage.optimizer, optim.LBFGS) or needs(stage.optimizer) == "inverse_regularizer":
            # These build on a quadratic energy, or need a gradient whose slope is bounded.
            return (Elastic(0.03 * weight) if stage.name == "elastic" else Membrane(0.015 * weight)) + smooth
        return TotalVariation(0.045 * weight, 0.2) + Hyperelastic(0.24 * weight / coarseness**0.5, 0.0, 0.5) + smooth

    def complete(self, stage: Stage) -> Stage:
        """Fill in all that a stage leaves as None."""
        deformable = stage.name in DEGREES
        usual = metrics.LNCC(debias=1.0) if deformable else metrics.MI()
        stage = stage.replace(metric=stage.metric or self._metric(stage, usual))
        stage = self._with_optimizer(stage)
        levels = []
        for level in stage.levels or self._enlarged((self._field_levels if deformable else self._linear_levels)(stage)):
            shrink = (
                level.shrink if isinstance(level.shrink, int) else math.prod(level.shrink) ** (1 / len(level.shrink))
            )
            levels.append(
                level.replace(
                    smoothing=level_blur(shrink) if level.smoothing is None else level.smoothing,
                    sampler=level.sampler or stage.sampler or self._sampler(stage, shrink),
                    regularizer=level.regularizer
                    or stage.regularizer
                    or (self._regularizer(stage, shrink) if deformable else None),
                )
            )
        # Both choices are judged by local correlation, so they serve the pairs that it serves.
        chooses = deformable and not stage.levels and len(levels) > 1 and type(stage.metric) is metrics.LNCC
        chooses &= stage.fallback is None
        return stage.replace(
            levels=levels,
            constraint=stage.constraint or (NoFolding() if deformable else None),
            adaptive=chooses and stage.regularizer is None if stage.adaptive is None else stage.adaptive,
            discrete=chooses if stage.discrete is None else stage.discrete,
        )


def needs(optimizer: Any) -> str | None:
    """Return what an optimiser's preconditioner needs of a `Problem`."""
    return getattr(getattr(optimizer, "preconditioner", None), "needs", None)
