"""The built-in regularisers' gradients in NumPy, which has no autodiff."""

import functools
import operator
from typing import Any

import numpy as np

from jaxreg.regularizers.base import Quadratic, QuadraticSum, Regularizer, Sum
from jaxreg.regularizers.bending import Bending
from jaxreg.regularizers.elastic import Elastic
from jaxreg.regularizers.membrane import Membrane
from jaxreg.regularizers.total_variation import TotalVariation


def _leaves(regularizer: Regularizer) -> list[Regularizer]:
    if isinstance(regularizer, Sum) and type(regularizer) in (Sum, QuadraticSum):
        return [leaf for term in regularizer.terms for leaf in _leaves(term)]
    return [regularizer]


def is_built_in(regularizer: Regularizer) -> bool:
    """Whether `energy_and_force` takes it. Types are exact, as a subclass may compute otherwise."""
    return all(type(leaf) in (Membrane, Bending, Elastic, TotalVariation) for leaf in _leaves(regularizer))


def energy_and_force(regularizer: Regularizer, field: Any, spacing: Any) -> tuple[Any, Any]:
    """Return the energy, and its gradient in a new array."""
    terms, found = _leaves(regularizer), []
    # A membrane shares the products of a bending term, and so costs nothing.
    bending = next((term for term in terms if isinstance(term, Bending)), None)
    for term in terms:
        if isinstance(term, TotalVariation):
            found.append(term._with_force(field, spacing))
        elif bending is None or not isinstance(term, Membrane | Bending):
            assert isinstance(term, Quadratic)
            found.append(_quadratic(field, term.operator(field, spacing)))
    if bending is not None:
        bend, stretch = (sum(x.weight for x in terms if isinstance(x, kind)) for kind in (Bending, Membrane))
        found.append(_quadratic(field, bending.replace(weight=bend)._with_membrane(field, spacing, stretch)))
    values, forces = zip(*found, strict=True)
    return sum(values), functools.reduce(operator.iadd, forces)


def _quadratic(field: Any, force: Any) -> tuple[Any, Any]:
    return np.vdot(field, force) / 2, force
