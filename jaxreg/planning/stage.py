"""The description of a registration: stages, and their levels."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import optax

from jaxreg import metrics, optim
from jaxreg.constraints import Constraint
from jaxreg.core.names import MODELS, choose
from jaxreg.core.struct import Struct, require_positive, static
from jaxreg.image.image import Image
from jaxreg.metrics import Landmarks, Metric
from jaxreg.objective.restrictions import Bodies
from jaxreg.objective.samplers import Sampler
from jaxreg.optim import Optimizer
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Transform
from jaxreg.transforms.affine import FAMILIES

METRICS: dict[str, Callable[[], Metric]] = {
    "ssd": metrics.SSD,
    "ncc": metrics.NCC,
    "lncc": metrics.LNCC,
    "ngf": metrics.NGF,
    "mi": metrics.MI,
    "mind": metrics.MIND,
}

OPTIMIZERS: dict[str, Callable[[], Optimizer]] = {
    "gauss-newton": optim.GaussNewton,
    "lbfgs": optim.LBFGS,
    "gradient-descent": optim.Descent,
    "fpsgd": optim.FPSGD,
    "fasgd": optim.FASGD,
    "psgd-j": optim.JacobiPSGD,
    "psgd-h": optim.HessianPSGD,
    "adagrad": optim.AdaGrad,
    "nesterov-1983": lambda: optim.Nesterov("1983"),
    "nesterov-general": lambda: optim.Nesterov("general"),
    "nesterov-constant-1": lambda: optim.Nesterov("constant-1"),
    "nesterov-constant-2": lambda: optim.Nesterov("constant-2"),
}

DEGREES = {"bspline": 3, "elastic": 1, "symmetric": 3}
"""The degree of each deformable model's spline."""


AXES = "ijk"


def axes_named(along: Any) -> str | None:
    """Return the names of some array axes in one form. The minus of a BIDS direction makes no difference."""
    if along is None:
        return None
    text = "".join(map(str, along)) if isinstance(along, list | tuple) else str(along)
    if not (names := set(re.sub(r"[-+,\s]", "", text.lower()))) or not names <= set(AXES):
        raise ValueError(
            f"along is {along!r}, which names no axes. Give the moving image's array axes as BIDS does: 'i', 'j' or "
            "'k', or two for a plane, such as 'ij'."
        )
    return "".join(sorted(names))


def directions_of(axes: Any, along: str) -> Any:
    """Of an image's axes as columns, return those that are named."""
    return axes[:, np.array([AXES.index(name) for name in along])]


class Level(Struct):
    """One resolution of a stage.

    Attributes:
        shrink: the level's voxels are about this many times the fixed image's mean voxel. Thick and thin axes shrink
            less. A tuple gives the exact factor along each of the fixed image's axes.
        iterations: the most steps of the optimiser.
        smoothing: the standard deviation of a Gaussian blur, in mean voxel sizes. The default suits `shrink`.
        control_spacing: for a deformable model, the distance between control points in millimetres. It is rounded to
            whole voxels. The default is four level voxels for "bspline" and one for "elastic".
        sampler: replaces the stage's on this level.
        regularizer: replaces the stage's on this level.
        upsample: read the moving image from a copy whose voxels are halved by a windowed sinc. That is nearly as
            precise as `interpolation="cubic"`, and as fast as "linear". The copy has at most 32 million voxels, so a
            large image is halved along its thickest axes alone, or not at all. It has no effect with `MIND`,
            or where the stage changes `interpolation` or `outside`.
    """

    shrink: int | tuple[int, ...] = static(default=1)
    iterations: int = static(default=50)
    smoothing: float | None = None
    control_spacing: float | None = None
    sampler: Sampler | None = None
    regularizer: Regularizer | None = None
    upsample: bool = static(default=False)

    def __post_init__(self) -> None:
        factors = tuple(self.shrink) if isinstance(self.shrink, Sequence) else (self.shrink,)
        if not all(factor == int(factor) and factor >= 1 for factor in factors):
            raise ValueError(f"Level: shrink must be whole and at least 1, not {self.shrink}.")
        self._set(shrink=tuple(map(int, factors)) if isinstance(self.shrink, Sequence) else int(self.shrink))
        require_positive(self, "control_spacing")
        require_positive(self, "iterations", "smoothing", or_zero=True)


class Search(Struct):
    """The initial alignment, which may come first in a list of stages.

    Its candidates are the headers' alignment, and a search on the directions of edges over every shift. It refines the
    best few, and chooses by how far above chance they match. One that lies far from the headers must match better.

    Attributes:
        max_angle: the largest rotation that is tried, in degrees. Zero searches without turning, and 180 tries all.
        model: what it gives: "translation", "rigid", "similarity" or "affine". The last two search over scales too.
        mirror: let it give a reflection. Without this, a clearly better reflection is the doubt `MIRRORED`.
        along: as for a `Stage`. What it finds is brought into that line or plane.
    """

    max_angle: float = 90.0
    model: str = static(default="rigid")
    mirror: bool = static(default=False)
    along: str | None = static(default=None)

    def __post_init__(self) -> None:
        require_positive(self, "max_angle", or_zero=True)
        choose("model of a Search", self.model, FAMILIES)
        self._set(along=axes_named(self.along))
        if self.mirror and self.along:
            raise ValueError("A reflection is no motion along an axis, so mirror cannot go with along here.")


class _Name(Struct):
    """A model's name, kept out of the traced leaves."""

    name: str = static()

    def __repr__(self) -> str:
        return repr(self.name)


class Stage(Struct):
    """One model, fitted from coarse to fine. What is left as None, `plan` chooses from the images.

    A stage acts on fixed-space points before everything found so far: after an affine A, "bspline" gives A(x + u(x)).

    Attributes:
        model: "translation", "rigid", "similarity", "affine", "bspline", "elastic" or "symmetric"; or a `Transform`
            of your own, whose fields are the starting parameters. "symmetric" comes last, after linear stages alone.
        metric: a `Metric`, or "ssd", "ncc", "lncc", "ngf", "mi" or "mind".
        optimizer: an `Optimizer`, its name, or any optax `GradientTransformation`.
        levels: a `Level` for each resolution.
        sampler: where the metric is evaluated.
        regularizer: for a deformable model. False turns the default off.
        constraint: for a deformable model. The default is `NoFolding`; False turns it off.
        landmarks: pairs of points that should also meet.
        interpolation: of the moving image, "linear" or "cubic".
        image_smoothing: θ of the regularising cubic image model, which both images then pass through.
        outside: samples outside the moving image are left out ("ignore"), or compared with "zero".
        normalize: scale intensities to about [0, 1]. False keeps them, as published SSD settings expect.
        widen_mask: on a level where a small fixed mask holds too little detail to align, use the whole image.
        tentative: for a linear stage after a `Search` or another linear stage: undo it if the images then match
            clearly worse, or at all worse if a linear stage follows. Any other linear stage is undone only if it runs
            out of the overlap.
        fallback: a metric that replaces `metric` if the images match only faintly when the stage begins.
        adaptive: for a deformable model on several levels: measure the stiffness, by fitting the coarse levels softly
            and stiffly. It multiplies the `Bending` terms, or a regulariser that has none. The default is True where
            `plan` chooses the levels and the regulariser, and the metric is LNCC.
        discrete: for a deformable model on several levels, after an affine: also start from a discrete search for
            large motion, and keep the better result. The default is True where `plan` chooses the levels, and the
            metric is LNCC.
        faint_smoothing: the least `smoothing` of each level, if the images match only faintly when the stage begins.
        along: the moving image's array axes along which this stage may move points: "i", "j", "k", or two of them.
        keep_rigid: for "bspline" and "elastic": an `Image` in fixed space, whose labels each move as a rigid body. Of a
            mask, each connected part does.
    """

    model: Any
    metric: Any = None
    optimizer: Any = None
    levels: Sequence[Level] | None = None
    sampler: Sampler | None = None
    regularizer: Any = None
    constraint: Any = None
    landmarks: Landmarks | None = None
    interpolation: Literal["linear", "cubic"] = static(default="linear")
    image_smoothing: float | None = None
    outside: Literal["ignore", "zero"] = static(default="ignore")
    normalize: bool = static(default=True)
    widen_mask: bool = static(default=False)
    tentative: bool = static(default=False)
    fallback: Any = None
    adaptive: bool | None = static(default=None)
    discrete: bool | None = static(default=None)
    faint_smoothing: float | None = None
    along: str | None = static(default=None)
    keep_rigid: Any = None

    def __post_init__(self) -> None:
        model, optimizer = self.model, self.optimizer
        if not isinstance(model, Transform | _Name):
            choose("model", model, dict.fromkeys(MODELS))
            model = _Name(model)
        metric, fallback = (
            given if isinstance(given, Metric | None) else choose("metric", given, METRICS)()
            for given in (self.metric, self.fallback)
        )
        if isinstance(optimizer, optax.GradientTransformation):
            optimizer = optim.Optax(optimizer)
        elif optimizer is not None and not isinstance(optimizer, Optimizer):
            optimizer = choose("optimizer", optimizer, OPTIMIZERS)()
        choose("interpolation", self.interpolation, dict.fromkeys(["linear", "cubic"]))
        choose("value of outside", self.outside, dict.fromkeys(["ignore", "zero"]))
        require_positive(self, "image_smoothing", "faint_smoothing", or_zero=True)
        if self.image_smoothing is not None and self.interpolation != "cubic":
            raise ValueError("Stage: image_smoothing belongs to the cubic image model. Pass interpolation='cubic'.")

        levels = None if self.levels is None else tuple(self.levels)
        if levels is not None and not (levels and all(isinstance(level, Level) for level in levels)):
            raise TypeError("Stage: levels must be a non-empty list of Level objects, such as [Level(4), Level(2)].")
        for name, kind in (
            ("sampler", Sampler),
            ("regularizer", Regularizer),
            ("constraint", Constraint),
            ("landmarks", Landmarks),
        ):
            value = getattr(self, name)
            if value is False and name in ("regularizer", "constraint"):
                self._set(**{name: OFF})
            elif not (value is None or isinstance(value, kind | _Name)):
                raise TypeError(f"Stage: {name} must be a {kind.__name__} instance, not {value!r}.")
        self._set(model=model, metric=metric, fallback=fallback, optimizer=optimizer, levels=levels)
        if not isinstance(self.keep_rigid, Image | Bodies | None):
            raise TypeError(f"Stage: keep_rigid must be an Image, not {type(self.keep_rigid).__name__}.")
        bodies = Bodies.of(self.keep_rigid) if isinstance(self.keep_rigid, Image) else self.keep_rigid
        self._set(along=axes_named(self.along), keep_rigid=bodies)

    @property
    def name(self) -> str:
        """The model's name."""
        return self.model.name if isinstance(self.model, _Name) else type(self.model).__name__


OFF = _Name("off")
"""What False becomes, so that it is structure and not a traced leaf."""


def semi_coarsening(shrink: int, ndim: int, iterations: int = 20, final_iterations: int = 100) -> tuple[Level, ...]:
    """Return Sdika's pyramid, in which the resolution doubles along one axis at a time.

    Args:
        shrink: the factor of the first level, a power of two.
        ndim: 2 or 3.
        iterations: of each level but the last.
        final_iterations: of the last.

    Returns:
        The `levels` for a `Stage`.

    Examples:
        >>> [level.shrink for level in semi_coarsening(2, ndim=2)]
        [(2, 2), (1, 2), (1, 1)]
    """
    factors, levels = [shrink] * ndim, []
    while max(factors) > 1:
        levels.append(Level(tuple(factors), iterations))
        factors[factors.index(max(factors))] //= 2
    return (*levels, Level(tuple(factors), final_iterations))
