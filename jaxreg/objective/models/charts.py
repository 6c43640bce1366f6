"""A user's transform as a model and its parameters, which are what the objective and the optimisers work with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxreg.backend.arrays import cast, stop_gradient
from jaxreg.backend.ops import matmul
from jaxreg.core.names import choose
from jaxreg.core.struct import altered, unchecked
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.objective.models.parametric import CustomModel, Frame, LinearModel, Model
from jaxreg.objective.models.placed import PlacedField
from jaxreg.transforms import Affine, BSpline, Composed, DisplacementField, Transform, Velocity
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.fields import Field


def with_constant_geometry(transform: Transform, dtype: Any) -> Transform:
    """Return a transform of JAX arrays in which no gradient reaches a field's grid or a matrix's last row."""

    def freeze(node: Any) -> Any:
        if isinstance(node, Field):
            return altered(node, affine=stop_gradient(node.affine))
        return unchecked(Affine, geometry.with_last_row(node.matrix)) if type(node) is Affine else node

    transform = jax.tree.map(jnp.asarray, cast(transform, dtype))
    return jax.tree.map(freeze, transform, is_leaf=lambda node: isinstance(node, Field) or type(node) is Affine)


def with_first_part(transform: Transform, part: Transform) -> Transform:
    """Return a chain with its first link replaced, and the same structure."""
    if not isinstance(transform, Composed):
        return part
    return transform.replace(parts=(with_first_part(transform.parts[0], part), *transform.parts[1:]))


class Chart(NamedTuple):
    """One link of a chain as parameters.

    Attributes:
        start: the parameters that give the link.
        base: for a linear model, the link itself. The model acts before it.
    """

    model: Model
    start: Params
    base: Affine | None

    @classmethod
    def of(cls, part: Transform, frame: Frame, family: str | None = None) -> "Chart":
        """Types are exact, as a subclass may map points otherwise."""
        if type(part) is Affine:
            kind = choose("linear model", family or "affine", FAMILIES)
            return cls(LinearModel(kind, frame), jnp.zeros(kind.size(frame.ndim), frame.affine.dtype), part)
        if family is not None:
            raise ValueError(
                f"model={family!r} restricts an Affine, but the transform starts with a {type(part).__name__}."
            )
        field, flow = (part.field, part) if type(part) is Velocity else (part, None)
        if type(field) in (BSpline, DisplacementField):
            model = PlacedField(field, frame, flow)  # type: ignore[arg-type]
            return cls(model, model.params, None)
        return cls(CustomModel(frame), part, None)

    def part(self, params: Params) -> Transform:
        own: Any = self.model.transform(params)
        return own if self.base is None else unchecked(Affine, matmul(self.base.matrix, own.matrix))
