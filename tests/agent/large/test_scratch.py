"""The keys of a site's machine, and the files that hold its rows."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from twin_sites import SMALL, Site, files_mapped_from, trial

from processes import wait_until
from starfed import InputError
from starfed_agent.data import room
from starfed_agent.large import paging
from starfed_agent.large.allocator import blocks
from starfed_agent.large.capacity import bytes_in
from starfed_agent.offline.local_job import LocalJob
from support import cli, toml_text

JOB = {"data": {"formula": "y ~ dose"}}


def check(folder, **keys):
    trial(60).to_csv(folder / "a.csv", index=False)
    top = {"name": "a", "server": "127.0.0.1:1", "data": "a.csv"} | keys
    (folder / "a.toml").write_text(toml_text({"top": top}).removeprefix("[top]\n"))
    return cli("check", folder / "a.toml")


def test_sizes_have_decimal_or_binary_units():
    assert list(map(bytes_in, ["1GB", "1.5 gb", "750MB", "2GiB"])) == [10**9, 15 * 10**8, 75 * 10**7, 2**31]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        *(
            ({"memory": each}, "memory: write a size with its unit")
            for each in (1, "1", "", "0GB", "-1GB", "1,5GB", True)
        ),
        ({"scratch": "rows"}, "scratch goes with memory"),
        ({"memory": "1GB", "scratch": "a.csv"}, "cannot make the folder"),
        *(({"dask": each}, "a scheduler's address") for each in ("", "dask:8786", "http://a:1", "tls://a:99999")),
        ({"dask": "tcp://dask.example.org:8786"}, "in plain text"),
    ],
)
def test_a_bad_value_is_named(tmp_path, keys, cause):
    ended = check(tmp_path, **keys)
    assert ended.code == 2 and cause in ended.err


def test_check_keeps_to_the_limit_and_says_when_that_is_too_small(tmp_path):
    ended = check(tmp_path, scratch="rows", **SMALL)
    assert ended.code == 0 and "60 rows" in ended.out and "up to 400 MB" in ended.err
    assert (tmp_path / "rows").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("tables", [{"dask": "tcp://127.0.0.1:1"}, {"method": {"dask": "tcp://127.0.0.1:1"}}])
def test_a_job_cannot_name_a_scheduler(tables):
    with pytest.raises(InputError, match="dask"):
        LocalJob.load(JOB | tables)


def test_an_array_is_in_a_file_with_no_name_for_as_long_as_it_lives(tmp_path):
    with Site(tmp_path, "a.csv", scratch="rows", **SMALL).running():
        zeros, counted = np.zeros(10_001), np.fromiter(iter(range(30_000)), float)  # which grows as it goes
        with pytest.raises(ValueError, match="broadcast"):  # it frees both while the exception is under way
            np.ones(5000) + np.ones(6000)
    plain = np.ones(10_000)
    blocks.drop_pages()
    assert len(set(files_mapped_from(tmp_path))) == 2 and not list((tmp_path / "rows").iterdir())
    counted.resize(40_000, refcheck=False)
    assert not zeros.any() and counted[:30_000].tolist() == list(range(30_000)) and plain.all()
    del zeros, counted
    blocks.forget_freed()
    assert not files_mapped_from(tmp_path)


def test_the_work_itself_drops_pages_while_the_watcher_is_kept_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr(paging._Pager, "_watch", lambda self: None)
    monkeypatch.setattr(paging, "_BUSY_SECONDS", 0)
    monkeypatch.setattr(paging, "_IDLE", 4 * 10**6)
    monkeypatch.setattr(room, "LEAST_KEPT", 1)
    with Site(tmp_path, "a.csv", scratch="rows", **SMALL).running():
        columns = [np.ones(2**17) for _ in range(20)]
        assert sum(each[::512].cumsum()[-1] for each in columns) == 20 * 256  # which makes no large array
        held = [each.rss for each in psutil.Process().memory_maps() if str(tmp_path) in each.path]
    assert len(held) == 20 and sum(held) < 4 * 2**20


@pytest.mark.slow
def test_another_allocator_is_refused_before_any_row_is_read(tmp_path):
    check(tmp_path, **SMALL)
    command = [sys.executable, "-m", "starfed", "check", tmp_path / "a.toml"]
    ended = subprocess.run(command, env=os.environ | {"PYTHONMALLOC": "debug"}, capture_output=True, text=True)
    assert ended.returncode == 2 and "glibc's own allocator" in ended.stderr


def test_a_job_waits_while_the_disk_is_full(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    trial().to_csv(tmp_path / "a.csv", index=False)
    with Site(tmp_path, "a.csv", **SMALL).running() as site:
        with monkeypatch.context() as patched:
            patched.setattr(os, "posix_fallocate", full)
            delay = site.consider(JOB)
        assert "its disk cannot take the rows" in delay.told and "No space" in delay.cause.private
        site.caseload.consider(site.offer)
        assert site.caseload.is_accepted(site.offer)


@pytest.mark.slow
def test_a_site_that_is_killed_leaves_no_rows(tmp_path, processes):
    trial().to_csv(tmp_path / "a.csv", index=False)
    script = (
        f"import sys, time, pathlib; sys.path[:0] = {[str(each) for each in Path(__file__).parents[:3:2]]}\n"
        "from twin_sites import *\n"
        f"with Site(pathlib.Path({str(tmp_path)!r}), 'a.csv', scratch='rows', **SMALL).running() as site:\n"
        f"    site.consider({JOB}); time.sleep(200)"
    )
    site = processes.start(sys.executable, "-c", script)
    assert all(
        each.endswith("(deleted)") for each in wait_until(lambda: files_mapped_from(tmp_path / "rows", site.pid))
    )
    site.kill()
    site.wait()
    assert not list((tmp_path / "rows").iterdir())
