"""Branches and second attempts under `vmap`, which only the members that need them may take."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.loops import map_alike
from jaxreg.backend.phases import branch, in_turn, retry


def noting(seen, function):
    """Return the function, noting each value that it is given when the program runs."""

    def noted(x):
        jax.debug.callback(lambda value: seen.append(float(value)), x)
        return function(x)

    return noted


@pytest.mark.parametrize("needing", [[], [5], [1, 2, 3, 8, 15], range(16)])
def test_only_the_groups_that_need_a_branch_take_it(needing):
    seen, numbers = [], np.arange(16, dtype=np.float32)
    flags = np.isin(numbers, needing)

    def member(flag, x, shared):
        return branch(flag, lambda: {"y": noting(seen, jnp.negative)(x) + shared}, lambda: {"y": shared * x})

    found = jax.jit(jax.vmap(member, (0, 0, None)))(flags, numbers, np.float32([2, 3])[0])
    np.testing.assert_array_equal(found["y"], np.where(flags, 2 - numbers, 2 * numbers))
    jax.effects_barrier()
    assert set(seen) - {0} == set(needing) - {0} and len(seen) == 4 * -(-len(needing) // 4)


@pytest.mark.parametrize("form", ["plain", "jit", "vmap", "nested"])
def test_a_second_attempt_is_made_where_it_is_wanted(form):
    seen, numbers = [], np.arange(1, 9, dtype=np.float32)

    def member(x):
        return retry(noting(seen, lambda y: y * x), x, lambda first: first > 40, lambda first: first + 1)

    if form in ("plain", "jit"):
        found = np.transpose([(jax.jit(member) if form == "jit" else member)(x) for x in numbers])
    else:
        nested = form == "nested"
        batch = jax.vmap(jax.vmap(member)) if nested else jax.vmap(member)
        found = np.reshape(jax.jit(batch)(numbers.reshape(2, 4) if nested else numbers), (2, 8))
    np.testing.assert_array_equal(found, [numbers**2, np.where(numbers > 6, (numbers**2 + 1) * numbers, numbers**2)])
    jax.effects_barrier()
    assert form == "nested" or sorted(seen) == [*numbers, 50, 65]


def test_items_in_turn_are_traced_once():
    calls = []

    def both(x):
        return in_turn(lambda y: calls.append(y) or {"product": x * y}, x + 1, x - 1)

    assert jax.jit(both)(np.float32(3)) == [{"product": 12}, {"product": 6}] and len(calls) == 1
    assert both(np.float32(3)) == [{"product": 12}, {"product": 6}]


def test_an_accelerator_takes_stacked_items_in_groups_of_a_width():
    def text(platform):
        mapped = jax.jit(lambda x: map_stacked(jnp.sin, x, width=4))
        return jax.export.export(mapped, platforms=[platform])(np.ones((12, 7), np.float32)).mlir_module()

    sines = [next(line for line in text(name).splitlines() if "stablehlo.sine" in line) for name in ("cpu", "cuda")]
    assert "tensor<7xf32>" in sines[0] and "tensor<4x7xf32>" in sines[1]


@pytest.mark.parametrize(("sizes", "traces"), [([3, 3], 1), ([3, 4], 2)])
def test_alike_items_are_traced_once_and_others_each(sizes, traces):
    calls, items = [], [np.arange(n, dtype=np.float32) + k for k, n in enumerate(sizes)]
    found = jax.jit(lambda items: map_alike(lambda x: calls.append(x) or x.sum(), items))(items)
    assert found == [x.sum() for x in items] and len(calls) == traces


def chooses_a_back_end(source):
    """Whether code tests for NumPy or JAX without `backend.choice`, where the import contract could not see it."""
    tested = []
    for node in ast.walk(ast.parse(source)):
        tested += [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        tested += [node.body, node.orelse] if isinstance(node, ast.IfExp) else []
    return any(isinstance(node, ast.Name) and node.id in ("np", "jnp") for node in tested)


def test_back_ends_are_chosen_in_two_folders_alone():
    assert chooses_a_back_end("a if xp is np else b") and chooses_a_back_end("jnp if traced else np")
    root = Path(jaxreg.__file__).parent
    choosing = {path.parent for path in root.rglob("*.py") if chooses_a_back_end(path.read_text("utf-8"))}
    assert choosing <= {root / "backend", root / "objective" / "tiled"}
