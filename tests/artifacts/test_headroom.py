import pytest

from agent.artifacts.headroom import available_memory

MACHINE = {"proc/meminfo": "MemTotal: 900 kB\nMemAvailable:     100 kB\nHugePages_Total: 0\n"}
UNIFIED = {
    "proc/self/cgroup": "0::/system.slice/agent.service\n",
    "sys/fs/cgroup/system.slice/agent.service/memory.max": "max\n",
    "sys/fs/cgroup/system.slice/memory.max": "9000\n",
    "sys/fs/cgroup/system.slice/memory.current": "8000\n",
    "sys/fs/cgroup/system.slice/memory.stat": "anon 7700\nactive_file 100\ninactive_file 200\n",
}
LEGACY = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/box\n0::/\n",
    "sys/fs/cgroup/memory/box/memory.limit_in_bytes": "5000\n",
    "sys/fs/cgroup/memory/box/memory.usage_in_bytes": "3000\n",
    "sys/fs/cgroup/memory/box/memory.stat": "total_active_file 10\ntotal_inactive_file 20\n",
}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 0),
        (MACHINE, 102_400),
        (MACHINE | UNIFIED, 1300),
        (MACHINE | UNIFIED | {"sys/fs/cgroup/system.slice/memory.high": "8100\n"}, 400),
        (MACHINE | LEGACY, 2030),
    ],
    ids=["unknown", "no cgroup", "a parent's limit", "a soft limit", "cgroup v1"],
)
def test_the_tightest_limit_counts(tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == expected
