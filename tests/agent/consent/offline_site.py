"""A standing site's consent without its network."""

import itertools

from starfed_agent.consent.decider import ConsentDecider
from starfed_agent.consent.records import JobRecords
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.budget import Account
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.site_file import SiteFile
from starfed_proto.study import Proposal
from study import patients
from support import toml_text

FRAME = patients(200).assign(row=range(200), days=lambda f: f.dose + f.index / 1000)
JOB = {"data": {"formula": "y ~ age"}}
PRIVATE = {"data": JOB["data"] | {"bounds": {"age": [30, 85]}, "levels": {"y": [0, 1]}}, "privacy": {"epsilon": 1.0}}
SECURE = JOB | {"privacy": {"secure_sums": True}}


def where(condition, formula="y ~ age"):
    return {"data": {"formula": formula, "where": condition}}


class Site:
    def __init__(self, folder, approve="rules", frame=FRAME, test_frame=None, **rules):
        self.folder, self._numbers = folder, itertools.count(1)
        top = {"name": "east", "server": "127.0.0.1:1", "data": "east.csv", "approve": approve}
        self.hold(frame)
        if test_frame is not None:
            test_frame.to_csv(folder / top.setdefault("test_data", "test.csv"), index=False)
        (folder / "east.toml").write_text(toml_text({"top": top, "rules": rules}).removeprefix("[top]\n"))
        self.restart()

    def hold(self, frame):
        frame.to_csv(self.folder / "east.csv", index=False)

    def restart(self):
        file = SiteFile.load(self.folder / "east.toml")
        file.state.mkdir(exist_ok=True)
        self.records = JobRecords(file.state)
        self.decider = ConsentDecider(
            file, self.records, Safeguards(account=Account(file.state, file.settings.rules.budget))
        )

    def offer(self, tables, analyst="ana", sites=("east", "north", "south"), kind="fit"):
        return Proposal.of(kind, analyst, list(sites), LocalJob.load(tables).job).offered_as(next(self._numbers))

    def state(self, offer):
        return self.decider.consider(offer)[0].state

    def case(self, tables, **more):
        return self.decider.consider(self.offer(tables, **more))[0]

    def run(self, tables, **more):
        """How the job stands. If it is accepted, it begins."""
        case, prepared = self.decider.consider(self.offer(tables, **more))
        if case.state == "accepted":
            self.decider.begin(prepared)
        return case.state

    def decide(self, offer, is_approved=True):
        assert self.state(offer) != "refused"
        self.records.decide(offer.id, is_approved)
        return self.state(offer)
