import math
import multiprocessing

import nibabel as nib
import numpy as np
import pytest

import jaxreg
from jaxreg.backend import limits
from jaxreg.cohort import batch
from tests import support

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that describes a machine of 64 cores and 100 GB by some files of its control groups."""

    def describe(cgroup="0::/\n", rlimits="", **files):
        files = {f"groups/{name}": text for name, text in files.items()}
        files |= {"self/cgroup": cgroup, "self/limits": rlimits, "self/status": "VmSize: 2000 kB\nRssAnon: 1000 kB\n"}
        for name, text in (files | {"meminfo": f"MemTotal: {100 * GB // 1024} kB\nSwapTotal: 0 kB\n"}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, path in (("_PROCESS", "self"), ("_MACHINE", "meminfo"), ("_GROUPS", "groups")):
            monkeypatch.setattr(limits, name, tmp_path / path)
        monkeypatch.setattr(limits, "_cpu_quota", limits._cpu_quota.__wrapped__)
        monkeypatch.setattr(limits, "visible_cores", lambda: 64)

    return describe


@pytest.mark.parametrize(
    ("cgroup", "files", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 100),
        ("0::/", {"cpu.max": "150000 100000", "memory.max": 2 * GB}, 2, 2),
        (
            "0::/job/step",
            {"job/cpu.max": "400000 100000", "job/memory.max": 3 * GB, "job/step/memory.max": 8 * GB},
            4,
            3,
        ),
        (
            "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": GB},
            1,
            1,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64, 100),
    ],
)
def test_a_containers_limits(machine, cgroup, files, cores, memory):
    machine(cgroup, **files)
    assert (limits.cores(), limits.total_memory()) == (cores, memory * GB)
    assert limits.free_memory() == memory * GB - 1024_000
    assert batch.usual_memory() == min(4 << 30, 6 * memory * GB // 10)


def test_a_limit_on_address_space_and_no_knowledge(machine, monkeypatch, tmp_path):
    machine(rlimits=f"Max data size unlimited unlimited bytes\nMax address space {GB} {GB} bytes")
    assert limits.free_memory() == GB - 2048_000
    for name in ("_PROCESS", "_MACHINE"):
        monkeypatch.setattr(limits, name, tmp_path / "none")
    assert limits.free_memory() == math.inf


def test_what_cannot_fit_is_refused_with_its_size_and_a_remedy(machine, tmp_path):
    ramp = jaxreg.Image(np.broadcast_to(np.arange(250, dtype=np.uint8), (250, 250, 250)))
    nib.save(nib.Nifti1Image(np.zeros((400, 400, 400), np.uint8), np.eye(4)), tmp_path / "big.nii")
    machine(**{"memory.max": GB // 20})
    with pytest.raises(
        MemoryError, match=r"Registering moving of shape \(250, 250, 250\).* GB.*0\.05 GB are free.*Crop"
    ):
        jaxreg.register(ramp, ramp)
    with pytest.raises(MemoryError, match=r"big\.nii.*\(400, 400, 400\) needs 0\.06 GB.*Crop"):
        jaxreg.load_image(tmp_path / "big.nii")
    with pytest.raises(MemoryError, match=r"\(400, 400, 400\) needs 0\.26 GB.*coarser grid"):
        jaxreg.warp(support.image(3), support.linear(3), tmp_path / "big.nii")


def test_memory_that_runs_out_later_is_explained_too(monkeypatch):
    monkeypatch.setattr("jaxreg.job.run_plan", lambda *_: np.empty(1 << 60, np.uint8))
    with pytest.raises(MemoryError, match=r"fixed of shape \(61, 55\) ran out of memory.*Crop"):
        jaxreg.register(*support.pair(2, None))


def in_worker(name):
    image = jaxreg.Image(np.arange(90_000, dtype=np.float32).reshape(300, 300))
    calls = {
        "smooth": lambda: float(jaxreg.smooth(image, 2.0).data[150, 150]),
        "warp": lambda: jaxreg.warp(image, support.linear(2), image),
        "register": lambda: jaxreg.register(image, image),
    }
    return calls[name]()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_works_or_names_spawn():
    wanted = in_worker("smooth")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(in_worker, ["smooth"]).get(60) == wanted
        for name in ("warp", "register"):
            with pytest.raises(RuntimeError, match="spawn"):
                pool.apply_async(in_worker, [name]).get(60)
