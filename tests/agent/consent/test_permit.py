"""A site answers the job that it agreed to, whatever a server then asks."""

import numpy as np
import pytest

from starfed_agent.consent.assessment import assess
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.service.job_at_site import JobAtSite
from starfed_agent.sources.file import FileSource
from starfed_core.analyses.registry import analysis_of
from starfed_core.base.errors import InputError
from starfed_core.design.private_plan import private_plan
from starfed_core.job.tables import Privacy
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.operations.derivatives import Batch, Gradient
from starfed_core.protocol.operations.describing import Describe
from starfed_core.protocol.operations.evaluating import Evaluate
from starfed_core.protocol.operations.noisy import NoisyGradient
from starfed_core.protocol.operations.reports import ScoreHeldOut
from starfed_core.study.planning import analyses_of
from study import patients

DATA = {"formula": "y ~ age", "bounds": {"age": [30, 85]}, "levels": {"y": [0, 1]}}
AGREED = {"data": DATA, "privacy": {"epsilon": 1.0, "secure_sums": True}}
SITES = ["east", "north", "south"]


def setup_of(tables, kind="fit", roster=SITES):
    return Setup.of(LocalJob.load(tables).job, kind).model_copy(update={"roster": roster})


@pytest.mark.parametrize(
    ("asked", "differs"),
    [
        (setup_of(AGREED).model_copy(update={"privacy": Privacy(secure_sums=True)}), "privacy"),
        (setup_of(AGREED | {"privacy": {"epsilon": 1.0}}), "privacy"),
        (setup_of(AGREED | {"privacy": AGREED["privacy"] | {"epsilon": 50.0}}), "privacy"),
        (setup_of(AGREED | {"privacy": AGREED["privacy"] | {"delta": 1e-3}}), "privacy"),
        (setup_of(AGREED | {"data": DATA | {"where": "age > 84"}}), "where"),
        (setup_of(AGREED | {"data": DATA | {"bounds": {"age": [84, 85]}}}), "bounds"),
        (setup_of(AGREED | {"model": {"l2": 1.0}}), "model"),
        (setup_of(AGREED | {"method": {"seed": 5}}), "seed"),
        (setup_of(AGREED, "describe"), "kind"),
        (setup_of(AGREED, roster=["east", "north", "west"]), "the list of sites"),
        (setup_of(AGREED, roster=[*SITES, "west"]), "the list of sites"),
    ],
)
def test_a_permit_holds_the_server_to_each_part_of_the_job(asked, differs):
    permit = Permit.of(analysis_of(LocalJob.load(AGREED).job), Policy.of_site(), False, SITES)
    permit.check_setup(setup_of(AGREED, roster=SITES[::-1]))
    with pytest.raises(InputError, match=f"another job.*{differs}.? differs"):
        permit.check_setup(asked)


def permit_for(tables, **rules):
    return Permit.of(analysis_of(LocalJob.load(tables).job), Policy.of_site(**rules), False)


@pytest.mark.parametrize("seed", [0, 9])
def test_neither_a_lower_nor_a_higher_value_passes_for_the_agreed_one(seed):
    agreed = {"data": {"formula": "y ~ age"}, "method": {"seed": 5}, "path": {"l2": [1.0, 2.0]}}
    permit_for(agreed).check_setup(setup_of(agreed | {"model": {"l2": 2.0}}))
    with pytest.raises(InputError, match="seed differs"):
        permit_for(agreed).check_setup(setup_of(agreed | {"method": {"seed": seed}}))


@pytest.mark.parametrize("roster", [["a", "north", "south"], ["north", "south", "west"]])
def test_no_other_site_takes_the_place_of_an_agreed_one(roster):
    with pytest.raises(InputError, match="list of sites differs"):
        Permit.of(analysis_of(LocalJob.load(AGREED).job), Policy.of_site(), False, SITES).check_setup(
            setup_of(AGREED, roster=roster)
        )


def test_a_reply_must_be_of_the_jobs_operations_and_disclosures_and_within_the_sites_rules():
    plain, x = {"data": {"formula": "y ~ age"}}, np.zeros(2)
    permit, sampling = permit_for(plain), permit_for(plain | {"method": {"stochastic": True}})
    permit.check_reply(Evaluate(x, None), {Disclosure.GRADIENT, Disclosure.CURVATURE_MATRIX})
    sampling.check_reply(Gradient(x, None, Batch(20, 0)), {Disclosure.GRADIENT})
    for own, operation, kind, says in [
        (permit, Gradient(x, None, Batch(20, 0)), Disclosure.GRADIENT, "a batch of rows"),
        (permit, ScoreHeldOut(x), Disclosure.GRADIENT, "the operation 'report'"),
        (permit, Evaluate(x, None), Disclosure.ROW_VALUES, "every row"),
        (permit_for(plain, matrices=False), Evaluate(x, None), Disclosure.CURVATURE_MATRIX, "a curvature matrix"),
    ]:
        with pytest.raises(InputError, match=says):
            own.check_reply(operation, {kind})


@pytest.mark.parametrize("release", [False, True])
def test_coefficients_are_in_a_permit_only_if_the_site_releases_them(release):
    data = {"partition": "columns", "id": "id", "labels": "labels.csv", "label": "y"}
    assert (Disclosure.COEFFICIENTS in permit_for({"data": data}, release=release).disclosures) == release


@pytest.mark.parametrize("has_permit", [False, True])
def test_an_agent_lets_a_studys_analyses_spend_its_epsilon_only_once_between_them(tmp_path, has_permit):
    patients().to_csv(tmp_path / "a.csv", index=False)
    tables = {"data": DATA, "privacy": {"epsilon": 1.0}, "analyses": {"a": {}, "b": {"model": {"l2": 1.0}}}}
    analyses, source = analyses_of(LocalJob.load(tables).job), FileSource("a", tmp_path / "a.csv", Policy.of_site())
    permits = {name: Permit.of(each, source.policy, False) for name, each in analyses.items()} if has_permit else None
    site, refusals = JobAtSite("a", source, DisclosureLog(), Safeguards(), None, permits), []
    for name, each in analyses.items():
        request = NoisyGradient(np.zeros(2), 0.6, 1.0).request()
        request.setup = each.sums.setup.model_copy(update={"plan": private_plan(each.job.data, each.job.model)}).text()
        refusals.append(site.answer(Request(bundle={name: request}, underway=[name])).bundle[name].refusal)
    assert refusals == ["", "the server asks for more than the job's epsilon allows"]


def test_each_analysis_of_a_study_is_held_to_its_own_permit(tmp_path):
    patients().to_csv(tmp_path / "a.csv", index=False)
    source = FileSource("a", tmp_path / "a.csv", Policy.of_site(columns=["y", "arm", "age"]))
    crude, main, other = ({"data": {"formula": f"y ~ {terms}"}} for terms in ("arm", "arm + age", "smoker"))

    def site_for(tables):
        found = assess(source, LocalJob.load(tables).job, "fit", Safeguards())
        return JobAtSite(
            "a", source, DisclosureLog(), Safeguards(), None, {n: each.permit for n, each in found.items()}
        )

    def refusal(site, name, tables):
        (request := Describe().request()).setup = Setup.of(LocalJob.load(tables).job).text()
        reply = site.answer(Request(bundle={name: request}, underway=[name]) if name else request)
        return (reply.bundle[name] if name else reply).refusal

    test = {"kind": "compare", "of": ["crude", "main"]}
    site = site_for({"analyses": {"crude": crude, "main": main, "other": other, "test": test}})
    source.policy = Policy.of_site()  # what was shown as refused stays so, even if it would pass now
    assert not refusal(site, "main", main) and "formula differs" in refusal(site, "crude", main)
    assert "does not offer" in refusal(site, "other", other)
    for name, tables in (("stranger", crude), ("", crude), ("test", {})):
        assert "analyses differ" in refusal(site, name, tables)
    assert "analyses differ" in refusal(site_for(main), "main", main) and not refusal(site_for(main), "", main)
