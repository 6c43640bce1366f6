"""Sums of regularisers."""

import functools
from collections.abc import Sequence
from operator import add, iadd
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.regularizers.base import Quadratic, Regularizer, check_layout
from jaxreg.regularizers.bending import Bending
from jaxreg.regularizers.differences import Differences, Displacements
from jaxreg.regularizers.elastic import Elastic
from jaxreg.regularizers.hyperelastic import Hyperelastic
from jaxreg.regularizers.membrane import Membrane
from jaxreg.regularizers.total_variation import PartialVariation, TotalVariation


class Sum(Regularizer):
    terms: tuple[Any, ...]

    def energy(self, field: Displacements, spacing: Array) -> Array:
        return functools.reduce(jnp.add, [term.energy(field, spacing) for term in self.terms])

    def _with_force(self, field: Displacements, spacing: Array) -> tuple[Array, Displacements]:
        values, forces = zip(*(term._with_force(field, spacing) for term in self.terms), strict=True)
        return functools.reduce(add, values), functools.reduce(iadd, forces)

    def _near_identity(self) -> Quadratic | None:
        terms = tuple(term._near_identity() for term in self.terms)
        return None if any(term is None for term in terms) else QuadraticSum(terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class QuadraticSum(Quadratic, Sum):
    __repr__ = Sum.__repr__

    def operator(self, field: Displacements, spacing: Array) -> Displacements:
        terms = _leaves(self)
        bending, membrane = ([term.weight for term in terms if type(term) is kind] for kind in (Bending, Membrane))
        if not bending:
            return functools.reduce(add, [term.operator(field, spacing) for term in terms])
        # A membrane shares the products of a bending term, and so costs nothing.
        check_layout(self, field, spacing)
        both = Bending(sum(bending))._with_membrane(field, Differences(field.shape[1:], spacing), sum(membrane))
        return sum((term.operator(field, spacing) for term in terms if type(term) not in (Bending, Membrane)), both)

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        return functools.reduce(jnp.add, [term.spectrum(laplacians, component) for term in self.terms])


def total(*terms: Regularizer) -> Regularizer:
    return QuadraticSum(terms) if all(isinstance(term, Quadratic) for term in terms) else Sum(terms)


def _leaves(regularizer: Regularizer) -> list[Any]:
    if isinstance(regularizer, Sum) and type(regularizer) in (Sum, QuadraticSum):
        return [leaf for term in regularizer.terms for leaf in _leaves(term)]
    return [regularizer]


def with_bending_scaled(regularizer: Regularizer, factor: Any) -> Regularizer | None:
    """Return a regulariser with its `Bending` terms multiplied by a factor, or None if it has none."""
    terms = _leaves(regularizer)
    if not any(type(term) is Bending for term in terms):
        return None
    return total(*(Bending(factor * term.weight) if type(term) is Bending else term for term in terms))


def with_variation_at(regularizer: Regularizer, counted: Array) -> Regularizer:
    """Return a regulariser whose `TotalVariation` terms count at some control points only."""
    terms = _leaves(regularizer)
    if not any(type(term) is TotalVariation for term in terms):
        return regularizer
    return total(*(PartialVariation(x.weight, x.smoothing, counted) if type(x) is TotalVariation else x for x in terms))


def is_built_in(regularizer: Regularizer) -> bool:
    """Whether NumPy can compute its `_with_force`. Types are exact, as a subclass may compute otherwise."""
    kinds = (Membrane, Bending, Elastic, Hyperelastic, TotalVariation, PartialVariation)
    return all(type(leaf) in kinds for leaf in _leaves(regularizer))


def tiled_terms(regularizer: Regularizer) -> list[Any] | None:
    """Return the terms of a regulariser if each has an `_on_grid` that a tile can run."""
    terms = _leaves(regularizer)
    return terms if all(type(term) in (Bending, Hyperelastic, TotalVariation) for term in terms) else None
