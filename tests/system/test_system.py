"""What the package asks of the operating system."""

import fcntl
import sys
from unittest import mock

import pytest

from gmala_jax._results.atomic import replacing
from gmala_jax._system import hardware


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/docker/0a1b", "memory/memory.limit_in_bytes"),
        ("4:cpu,memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_container_or_a_job_is_seen(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(hardware, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(hardware, "_CGROUP_ROOT", tmp_path)
    hardware.require_memory(2e8, "This", "")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("100000000\n")
    with pytest.raises(ValueError, match=r"has 0\.1 GB"):
        hardware.require_memory(2e8, "This", "")


def test_macos_is_asked_to_flush_the_drive_before_the_rename(tmp_path, monkeypatch):
    path, calls = tmp_path / "file", []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append((command, path.exists())))
    with mock.patch.object(sys, "platform", "darwin"), replacing(path) as file:
        file.write(b"new")
    assert calls == [(51, False), (51, True)]
