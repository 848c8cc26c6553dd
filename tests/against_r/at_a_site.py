"""How many of the written models a site with the default rules holds for review or refuses.
Each model is the first job at each of its three sites. It needs no R."""

import logging
import tempfile
from collections import Counter
from pathlib import Path

from against_r.written_models import WrittenModel, every_model, patients
from starfed_agent.consent.decider import ConsentDecider
from starfed_agent.consent.records import Case, JobRecords
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.site_file import SiteFile, SiteSettings
from starfed_proto.study import Proposal


def case_at(name: str, model: WrittenModel, folder: Path) -> Case:
    rows, job = patients(model.seed), model.job("")
    rows[rows.site == name].drop(columns="site").to_csv(folder / "rows.csv", index=False)
    keys = {"name": name, "server": "127.0.0.1:1", "data": "rows.csv", "approve": "rules"}
    site = SiteFile(SiteSettings.check(keys, name), folder)
    job["data"] = {key: value for key, value in job["data"].items() if key not in ("file", "split_by")}
    offer = Proposal.of("fit", "ana", sorted(set(rows.site)), LocalJob.load(job).job).offered_as(1)
    return ConsentDecider(site, JobRecords(site.state), Safeguards()).consider(offer)[0]


def main() -> None:
    logging.disable(logging.CRITICAL)
    outcomes = Counter[str]()
    for model in every_model(0):
        states = set()
        for name, rows in patients(model.seed).site.value_counts().sort_index().items():
            with tempfile.TemporaryDirectory() as folder:
                states.add((case := case_at(name, model, Path(folder))).state)
            if case.state != "accepted":
                print(
                    model.seed, model.family, model.form, name, rows, case.state, case.reason or case.warnings, sep="|"
                )
        outcomes["refused" if "refused" in states else "held" if "waiting" in states else "run"] += 1
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))


if __name__ == "__main__":
    main()
