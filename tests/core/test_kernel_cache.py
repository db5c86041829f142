"""Compiled kernels are reused while their source stands, and never after it has changed."""

import subprocess
import sys

import joblib.externals.loky.backend.context
import pytest

from qlib._core.tasks import cores

CALLEE = "from qlib._core.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = (
    "from qlib._core.jit import kernel\nfrom toy.relay import inner\n"
    "@kernel\ndef outer():\n    return inner()\n"
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    (package := tmp_path / "toy").mkdir()
    (package / "__init__.py").touch()
    (package / "relay.py").write_text("from toy.callee import inner\n")
    (package / "caller.py").write_text(CALLER)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def result_and_hits(value):
        (package / "callee.py").write_text(CALLEE.format(value))
        program = "from toy.caller import outer; print(outer(), len(outer.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", program]
        return tuple(map(int, subprocess.check_output(command, cwd=tmp_path).split()))

    return result_and_hits


def test_a_changed_callee_or_a_damaged_entry_is_compiled_again(run, tmp_path):
    assert [run(1), run(1), run(2)] == [(1, 0), (1, 1), (2, 0)]
    for entry in tmp_path.rglob("*.nbc"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(2) == (2, 0)


def test_kernels_run_with_nowhere_to_write(run, tmp_path, monkeypatch):
    # A file where each folder should be stops even a user whom permissions do not.
    (blocked := tmp_path / "toy" / "__pycache__").touch()
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(variable, str(blocked))
    assert run(3) == (3, 0)


def test_a_containers_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(joblib.externals.loky.backend.context, "_cpu_count_cgroup", lambda _: 1)
    assert cores() == 1
