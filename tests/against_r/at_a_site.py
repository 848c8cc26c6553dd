"""How many of the written models a site with the default rules holds for review or refuses. It needs no R."""

import argparse
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from against_r.written_models import FAMILIES, FORMS, WrittenModel, every_model, patients
from starfed_agent.consent.decider import ConsentDecider
from starfed_agent.consent.records import Case, JobRecords
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.site_file import SiteFile, SiteSettings
from starfed_proto.study import Proposal

_SITES = ["east", "north", "west"]


def cases_at(name: str, seed: int, models: list[WrittenModel | None]) -> Iterator[Case]:
    """None is a description. A job that waits is approved."""
    with tempfile.TemporaryDirectory() as folder:
        patients(seed).query("site == @name").drop(columns="site").to_csv(Path(folder) / "rows.csv", index=False)
        keys = {"name": name, "server": "127.0.0.1:1", "data": "rows.csv", "approve": "rules"}
        site = SiteFile(SiteSettings.check(keys, name), Path(folder))
        decider = ConsentDecider(site, records := JobRecords(site.state), Safeguards())
        for number, model in enumerate(models, 1):
            job = model.job("") if model else {"data": {}}
            job["data"] = {key: value for key, value in job["data"].items() if key not in ("file", "split_by")}
            offer = Proposal.of("fit" if model else "describe", "ana", _SITES, LocalJob.load(job).job).offered_as(
                number
            )
            yield (case := decider.consider(offer)[0])
            if case.state == "waiting":
                records.decide(offer.id, is_approved=True)
            if (taken := decider.consider(offer))[0].state == "accepted":
                decider.begin(taken[1])


def as_first_jobs() -> Iterator[str]:
    for model in every_model(0):
        cases = [case for name in _SITES for case in cases_at(name, model.seed, [model])]
        for case in (each for each in cases if each.state != "accepted"):
            print(model, case.reason or case.warnings)
        yield next(state for state in ("refused", "waiting", "accepted") if state in {each.state for each in cases})


def in_turn() -> Iterator[str]:
    for seed, family in enumerate(list(FAMILIES)[::2]):
        models = [model for form in FORMS if (model := WrittenModel(family, form, seed)).makes_sense]
        yield from (case.state for name in _SITES for case in cases_at(name, seed, [None, *models]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--in-turn", action="store_true", help="send each site a description and then many models")
    logging.disable(logging.CRITICAL)
    for state, count in Counter(in_turn() if parser.parse_args().in_turn else as_first_jobs()).most_common():
        print(f"{count:6,} {state}")


if __name__ == "__main__":
    main()
