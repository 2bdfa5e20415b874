"""The cores and memory that a container, a batch job or a shell allows."""

import os

import pytest

from lifestage.kernels import control_groups
from lifestage.kernels.native import cores
from lifestage.runs.available_memory import free_memory


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Stand in for a machine of 16 cores, and return what writes its system files."""
    monkeypatch.setattr(control_groups, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(cores, "_quotas", cores._quotas.__wrapped__)
    for name in ("LIFESTAGE_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


PERIOD = {"cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/a", {"cpu/cpu.cfs_quota_us": "200000", **PERIOD}, 2),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", **PERIOD}, 16),
    ],
)
def test_threads_keep_within_a_quota(groups, files, expected, machine):
    machine({"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{x}": y for x, y in files.items()})
    assert cores.thread_count() == expected


def test_threads_keep_within_a_slurm_job_unless_told_otherwise(machine, monkeypatch):
    for allotted, expected in (("4", 4), ("64", 16), ("", 16)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
        assert cores.thread_count() == expected
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("LIFESTAGE_NUM_THREADS", "6")
    assert cores.thread_count() == 6


@pytest.mark.parametrize(("kind", "expected"), [("RLIMIT_AS", 1024), ("RLIMIT_DATA", 3072)])
def test_free_memory_keeps_within_ulimit(kind, expected, machine, monkeypatch):
    resource = pytest.importorskip("resource")
    status = "VmSize:\t       3 kB\nVmData:\t       1 kB"
    machine({"proc/meminfo": "MemAvailable:   9 kB", "proc/self/status": status})
    limits = {getattr(resource, kind): 4096}
    monkeypatch.setattr(resource, "getrlimit", lambda x: (limits.get(x, resource.RLIM_INFINITY), 0))
    assert free_memory() == expected
