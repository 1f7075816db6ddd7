import pytest

from napari_slmm.core import memory


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_the_processes_own_cgroup_counts(tmp_path, monkeypatch, line, limit):
    (tmp_path / "own").write_text(f"{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_bytes() > 2**20
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text(f"{2**20}\n")
    assert memory.available_bytes() == 0


def test_the_whole_groups_use_counts_but_not_its_cached_files(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    (tmp_path / "memory.max").write_text(f"{100 * memory.GIB}\n")
    (tmp_path / "memory.current").write_text(f"{100 * memory.GIB - 1000}\n")
    (tmp_path / "memory.stat").write_text("anon 5\ninactive_file 200\nactive_file 30\n")
    assert memory.available_bytes() == 1230
