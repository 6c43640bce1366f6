"""Many pairs in memory: side by side on a CPU, or stacked under `vmap` and sharded over devices."""

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.backend import limits, processes, workers
from jaxreg.backend.arrays import is_traced
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.boundary import allowing_nan
from jaxreg.backend.progress import progress_bar
from jaxreg.core.names import choose
from jaxreg.image.image import channels
from jaxreg.io.images.formats import as_image
from jaxreg.job import Job
from jaxreg.objective.samplers import key_words
from jaxreg.planning.plan import Plan
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import outranking_recipe
from jaxreg.registration.arrangement import padded
from jaxreg.registration.checks import as_pair
from jaxreg.registration.doubts import warn_of
from jaxreg.registration.driver import run_plan
from jaxreg.registration.history import Observer
from jaxreg.registration.result import Result

_MEMORY = 4 << 30
_SPARE = 1.3
"""Pairs that run together are allowed so many times their usual peak."""
_WORTH_A_PROCESS = 4
"""A process takes about as long to start as so many small pairs take to register."""
OF_THE_LIMIT = 0.6
"""The share of a limit on memory that pairs may take by default. Dask pauses a worker at 0.8."""


def usual_memory() -> int:
    return int(min(_MEMORY, OF_THE_LIMIT * limits.total_memory()))


def pairs_that_fit(job: Job, plan: Plan, memory: int, overhead: int = 0) -> int:
    return max(1, int(memory // (_SPARE * job.peak_memory(plan) + overhead)))


def bucket(job: Job, plan: Plan) -> Hashable:
    """Return what two pairs must share to be stacked."""
    settings = (plan.stages, plan.back and plan.back.stages, job.initial)
    masks = (job.fixed_mask is None, job.moving_mask is None)
    doubles = np.float64 in (job.fixed.data.dtype, job.moving.data.dtype) and jax.config.jax_enable_x64  # type: ignore[attr-defined]
    shapes = (plan.fixed.shape, plan.moving.shape, plan.levels, channels(job.subjects[0].image))
    further = [other.data.shape[other.ndim :] for other in job.subjects[0].others], job.subjects[0].labels is None
    sizes = tuple(map(np.shape, jax.tree.leaves(settings)))
    both_ways = plan.back and plan.back.levels, plan.midpoint
    axes = plan.moving.axes if any(stage.along for stage in plan.stages) else None
    return jax.tree.structure(settings), axes, both_ways, sizes, masks, doubles, shapes, tuple(further[0]), further[1]


def _solve(key: Array | None, pair: tuple[Job, Plan]) -> Result:
    return jax.block_until_ready(pair[0].solve(pair[1], key))


def _side_by_side(
    jobs: Sequence[tuple[Job, Plan]], key: Array | None, memory: int, *, helped: bool
) -> Generator[Result, None, None]:
    """Run whole pairs at once: in threads, or if it is allowed and worth it, with the help of other processes."""
    solve, threads = functools.partial(_solve, key), min(limits.cores(), *(pairs_that_fit(*x, memory) for x in jobs))
    count = min(limits.cores(), *(pairs_that_fit(*job, memory, processes.MEMORY) for job in jobs))
    if helped and count > 1 and len(jobs) >= _WORTH_A_PROCESS * count and processes.can_share(jobs):
        return processes.in_order(solve, jobs, count)
    return workers.in_order(solve, jobs, threads)


@functools.cache
def _stacked_program(mesh: jax.sharding.Mesh) -> Callable[..., Result]:
    """Return the solver of a stack of pairs. Each device takes its own share, and waits for no other."""
    solve = functools.partial(run_plan, observer=Observer())
    batch, pairs = jax.vmap(functools.partial(member_by_member, solve)), jax.sharding.PartitionSpec("pair")
    return jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=pairs, out_specs=pairs, check_vma=False))


def _stacked(
    jobs: Sequence[tuple[Job, Plan]], key: Array | None, memory: int, devices: Sequence[Any]
) -> Generator[Result, None, None]:
    plan, words = jobs[0][1], key_words(key)
    # One program holds whole padded arrays where a plain call has tiles, so it is allowed twice as much.
    chunks = math.ceil(len(jobs) / (pairs_that_fit(*jobs[0], memory // 2) * len(devices)))
    size = math.ceil(len(jobs) / chunks / len(devices)) * len(devices)
    mesh = jax.sharding.Mesh(np.array(devices), ("pair",))

    def member(job: Job, own: Plan) -> tuple[Any, ...]:
        # Any volume may have holes, so that all chunks have one structure.
        subjects = zip(job.arrange(own), (plan.fixed.shape, plan.moving.shape), strict=True)
        alike = [padded(subject, shape).map(lambda x: x.replace(has_holes=True)) for subject, shape in subjects]
        return plan._with_stages_of(own), alike, words, job.initial

    for start in range(0, len(jobs), size):
        members = [member(*job) for job in jobs[start : start + size]]
        # The last chunk is filled with repeats, so that every chunk has one shape.
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *members, *members[-1:] * (size - len(members)))
        with allowing_nan(), jax.set_mesh(mesh):
            results = jax.device_get(_stacked_program(mesh)(*stack))
        yield from itertools.islice(results, len(members))


def _default_devices() -> list[Any]:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def one_each(value: Any, count: int, name: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} entries, but there are {count} moving images. Give one, or one for each."
        )
    return list(value)


def _each_pair(value: Any, count: int, name: str) -> list[tuple[Any, Any]]:
    fixed, moving = as_pair(value, name, "fixed ones, moving ones")
    return list(zip(one_each(fixed, count, f"{name}[0]"), one_each(moving, count, f"{name}[1]"), strict=True))


def for_members(arguments: dict[str, Any], count: int, numbers: Sequence[int]) -> dict[str, Any]:
    """Return some arguments of `register_batch` for `count` pairs as those for a few of the pairs."""

    def picked(each: list[Any]) -> list[Any]:
        return [each[number] for number in numbers]

    def halves(pair: Any, name: str) -> tuple[Any, ...]:
        return tuple(zip(*picked(_each_pair(pair, count, name)), strict=True))

    own = {name: picked(one_each(arguments.get(name), count, name)) for name in ("moving_mask", "initial")}
    if arguments.get("labels") is not None:
        arguments = arguments | {"labels": halves(arguments["labels"], "labels")}
    if isinstance(arguments.get("also"), list | tuple):
        own["also"] = [halves(pair, f"also[{n}]") for n, pair in enumerate(arguments["also"])]
    return arguments | own


@outranking_recipe
def register_batch(
    fixed: Any,
    moving: Sequence[Any],
    model: ModelSpec = "bspline",
    *,
    metric: Any = None,
    optimizer: Any = None,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    initial: Any = None,
    key: Array | None = None,
    preset: str = "default",
    stiffness: float = 1.0,
    also: Sequence[tuple[Any, Any]] | None = None,
    labels: tuple[Any, Any] | None = None,
    detect_padding: bool = True,
    mirror: bool = False,
    along: str | None = None,
    keep_rigid: Any = None,
    strategy: str = "auto",
    memory: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> list[Result]:
    """Register many pairs of any shapes. Each result is the one that `register` gives for that pair alone.

    `fixed`, the masks and `initial` are each one value for all, or a list as long as `moving`. So is each half of
    `labels`, and of a pair in `also`. A pair that fails, as a constant image does, has that in its status and does not
    affect the others. One `DoubtWarning` names the pairs that have doubts.

    Args:
        fixed: one image for all pairs, or a list.
        moving: a list of images.
        model: as for `register`.
        metric: as for `register`.
        optimizer: as for `register`.
        fixed_mask: as for `register`.
        moving_mask: as for `register`.
        initial: as for `register`.
        key: as for `register`.
        preset: as for `register`.
        stiffness: as for `register`.
        also: as for `register`.
        labels: as for `register`.
        detect_padding: as for `register`.
        mirror: as for `register`.
        along: as for `register`.
        keep_rigid: as for `register`.
        strategy: "threads" runs pairs side by side, and "vmap" stacks those of similar shapes, which changes the
            rounding. "auto" stacks unless there is a single CPU device. There it runs pairs side by side, and gives
            some of a long batch to helper processes, which end after a minute without work.
        memory: roughly how many bytes the pairs in flight may take on each device. The default is 4 GiB, or 60 % of a
            container's memory if that is less.
        devices: those to shard the stacks over. The default is all local ones, or that of `jax.default_device`.
        progress: as for `register`.

    Returns:
        A `Result` for each pair, in order.

    Examples:
        >>> [result.ok for result in jaxreg.register_batch(fixed, [moving, fixed], "rigid")]
        [True, True]
    """
    if not isinstance(moving, list | tuple):
        raise TypeError(f"moving must be a list of images, not {type(moving).__name__}. For one pair, call register.")
    choose("strategy", strategy, dict.fromkeys(["auto", "threads", "vmap"]))
    on_one_cpu = devices is None and [device.platform for device in _default_devices()] == ["cpu"]
    stacks = strategy == "vmap" or (strategy == "auto" and not on_one_cpu)
    fixed = fixed if isinstance(fixed, list | tuple) else as_image(fixed, "fixed")
    shared = {
        "fixed": fixed,
        "moving": moving,
        "fixed_mask": fixed_mask,
        "moving_mask": moving_mask,
        "initial": initial,
    }
    columns = [one_each(value, len(moving), name) for name, value in shared.items()]
    if not isinstance(also, list | tuple | None):
        raise TypeError(f"also must be a list of pairs, not {type(also).__name__}.")
    contrasts = [_each_pair(pair, len(moving), f"also[{n}]") for n, pair in enumerate(also or ())]
    columns.append([[pairs[n] for pairs in contrasts] for n in range(len(moving))])
    columns.append([None] * len(moving) if labels is None else _each_pair(labels, len(moving), "labels"))
    buckets: dict[Hashable, dict[int, tuple[Job, Plan]]] = collections.defaultdict(dict)
    for index, sources in enumerate(zip(*columns, strict=True)):
        try:
            job = Job.of(*sources)
            plan = job.plan(
                model, metric, optimizer, preset, stiffness, None, detect_padding, mirror, along, keep_rigid
            )
        except ValueError as error:
            raise ValueError(f"Pair {index}: {error}") from error
        if is_traced(job, plan):
            raise TypeError(
                "register_batch runs on the host. To differentiate or jit a batch, use jax.vmap over jaxreg.solve."
            )
        buckets[bucket(job, plan) if stacks else None][index] = job, plan

    results, memory = {}, usual_memory() if memory is None else memory
    with progress_bar(progress, total=len(moving), unit="pair", leave=False) as bar:
        for members in buckets.values():
            jobs = list(members.values())
            found = (
                _stacked(jobs, key, memory, devices or _default_devices())
                if stacks
                else _side_by_side(jobs, key, memory, helped=strategy == "auto")
            )
            with contextlib.closing(found):
                for index, result in zip(members, found, strict=True):
                    results[index] = result
                    bar.update()
    warn_of({f"pair {index}": results[index].doubts for index in range(len(moving))})
    return [results[index] for index in range(len(moving))]
