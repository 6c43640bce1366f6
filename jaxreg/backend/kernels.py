"""The two ways in which a function of arrays runs: as a compiled program, or in NumPy where it can."""

import collections
import contextlib
import contextvars
import functools
import inspect
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxreg.backend import cache, stored, workers
from jaxreg.backend.arrays import to_host
from jaxreg.backend.choice import default_device, runs_on_host
from jaxreg.backend.fingerprint import fingerprint
from jaxreg.backend.forks import refuse_fork

Value = TypeVar("Value")
Function = Callable[..., Value]
"""Where its annotations say `Array`, NumPy's arrays do as well."""

_KEPT = 16
"""How many programs of one kernel stay loaded. Each loop takes memory mappings, of which a process has only so many."""
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # Loops that reuse memory run one after another.
}
_OWN_LOOPS = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""Keeps XLA from handing sums to the YNNPACK library, which stores their terms first and wakes threads for them."""
_WIDE = {"xla_cpu_prefer_vector_width": 512}
"""XLA otherwise fills only half of an AVX-512 register. It changes nothing on a processor without those."""
_OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}

WHILE_COMPILING: contextvars.ContextVar[Callable[[], contextlib.AbstractContextManager]] = contextvars.ContextVar(
    "while_compiling", default=contextlib.nullcontext
)
"""Gives a context that is entered around each compilation, for a progress bar."""


def _precise(function: Function[Value]) -> Function[Value]:
    """Ask for full-precision matrix products, which accelerators do not use by default."""

    @functools.wraps(function)
    def precise(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return precise


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    if options:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # They only tune, and another XLA may not know them.
            return lowered.compile(options)
    return lowered.compile()


class _Kernel:
    """The programs of one function: in memory, else from the cache, else compiled."""

    def __init__(self, function: Callable[..., Any], static_names: Sequence[str], options: dict[str, Any]) -> None:
        names = list(inspect.signature(function).parameters)
        self.function, self.options, self.static = _precise(function), options, sorted(map(names.index, static_names))
        self.jitted = jax.jit(self.function, static_argnums=self.static)
        self.programs: collections.OrderedDict[Hashable, Future] = collections.OrderedDict()
        self.lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        program, leaves = self.find(arguments)
        if program is None:
            return self.jitted(*arguments)
        found = program(*leaves)
        if self.options or default_device().platform != "cpu":
            return found
        # A whole level can run for minutes, and JAX's own wait would not notice Ctrl-C.
        return workers.outcome(workers.in_background(lambda: jax.block_until_ready(found)))

    def find(self, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
        """Return the program for some arguments, or None if they are for `jit`, and the leaves that it takes."""
        refuse_fork()
        leaves, structure = jax.tree.flatten([x for n, x in enumerate(arguments) if n not in self.static])
        if jax.config.jax_disable_jit or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # type: ignore[attr-defined]
            return None, leaves
        device = default_device()
        if jax.device_count() > 1 and any(isinstance(x, jax.Array) and x.devices() != {device} for x in leaves):
            return None, leaves
        types = tuple((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
        signature = (tuple(arguments[n] for n in self.static), structure, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        workers.check_stop()
        return self._program(signature, leaves, device), leaves

    def _program(self, signature: Any, leaves: list[Any], device: Any) -> Any:
        key = signature, device
        with self.lock:  # Threads that need one program at the same moment compile it once.
            future = self.programs.pop(key, None)
            if future is None or (future.done() and future.exception()):
                future = self._start(signature, leaves, device)
            self.programs[key] = future
            if len(self.programs) > _KEPT:
                self.programs.popitem(last=False)
        if future.done():
            return future.result()
        with WHILE_COMPILING.get()():
            return workers.outcome(future)

    def _start(self, signature: Any, leaves: list[Any], device: Any) -> Future:
        name = fingerprint(f"{self.function.__module__}.{self.function.__name__}", signature, device, not self.options)
        if name is not None and (program := stored.load(name, device)) is not None:
            loaded: Future = Future()
            loaded.set_result(program)
            return loaded

        def flat(*leaves: Any) -> Any:
            arguments = signature[1].unflatten(leaves)
            for position, value in zip(self.static, signature[0], strict=True):
                arguments.insert(position, value)
            return self.function(*arguments)

        # JAX keeps what it derives from a function for as long as the function lives, and this one dies here.
        flat.__name__ = self.function.__name__
        if name is not None and cache.folder() and jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            # A program that came from JAX's own cache is written out without its code. A new name is not in there.
            flat.__name__ += f"_{uuid.uuid4().hex}"
        with WHILE_COMPILING.get()():
            lowered = jax.jit(flat).lower(*leaves)

        def finish() -> Any:
            program = _compile(lowered, self.options if device.platform == "cpu" else {})
            if name is not None:
                stored.save(name, program)
            return program

        return workers.in_background(finish)


def kernel(
    *static_names: str, small: bool = False, products: bool = False, hot: bool = False
) -> Callable[[Function[Value]], Function[Value]]:
    """Compile a function of positional arguments, and keep its programs in the cache. Under a trace it is `jit`.

    Args:
        static_names: the arguments that are structure.
        small: it handles one tile, and the caller runs several side by side. So its loops are not split over threads.
        products: a small program is mostly matrix products and long sums, at which XLA's libraries are the faster.
        hot: a small program runs for much longer than it compiles, so it is optimised whatever `XLA_FLAGS` say.
    """
    options = (_ONE_THREAD | _WIDE | ({} if products else _OWN_LOOPS) | (_OPTIMISED if hot else {})) if small else {}
    return lambda function: functools.wraps(function)(_Kernel(function, static_names, options))


def bound(function: Function[Value], *leading: Any) -> Function[Value]:
    """`functools.partial` for a small kernel whose other arguments keep their shapes. It finds the program once."""
    static = cast(_Kernel, function).static
    constants, program = jax.tree.leaves([x for n, x in enumerate(leading) if n not in static]), None

    def call(*rest: Any) -> Any:
        nonlocal program
        program = program or cast(_Kernel, function).find((*leading, *rest))[0]
        return function(*leading, *rest) if program is None else program(*constants, *jax.tree.leaves(rest))

    return call


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large block. glibc then keeps smaller ones for reuse, and does not clear new pages for each."""
    np.empty(30 << 20, np.uint8)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Let NumPy compute as XLA does: with no warning for a NaN or an overflow, which the results report."""
    _keep_freed_memory()
    with workers.serial_blas, np.errstate(all="ignore"):
        yield


def with_python_loops(function: Function[Value], *arguments: Any, **options: Any) -> Value:
    """Run a function that is written for `namespace` on NumPy's copies of concrete arguments, on any device."""
    with on_host(), jax.default_matmul_precision("highest"):
        return function(*jax.device_get(arguments), **options)


def portable(*static_names: str) -> Callable[[Function[Value]], Function[Value]]:
    """Run a function that is written for `namespace` in NumPy where it can, and otherwise as a `kernel`."""

    def decorate(function: Function[Value]) -> Function[Value]:
        compiled = _Kernel(function, static_names, {})

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if not runs_on_host(arguments):
                return compiled(*arguments)
            with on_host():
                return to_host(function(*(x if n in compiled.static else to_host(x) for n, x in enumerate(arguments))))

        return call

    return decorate
