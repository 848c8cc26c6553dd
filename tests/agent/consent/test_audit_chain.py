"""The audit log's chain shows any line that was changed, added or removed."""

import hashlib
import json

import pytest

from starfed_agent.consent.audit_report import AuditReport
from starfed_agent.privacy.audit import AuditLog
from support import cli

OLD = b'{"time": "2025-01-01", "event": "waiting", "job": "1-a"}\n'


@pytest.fixture
def log(tmp_path):
    (state := tmp_path / "a-state").mkdir()
    (tmp_path / "a.toml").write_text('name = "a"\nserver = "127.0.0.1:1"\ndata = "a.csv"\n')
    (own := AuditLog(state)).path.write_bytes(OLD * 2)
    for at in range(4):
        own.add("release", "1-a", sent=[f"kind {at}"], text='x", "hash": "' + "0" * 64 + '"}\n')
    return own


def test_the_chain_is_as_the_manual_gives_it_and_covers_an_earlier_versions_lines(log):
    previous = b""
    for at, line in enumerate(log.path.read_bytes().splitlines()[2:]):
        entry = json.loads(line)
        own = entry.pop("hash")
        assert own == hashlib.sha256(previous + OLD * 2 * (not at) + json.dumps(entry).encode()).hexdigest()
        previous = own.encode()
    chain = AuditReport.of(log).chain
    assert (chain.lines, chain.unchained, chain.last_hash, chain.faults) == (6, 2, own, [])


@pytest.mark.parametrize(
    ("change", "place"),
    [
        (lambda lines: [lines[0].replace(b"waiting", b"refused"), *lines[1:]], "lines 1 to 3"),
        (lambda lines: [*lines[:3], lines[3].replace(b"kind 1", b"kind 9"), *lines[4:]], "line 4"),
        (lambda lines: [*lines[:5], lines[5].replace(b"kind 3", b"kind 9")], "line 6"),
        (lambda lines: lines[:3] + lines[4:], "line 4"),
        (lambda lines: [*lines[:3], lines[4], lines[3], lines[5]], "line 4"),
        (lambda lines: [*lines[:4], OLD, *lines[4:]], "lines 5 to 6"),
        (lambda lines: [*lines[:4], b"\xff\x00\n", *lines[5:]], "lines 5 to 6"),
        (lambda lines: lines[:-1], "line 6"),
        (lambda lines: [], "line 1"),
    ],
)
def test_any_change_is_found_also_after_the_site_has_gone_on(log, tmp_path, change, place):
    log.path.write_bytes(b"".join(change(log.path.read_bytes().splitlines(keepends=True))))
    for _ in range(2):
        checked = cli("audit", tmp_path / "a.toml")
        assert checked.code == 2 and f"audit.log, {place}:" in checked.err and "intact" not in checked.out
        log.add("ended", "1-a", status="converged")


def test_a_line_without_a_hash_at_the_end_is_found(log):
    log.path.write_bytes(log.path.read_bytes() + OLD)
    assert "line 7" in AuditReport.of(log).chain.faults[0]


def test_a_line_that_a_crash_cut_short_is_no_break(log):
    log.path.write_bytes(log.path.read_bytes() + b'{"time": "20')
    assert not AuditReport.of(log).chain.faults
    log.add("ended", "1-a", status="converged")
    report = AuditReport.of(log)
    assert not report.chain.faults and report.chain.unchained == 3 and report.jobs[0].outcome == "converged"
