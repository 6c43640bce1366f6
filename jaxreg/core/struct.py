"""Frozen dataclasses that are pytrees: the base of every value in jaxreg."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax

Value = TypeVar("Value")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is structure (a size, a name, a flag) and so is not traced.

    Args:
        default: the field's default value, if it has one. Values must be hashable.

    Returns:
        A field for a subclass of `Metric`, `Regularizer`, `Transform` or another of jaxreg's classes.

    Examples:
        >>> class Power(jaxreg.metrics.Metric):
        ...     exponent: int = jaxreg.static(default=2)
        ...     scale: float = 0.5
        >>> jax.tree.leaves(Power())
        [0.5]
    """
    return dataclasses.field(default=default, metadata={"static": True})


def remark(*, default: Any) -> Any:
    """Declare a field that no computation reads. It is no part of the pytree, so JAX gives back its default."""
    return dataclasses.field(default=default, metadata={"remark": True})


def _carried(cls: Any) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(cls) if not field.metadata.get("remark")]


@dataclass_transform(frozen_default=True, field_specifiers=(static, remark, dataclasses.field))
class Struct:
    """A subclass becomes a frozen dataclass and a pytree.

    Its fields are traced, unless declared with `static`. `__post_init__` runs when the class is called, and not
    when JAX rebuilds an instance from its leaves. An instance is hashable while its leaves are Python numbers.
    """

    def __init_subclass__(cls, eq: bool | None = None) -> None:
        # Classes that hold arrays pass eq=False and compare by identity, as do their subclasses.
        cls._by_value = getattr(cls, "_by_value", True) if eq is None else eq  # type: ignore[attr-defined]
        by_value, own_repr = cls._by_value, _has_own_repr(cls)  # type: ignore[attr-defined]
        dataclasses.dataclass(cls, frozen=True, eq=by_value, repr=not own_repr)
        fields = _carried(cls)
        traced = [field.name for field in fields if not field.metadata.get("static")]
        fixed = [field.name for field in fields if field.metadata.get("static")]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, name) for name in traced], tuple(getattr(self, name) for name in fixed)

        def flatten_with_keys(self: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            leaves, structure = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
            self = object.__new__(cls)
            self.__dict__.update(zip(traced + fixed, (*leaves, *structure), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **fields: Any) -> None:
        """Store the normal form of some fields; for `__post_init__` alone."""
        self.__dict__.update(fields)


def unchecked(cls: type[Value], *values: Any) -> Value:
    """Return an instance whose fields are exactly these values, as JAX rebuilds one.

    A computed result keeps its precision this way, and one that is not finite becomes a status and not an error.
    """
    self = object.__new__(cls)
    self.__dict__.update(zip((field.name for field in _carried(cls)), values, strict=True))
    return self


def altered(value: Value, **changes: Any) -> Value:
    """Like `replace`, but `unchecked`."""
    return unchecked(type(value), *(changes.get(x.name, getattr(value, x.name)) for x in _carried(value)))


def _has_own_repr(cls: type) -> bool:
    """Whether the class or a parent has a hand-written repr. A generated one is a wrapper."""
    return cls.__repr__ is not object.__repr__ and not hasattr(cls.__repr__, "__wrapped__")


def require_positive(owner: object, *names: str, or_zero: bool = False) -> None:
    """Refuse settings that are not positive. Traced and absent values pass."""
    for name in names:
        value = getattr(owner, name)
        if value is None or isinstance(value, jax.core.Tracer):
            continue
        if not (value >= 0 if or_zero else value > 0):
            wanted = "zero or positive" if or_zero else "positive"
            raise ValueError(f"{type(owner).__name__}: {name} must be {wanted}, not {value}.")
