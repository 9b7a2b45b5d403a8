"""The quotas of a container or a Slurm job count, wherever among its cgroups they are set."""

import os
import sys

import numpy as np
import proclimits
import pytest

import jaxepi as je
from jaxepi._kernels.cpu import machine
from jaxepi._running.table import memory_bytes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has cgroups")
UNLIMITED = {"memory.max": "max", "cpu.max": "max 100000"}
USAGE = {"memory.current": "0", "memory.stat": "inactive_file 0"}


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Puts this process, as far as it can read, in a step of a job on a machine of 64 cores and 256 GiB."""

    def forget():
        for clear in (proclimits.clear_cache, memory_bytes.cache_clear, machine._cpu_quota.cache_clear):
            clear()

    def enter(limits):
        for folder, files in {"job": UNLIMITED | limits, "job/step": UNLIMITED}.items():
            (tmp_path / folder).mkdir()
            for name, text in (files | USAGE).items():
                (tmp_path / folder / name).write_text(text)
        for name, text in {
            "_PROC_SELF_CGROUP": "0::/job/step",
            "_PROC_SELF_MOUNTINFO": f"30 20 0:26 / {tmp_path} rw - cgroup2 cgroup2 rw",
            "_PROC_MEMINFO": f"MemTotal: {256 << 20} kB",
            "_SYS_CPU_ONLINE": "0-63",
        }.items():
            (tmp_path / name).write_text(text)
            monkeypatch.setattr(f"proclimits._cgroup.{name}", tmp_path / name)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48))
        forget()

    yield enter
    forget()


@pytest.mark.parametrize(("quota", "cores"), [("max", 48), ("6000000", 48), ("150000", 2), ("20000", 1)])
def test_cores(job, quota, cores):
    job({"cpu.max": f"{quota} 100000"})
    assert (machine.cores(), memory_bytes()) == (cores, 256 << 30)


def test_results_that_exceed_the_memory_of_the_job_are_refused(job):
    job({"memory.max": str(10**8)})
    assert memory_bytes() == 10**8
    given = {"initial": {"I": 10}, "population": 1000, "days": 365, "outputs": {"I": je.trajectory("I")}}
    with pytest.raises(je.InputError, match="memory"):
        je.sweep(je.models.sir, over={"beta": np.linspace(0.1, 1, 100_000)}, **given)
    with pytest.raises(je.InputError, match="results would take"):
        je.ensemble(je.models.sir, runs=100_000, **given)
