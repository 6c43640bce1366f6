import gc
import importlib.metadata
import os
import tempfile
from pathlib import Path

# Set before JAX starts. Test processes, and the commands that they run, share one compile cache.
os.environ.setdefault("JAXREG_CACHE", str(Path(tempfile.gettempdir()) / f"jaxreg-tests-{Path.home().name}"))
# Small images take longer to compile for than to register, and these flags make XLA compile several times faster. The
# first notebook, and runs with real scans, go without them. JAX has the older emitters only until 0.10.
if not os.environ.get("JAXREG_DATA"):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1"
        + " --xla_cpu_use_fusion_emitters=false"
        * importlib.metadata.version("jaxlib").startswith("0.10."),
    )

import hypothesis
import jax
import pytest

gc.set_threshold(200_000)  # Traced programs are millions of long-lived objects.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: "test_notebook" not in item.name)


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """Drop compiled programs when they fill half of the memory maps that Linux allows. XLA aborts at the limit."""
    maps, limit = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
    if limit.exists() and maps.read_bytes().count(b"\n") > int(limit.read_text()) // 2:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXREG_DATA")
    if not folder:
        pytest.skip("needs real scans: set JAXREG_DATA to their folder")
    return Path(folder)


@pytest.fixture
def compilations():
    """The list of what XLA is asked to compile during a test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
