"""What `starfed audit` shows: whether the log is as it was written, and what each study and analyst has had."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from starfed_agent.privacy.audit import HASH_AT_END, AuditLog, chained
from starfed_core.base.errors import InputError

Entry = dict[str, Any]


@dataclass
class Chain:
    lines: int = 0
    last_hash: str = ""
    unchained: int = 0
    """Lines with no hash of their own: an earlier version's, or those that a crash cut short."""
    faults: list[str] = field(default_factory=list)


@dataclass
class JobSummary:
    id: str
    analyst: str = ""
    study: str = ""
    purpose: str = ""
    reference: str = ""
    offered: str = ""
    outcome: str = "open"
    decisions: list[Entry] = field(default_factory=list)
    releases: int = 0
    sent: list[str] = field(default_factory=list)

    def take(self, entry: Entry) -> None:
        if (event := entry["event"]) == "offered":
            study = json.loads(entry["tables"]).get("study", {})
            self.analyst, self.offered = str(entry["analyst"]), str(entry["time"])
            self.study, self.purpose, self.reference = (
                str(study.get(key, "")) for key in ("title", "purpose", "reference")
            )
        elif event in ("approved", "rejected"):
            self.decisions.append({key: entry.get(key, []) for key in ("time", "event", "by", "warnings")})
        elif event == "release":
            self.releases, self.sent = self.releases + 1, sorted({*self.sent, *entry["sent"]})
        elif event == "ended":
            self.outcome = str(entry["status"])
        elif event in ("waiting", "accepted", "refused"):
            self.outcome = event


@dataclass
class AuditReport:
    chain: Chain
    jobs: list[JobSummary]
    rule_changes: list[Entry]

    @classmethod
    def of(cls, log: AuditLog) -> AuditReport:
        report, by_id = cls(Chain(), [], []), dict[str, JobSummary]()
        for line in _checked_lines(log, report.chain):
            with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError):  # the chain tells of such a line
                if (entry := json.loads(line))["event"] == "rules":
                    report.rule_changes.append({key: entry[key] for key in ("time", "by", "changes")})
                    continue
                if entry["event"] == "file":  # its answers have lines of their own
                    continue
                if entry["event"] == "offered" or entry["job"] not in by_id:
                    report.jobs.append(JobSummary(str(entry["job"])))
                    by_id[entry["job"]] = report.jobs[-1]
                by_id[entry["job"]].take(entry)
        return report

    def by_study(self) -> list[Entry]:
        """For each analyst and each title."""
        groups: dict[tuple[str, str], list[JobSummary]] = {}
        for job in self.jobs:
            groups.setdefault((job.analyst, job.study), []).append(job)
        return [_summed(analyst, study, jobs) for (analyst, study), jobs in groups.items()]

    def document(self) -> Entry:
        return {"is_intact": not self.chain.faults, "studies": self.by_study()} | asdict(self)

    def lines(self) -> Iterator[str]:
        for each in self.by_study():
            study = f"the study {each['study']!r}" if each["study"] else "jobs without a title"
            yield f"Analyst {each['analyst']!r}, {study}: " + ", ".join(
                f"{n} {how}" for how, n in each["outcomes"].items()
            )
            yield from (f"  {key}: {text}" for key in ("purpose", "reference") for text in each[key])
            for decision in each["decisions"]:
                yield f"  {decision['time']} job {decision['job']} was {decision['event']} by {decision['by']}"
                yield from (f"    in spite of: {warning}" for warning in decision["warnings"])
            yield f"  {each['releases']:,} replies left" + f", holding: {', '.join(each['sent'])}" * bool(each["sent"])
        for change in self.rule_changes:
            for key, (old, new) in change["changes"].items():
                yield f"{change['time']} {key} went from {json.dumps(old)} to {json.dumps(new)} under {change['by']}"
        if self.chain.unchained:
            yield f"{self.chain.unchained:,} lines have no hash of their own: an earlier version's, or cut by a crash."
        if not self.chain.faults:
            yield f"The chain of {self.chain.lines:,} lines is intact. Last hash: {self.chain.last_hash or 'none'}."


def _summed(analyst: str, study: str, jobs: list[JobSummary]) -> Entry:
    return {
        "analyst": analyst,
        "study": study,
        **{
            key: list(dict.fromkeys(filter(None, (getattr(job, key) for job in jobs))))
            for key in ("purpose", "reference")
        },
        "jobs": [job.id for job in jobs],
        "outcomes": dict(Counter(job.outcome for job in jobs)),
        "decisions": [each | {"job": job.id} for job in jobs for each in job.decisions],
        "releases": sum(job.releases for job in jobs),
        "sent": sorted({kind for job in jobs for kind in job.sent}),
    }


def _checked_lines(log: AuditLog, chain: Chain) -> Iterator[bytes]:
    between, noted = list[bytes](), log.head()[1]
    is_noted_seen = not noted
    try:
        with log.path.open("rb") as file:
            for chain.lines, line in enumerate(file, 1):
                if (found := HASH_AT_END.search(line)) is None:
                    between.append(line)
                    chain.unchained += 1
                else:
                    if chained(chain.last_hash, b"".join(between), line[: found.start()] + b"}") != found[1].decode():
                        place = f"lines {chain.lines - len(between)} to" if between else "line"
                        chain.faults.append(f"{place} {chain.lines}: something was changed, added or removed here")
                    chain.last_hash, between = found[1].decode(), []
                    is_noted_seen |= chain.last_hash == noted
                yield line
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"cannot read {log.path}: {error.strerror}") from None
    if chain.last_hash and any(line.endswith(b"\n") for line in between):
        chain.faults.append(f"line {chain.lines - len(between) + 1}: it has no hash, so this version did not write it")
    if not is_noted_seen:
        chain.faults.append(f"line {chain.lines + 1}: lines that were written are missing from the end")
