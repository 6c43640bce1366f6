"""The cache of compiled programs. A fresh kernel of the same function stands for a new process."""

import gc
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.backend import cache, fingerprint, kernels
from jaxreg.image import geometry
from tests import support

MATRIX = np.diag(np.float32([2, 4, 1]))
SCRIPT = """
import jax, numpy as np
from jaxreg.backend.kernels import kernel
from jaxreg.image.geometry import spacing_of
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
for size in range(2, 6):
    assert kernel()(spacing_of)(3 * np.eye(size, dtype="f")).tolist() == [3] * (size - 1)
print(len([event for event in seen if "trace" in event or "backend_compile" in event]))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


@pytest.fixture
def compiles(compilations):
    def run():
        compilations.clear()
        assert kernels.kernel()(geometry.spacing_of)(MATRIX).tolist() == [2, 4]
        return bool(compilations)

    return run


def processes(count, script=SCRIPT, **environment):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": os.environ | environment}
    return [
        p.communicate()[0] for p in [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(count)]
    ]


def test_processes_fill_it_at_once_and_the_next_neither_traces_nor_compiles(folder):
    assert max(map(int, processes(3))) > 0
    assert len(list(folder.iterdir())) == 4
    assert processes(1) == ["0\n"]


def test_a_program_that_calls_lapack_runs_in_a_process_that_compiled_nothing(folder):
    script = (
        "import numpy as np, jax.numpy as jnp; from jaxreg.backend.kernels import kernel\n"
        "def values(matrix): return jnp.linalg.eigvalsh(matrix)\n"
        "print(kernel()(values)(np.diag(np.float32([3, 2]))))"
    )
    assert processes(1, script) == ["[2. 3.]\n"] and len(list(folder.iterdir())) == 1
    assert processes(1, script) == ["[2. 3.]\n"]


def test_a_program_from_jaxs_own_cache_is_kept_whole(tmp_path):
    both = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert int(*processes(1, JAXREG_CACHE="off", **both)) > 0
    assert int(*processes(1, **both)) > 0
    assert processes(1, **both) == ["0\n"]


DAMAGE = {
    "truncated": lambda entry: os.truncate(entry, 100),
    "empty": lambda entry: os.truncate(entry, 0),
    "one byte": lambda entry: entry.write_bytes(entry.read_bytes()[:-900] + b"?" + entry.read_bytes()[-899:]),
    "not a program": lambda entry: cache.write(entry.name, b"nonsense"),
    "another's program": lambda entry: (
        cache.write("other", cache.read(entry.name)),
        (entry.parent / "other").replace(entry),
    ),
    "writable by others": lambda entry: entry.chmod(0o666),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_bad_entry_is_replaced(folder, compiles, name):
    assert [compiles(), compiles()] == [True, False]
    DAMAGE[name](*folder.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_it_is_private_whatever_the_umask(folder, compiles):
    before = os.umask(0)
    try:
        compiles()
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o077 for path in (folder.parent, folder, *folder.iterdir())] == [0, 0, 0]


def test_the_key_covers_the_source_the_settings_and_the_processor(compiles, monkeypatch):
    assert [compiles(), compiles()] == [True, False]
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2")
    assert compiles()
    described = fingerprint._machine()
    assert described[0] == fingerprint._hash_source() and jax.__version__ in described[1]
    monkeypatch.setattr(fingerprint, "_machine", lambda: [*described[:-1], "another processor"])
    assert [compiles(), compiles()] == [True, False]


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "_LIMIT", 3500)
    names = [f"entry-{n:064}-cache" for n in range(4)]
    for age, name in enumerate(names[:3]):
        cache.write(name, bytes(1000))
        os.utime(folder / name, (age, age))
    for name in ("notes.txt", ".partial-killed"):
        (folder / name).write_bytes(bytes(5000))
        os.utime(folder / name, (0, 0))
    assert cache.read(names[0]) == bytes(1000)
    cache.write(names[3], bytes(1000))
    assert {path.name for path in folder.iterdir()} == {names[0], *names[2:], "notes.txt"}


def test_it_can_be_off_or_unwritable(tmp_path, compiles, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXREG_CACHE", "off")
    assert compiles() and compiles() and not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXREG_CACHE", str(tmp_path / "file"))
    with pytest.warns(UserWarning, match="cannot be kept.*JAXREG_CACHE"):
        assert compiles()


def test_a_users_metric_never_gets_stale_code(folder):
    def cost(factor):
        class LevelImage(jaxreg.metrics.SSD):
            def __call__(self, *arguments):
                return factor * jaxreg.metrics.SSD()(*arguments)

        stage = jaxreg.Stage("translation", LevelImage(), "lbfgs", [jaxreg.Level(1, 0)], jaxreg.RandomSampler(100))
        return jaxreg.register(*support.pair(2, support.wave), [stage]).history[0].costs[0]

    assert cost(3.0) == pytest.approx(3 * cost(1.0))
    assert not list(folder.glob("scattered*"))


def test_threads_compile_a_program_once(compilations):
    call = kernels.kernel()(geometry.spacing_of)
    threads = [threading.Thread(target=call, args=[MATRIX]) for _ in range(4)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert len(compilations) == 1


def test_old_programs_are_freed(monkeypatch):
    monkeypatch.setattr(kernels, "_KEPT", 2)
    call, client = kernels.kernel()(geometry.spacing_of), jax.devices()[0].client
    counts = []
    for size in range(2, 8):
        call(np.eye(size, dtype=np.float32))
        gc.collect()
        counts.append(len(client.live_executables()))
    assert max(counts[2:]) <= counts[1] + 1
