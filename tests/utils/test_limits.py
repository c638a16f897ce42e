"""The memory guard, on made-up control groups and a made-up Windows."""

import ctypes
import sys
from types import SimpleNamespace

import pytest

from skgeograph.utils import limits

GIB = 2**30


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/\n", {"memory.max": 3 * GIB}, [3 * GIB]),
        (
            "0::/slurm/job_7/step_0\n",
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 2 * GIB},
            [2 * GIB],
        ),
        (
            "4:cpu,memory:/slurm/job_7\n3:pids:/other\n",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": GIB,
                "memory/memory.limit_in_bytes": 9 * GIB,
                "memory/other/memory.limit_in_bytes": 5,
            },
            [GIB, 9 * GIB],
        ),
        ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": GIB}, [GIB]),
        ("0::/user.slice\n", {"system.slice/memory.max": GIB}, []),
        (None, {}, []),
    ],
    ids=["container", "nested", "nested version 1", "container version 1", "sibling", "none"],
)
def test_the_limits_of_all_enclosing_cgroups_are_found(tmp_path, membership, files, expected):
    files = {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in files.items()}
    if membership is not None:
        files["proc/self/cgroup"] = membership
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(limits._cgroup_limits(tmp_path)) == expected


def test_windows_is_asked_for_its_memory(monkeypatch):
    def global_memory_status(pointer):
        # MEMORYSTATUSEX has 64 bytes, with its length first and the total memory at byte 8.
        assert ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint32))[0] == 64
        ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))[1] = 12 * GIB
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=global_memory_status))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", windll, raising=False)
        patch.setattr(sys, "platform", "win32")
        found = limits._physical_bytes()
    assert found == 12 * GIB
