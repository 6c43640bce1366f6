"""Where a registration stands between two stages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast
from jaxreg.backend.kernels import portable
from jaxreg.image import geometry
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Volume
from jaxreg.objective.level import LevelData
from jaxreg.objective.minimize import Outcome
from jaxreg.planning.plan import Plan
from jaxreg.planning.stage import Stage, directions_of
from jaxreg.registration.history import LevelHistory, Observer
from jaxreg.start import MatchScore, Scene, score_match
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.composed import parts_of


@portable()
def _directions(axes: Array, matrices: list[Array]) -> Array:
    for matrix in reversed(cast(matrices, axes.dtype)):
        axes = geometry.invert_linear(matrix[:-1, :-1]) @ axes
    return geometry.orthonormal(axes)


class State(NamedTuple):
    """Each stage takes one and returns another. Nothing changes it in place.

    Attributes:
        fixed: with `moving`, the two subjects, normalised.
        key: the words of the random key.
        scene: the pair as the start sees it. The symmetric model's steps have none.
        transform: all that has been found so far.
        linear: the latest `transform` that was an affine, or else the first.
        linear_score: that of `linear`, if it has been measured.
        rivalled: with `mirrored`, as in `Start`.
        stiffness: what the last adaptive stage chose.
        stationarity: as in `Result`.
        fraction_at_floor: that of the latest stage's last level. A symmetric stage has the largest of its fits'.
        outcomes: of every level so far, without their parameters.
        last_level: that of the stage before.
        axes: the moving image's array axes as columns in moving space, where its volume does not have them.
    """

    plan: Plan
    fixed: Subject[Volume]
    moving: Subject[Volume]
    key: Any
    observer: Observer
    scene: Scene | None
    transform: Transform
    linear: Transform
    stiffness: Array
    stationarity: Array
    linear_score: MatchScore | None = None
    rivalled: Any = np.False_
    mirrored: Any = np.False_
    fraction_at_floor: Array | None = None
    history: tuple[LevelHistory, ...] = ()
    outcomes: tuple[Outcome, ...] = ()
    last_level: LevelData | None = None
    axes: Array | None = None

    @classmethod
    def first(
        cls,
        plan: Plan,
        subjects: Sequence[Subject[Volume]],
        key: Any,
        observer: Observer,
        scene: Scene | None = None,
        initial: Transform | None = None,
    ) -> "State":
        fixed, moving = subjects
        start = Affine.identity(fixed.image.ndim) if initial is None else initial
        one = np.ones((), fixed.image.data.dtype)
        return cls(plan, fixed, moving, key, observer, scene, start, start, one, 0 * one)  # type: ignore[arg-type]

    def with_transform(self, transform: Transform, score: MatchScore | None = None) -> "State":
        if isinstance(transform, Affine):
            return self._replace(transform=transform, linear=transform, linear_score=score)
        return self._replace(transform=transform)

    def score(self, *, linear: bool = False) -> MatchScore:
        """Return how well `transform` matches the images, or how well `linear` does."""
        assert self.scene is not None
        if linear or isinstance(self.transform, Affine):
            return self.linear_score or score_match(self.scene, self.linear)
        return score_match(self.scene, self.transform, self.linear if isinstance(self.linear, Affine) else None)

    @property
    def moving_axes(self) -> Array:
        if self.axes is not None:
            return self.axes
        return self.moving.image.affine[:-1, np.argsort([axis for axis, _ in self.plan.moving.axes])]

    def directions(self, along: str | None) -> Array | None:
        """Return the directions in fixed space that `transform` takes to some of the moving image's array axes."""
        if along is None:
            return None
        links = [part.matrix for part in parts_of(self.transform) if isinstance(part, Affine)]
        return _directions(directions_of(self.moving_axes, along), links)

    def is_guided(self, stage: Stage) -> bool:
        """Whether landmarks or labels guide a stage. They outrank what the images' detail says."""
        return stage.landmarks is not None or self.fixed.labels is not None
