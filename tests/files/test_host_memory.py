"""Free memory is the least of the machine's and each enclosing cgroup's."""

import pytest

from mmv_gpu._system.memory import _linux_free, free_memory

VERSION_2 = {
    "proc/self/cgroup": "0::/jobs/one\n",
    "sys/fs/cgroup/jobs/one/memory.max": "max\n",
    "sys/fs/cgroup/jobs/memory.max": "5000\n",
    "sys/fs/cgroup/jobs/memory.current": "3000\n",
    "sys/fs/cgroup/jobs/memory.stat": "anon 2500\ninactive_file 500\n",
}
VERSION_1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "4000\n",
    "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200\n",
}


@pytest.mark.parametrize(
    ("files", "expected"), [({}, 8192), (VERSION_2, 2500), (VERSION_1_IN_A_CONTAINER, 1200)]
)
def test_linux_limits(tmp_path, files, expected):
    for name, text in {"proc/meminfo": "MemFree: 1 kB\nMemAvailable:  8 kB\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _linux_free(f"{tmp_path}/") == expected


def test_this_machine_has_some_of_its_memory_free():
    psutil = pytest.importorskip("psutil")
    assert 2**20 < free_memory() <= psutil.virtual_memory().total
