"""Under secure sums the server learns sums over all sites, and the answer is the plain one."""

import itertools
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import starfed
from starfed import InputError
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.credentials import Credentials
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.masks import Masks
from starfed_agent.privacy.safeguards import Safeguards
from starfed_core.answering.responder import Responder
from starfed_core.protocol.documents import Design, Factor, Plan, Setup
from starfed_core.protocol.envelope import Request
from starfed_core.protocol.fixed_point import NARROW, WIDE
from starfed_core.protocol.operations.keys import Introduction, Peers
from starfed_core.solvers.registry import METHODS
from starfed_proto import codec
from starfed_proto.endpoint import Bundle
from starfed_proto.identity import fingerprint_of, own_certificate
from study import patients, three_sites
from support import cli, converged, fit, leaves, make_data, needs_data, public_case, sources, write_sites

SECURE = {"privacy": {"secure_sums": True}}
NEWTON = {"method": {"name": "newton"}}
FRAME = patients()


def plain_newton(job):
    """From the start that secure sums have, whose first reply carries no sums."""
    with mock.patch.object(METHODS["newton"], "takes_first_guess", False, create=True):
        return converged(job | NEWTON)


def assert_same_fit(secure, plain, tolerance=1e-9):
    numbers = {key: plain.model[key] for key in ("intercept", "coefficients", "standard_errors", "inference")}
    for (place, found), (_, expected) in zip(leaves(secure.model, numbers), leaves(numbers), strict=True):
        # A tail magnifies any difference, and a standing site keys its rows by a secret of its own.
        is_compared = not isinstance(expected, str) and not {"p_values", "p_value", "rows_key"} & set(place)
        assert not is_compared or found == pytest.approx(expected, rel=tolerance, abs=1e-300), place


@given(st.lists(st.lists(st.floats(-1e13, 1e13), min_size=4, max_size=4), min_size=1, max_size=9))
def test_fixed_point_sums_are_the_exact_sums_rounded_once(parts):
    exact = [sum(map(Fraction, column)) for column in zip(*parts, strict=True)]
    summed = sum(NARROW.from_bytes(NARROW.to_bytes(NARROW.encode(np.array(part)))) for part in parts)
    assert NARROW.decode(summed) == pytest.approx(list(map(float, exact)), rel=3e-16, abs=2.0**-92)


@needs_data
@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("ucla", {}),
        ("cnsim", {}),
        ("cnsim", {"data": {"formula": "LAB_TSC ~ LAB_TRIG"}, "model": {"loss": "squared"}}),
    ],
)
def test_published_fits_equal_plain_newtons_in_two_more_passes_and_few_more_bytes(monkeypatch, case, changes):
    plain, keys = plain_newton(public_case(case, **changes)), []
    for name in ("encode_reply", "encode_request"):
        monkeypatch.setattr(codec, name, counting_keys(getattr(codec, name), keys))
    secure = converged(public_case(case, **changes) | SECURE)
    assert_same_fit(secure, plain)
    ours, theirs = (each.details["bytes_up"] + each.details["bytes_down"] for each in (secure, plain))
    print(secure.details["rounds"], plain.details["rounds"], (ours - sum(keys)) / theirs)
    assert secure.details["rounds"] <= plain.details["rounds"] + 2 * 3 and ours - sum(keys) <= 2.5 * theirs


def counting_keys(encode, sizes):
    """Only the keys themselves are set aside, not the names that travel with them."""

    def counted(message):
        document = getattr(message, "document", "")
        sizes.append(
            len(getattr(message, "peers", "")) + (len(Introduction.parse(document).key.text()) if document else 0)
        )
        return encode(message)

    return counted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "loss", "more"),
    [
        ("y ~ tiny + arm * stamp", "logistic", {}),
        ("huge ~ year + I(year^2) + I(year^3) + tiny", "squared", {"weights": "w"}),
        ("tiny ~ 0 + huge + age", "squared", {}),
        ("visits ~ dose + twice + constant + offset(log(age))", "poisson", {"holdout": 0.2}),
        ("arm ~ age + sex", "multinomial", {"levels": {"arm": ["placebo", "low", "high", "unused"]}}),
        ("score ~ dose * sex", "huber", {}),
    ],
)
def test_raw_scales_aliases_and_every_likelihood_give_the_plain_answer(tmp_path, formula, loss, more):
    frame = FRAME.assign(tiny=FRAME.score * 1e-14, stamp=1.7e9 + 1e4 * FRAME.dose, huge=1e17 * FRAME.dose)
    frame = frame.assign(year=1950 + FRAME.age, w=1e9 * FRAME.age, twice=2 * FRAME.dose, constant=0.1)
    job = {"data": {"files": write_sites(tmp_path, frame, 4), "formula": formula} | more, "model": {"loss": loss}}
    secure, plain = converged(job | SECURE), converged(job | NEWTON)
    assert_same_fit(secure, plain, 1e-6)
    assert secure.model["aliased"] == plain.model["aliased"] and secure.details["rows"] == plain.details["rows"]
    if "holdout" in more:
        assert secure.details["evaluation"] == {
            "overall": pytest.approx(plain.details["evaluation"]["overall"]),
            "sites": {},
        }


@pytest.mark.parametrize(
    ("model", "method", "ran"),
    [
        ({"l1": 0.02}, {}, "newton"),
        ({"l1": 0.02}, {"curvature": "none"}, "gem"),
        ({}, {"curvature": "none"}, "lbfgs"),
        ({"loss": "hinge", "l2": 0.1}, {}, "newton"),
        ({"constraint": "ball", "radius": 0.3, "standardize": False}, {"name": "pdg"}, "pdg"),
        ({"l2": 0.1, "intercept": False}, {"steps": "paper"}, "gem"),
    ],
)
def test_a_method_that_needs_only_sums_is_picked(model, method, ran):
    X, y = make_data()
    X = sparse.csr_array(X) if "l1" in model else X
    secure, plain = fit(X, y, model, method, **SECURE).result, fit(X, y, model).result
    assert (secure.status, secure.method) == ("converged", ran) and secure.objective == pytest.approx(
        plain.objective, rel=1e-5
    )


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"method": {"name": "rgem"}}, "needs single sites' replies"),
        ({"method": {"name": "newton", "incremental": True}}, "single sites' replies"),
        ({"model": {"objective": "worst_site"}}, "cannot fit the worst-site objective"),
        ({"sites": 2}, "at least 3 sites"),
    ],
)
def test_what_secure_sums_cannot_do_is_refused_with_the_reason(tables, says):
    with pytest.raises(InputError, match=says):
        fit(*make_data(), **tables, **SECURE)


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_values_beyond_the_ring_are_an_error_and_never_clipped(scale):
    X, y = make_data()
    with pytest.raises(InputError, match="do not fit the range of a secure sum"):
        fit(X * scale, y, **SECURE)


def test_a_site_compares_itself_with_the_pooled_figures(tmp_path):
    frame = FRAME.assign(age=np.where(FRAME.index < 100, FRAME.age * 365, FRAME.age))
    files = [frame[:100], frame[100:300], frame[300:]]
    for name, part in zip("abc", files, strict=True):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    job = {"data": {"files": [str(tmp_path / f"{name}.csv") for name in "abc"], "formula": "y ~ age + dose"}}
    (note,) = converged(job | SECURE).details["notes"]
    assert note.startswith("warning: column 'age' is on another scale")


def test_all_that_the_server_receives_under_faults_is_uniform_and_no_mask_covers_two_values(monkeypatch, tmp_path):
    received, covered, encode, cover = [], [], codec.encode_reply, Masks.cover
    monkeypatch.setattr(codec, "encode_reply", lambda reply: (received.append(reply), encode(reply))[1])

    def noting(self, counter, request, parts):
        masked = cover(self, counter, request, parts)
        covered.extend((self._name, part.ring, part.limbs, masked[name]) for name, part in parts.items())
        return masked

    monkeypatch.setattr(Masks, "cover", noting)
    job = {"data": {"files": write_sites(tmp_path, FRAME), "formula": "y ~ age * arm + dose", "holdout": 0.2}}
    faults = {"lost_reply_probability": 0.2, "late_reply_probability": 0.1, "repeated_reply_probability": 0.1}
    secure = converged(job | SECURE | {"faults": faults | {"crash_probability": 0.08, "outage_probability": 0.05}})
    clear = [Introduction.parse(reply.document) for reply in received if reply.document]
    assert len(clear) > 6 and any(reply.needs_keys for reply in received)
    assert not any(reply.numbers or reply.vectors or reply.vector is not None or reply.overflow for reply in received)
    assert {
        value for each in clear for _, value in leaves(each.description.model_dump()) if not isinstance(value, str)
    } <= {0, 1, 3, None}
    # Whatever arrives more than once is the same bytes, and was masked once.
    arrived = [data for reply in received for data in reply.masked.values()]
    assert set(arrived) == {data for *_, data in covered} and len(arrived) > len(covered)
    masks = [bytes(row) for _, ring, limbs, data in covered for row in ring.carried(ring.from_bytes(data) - limbs)]
    assert len(set(masks)) == len(masks)
    for site in "abc":
        octets = np.frombuffer(b"".join(data for name, _, _, data in covered if name == site), np.uint8)
        assert stats.chisquare(np.bincount(octets, minlength=256)).pvalue > 1e-9
    monkeypatch.undo()
    assert_same_fit(secure, plain_newton(job))


class Rogue:
    """A server of the test's own, with three honest sites."""

    def __init__(self, folder, pinned=None):
        self.held = sources(*make_data())
        assert not cli("certs", folder, "--host", "h", *(f"--agent={name}" for name in [*self.held, "s003"])).code
        self.bundles = {name: Bundle.read(folder / name) for name in [*self.held, "s003"]}
        guards = {name: Safeguards(b"k", Credentials(self.bundles[name], pinned or {})) for name in self.held}
        self.sites = {name: Responder(name, own, Gate(own, safeguards=guards[name])) for name, own in self.held.items()}
        job = LocalJob.load({"data": {"label": "label"}} | SECURE).job
        self.setup = Setup.of(job).model_copy(update={"roster": list(self.held)})
        self.plan = Plan(design=Design(terms=[[Factor(column="1")]]), classes=["0", "1"])

    def introduce(self, **changes):
        asked = Request(operation="keys", setup=self.setup.model_copy(update=changes).text())
        replies = {name: site.answer(asked) for name, site in self.sites.items()}
        self.found = {name: Introduction.parse(reply.document) for name, reply in replies.items() if reply.document}
        self.keys = {name: each.key for name, each in self.found.items()}
        return replies

    def ask(self, name, x=0.0, counter=1, operation="value", **changes):
        setup, fingerprint = (
            self.setup.model_copy(update={"plan": self.plan} | changes),
            self.found[name].description.fingerprint,
        )
        asked = Request(
            np.array([x]), {}, {}, operation, 1, 0, setup.text(), fingerprint, counter, Peers(keys=self.keys).text()
        )
        return self.sites[name].answer(asked)

    def total(self, replies):
        return WIDE.decode(sum(WIDE.from_bytes(reply.masked["value"]) for reply in replies))[0]


def test_a_server_that_sends_different_points_or_sums_fewer_sites_gets_noise(tmp_path):
    server = Rogue(tmp_path)
    server.introduce()
    honest = [server.ask(name) for name in server.held]
    assert server.total(honest) == pytest.approx(240 * np.log(2))
    assert all(abs(server.total(some)) > 1e60 for some in [*itertools.combinations(honest, 2), honest[:1]])
    assert abs(server.total([server.ask(name, 1e-9 * (name == "s000"), 2) for name in server.held])) > 1e60
    assert abs(server.total([server.ask(name, 0.0, 3 + (name == "s000")) for name in server.held])) > 1e60


def test_a_server_that_replays_a_counter_or_asks_in_the_clear_is_refused(tmp_path):
    server = Rogue(tmp_path)
    server.introduce()
    first = server.ask("s000", counter=2)
    assert first.masked and server.ask("s000", counter=2).masked == first.masked
    assert all("earlier secure sum" in server.ask("s000", *again).refusal for again in ((1.0, 2), (0.0, 1)))
    assert "in the clear" in server.ask("s000", counter=0).refusal
    assert "no sum over sites" in server.ask("s000", counter=3, operation="describe").refusal
    server.introduce()
    assert server.ask("s000", counter=2).masked["value"] != first.masked["value"]


def test_a_server_that_changes_the_roster_or_invents_a_peer_is_refused(tmp_path):
    server = Rogue(tmp_path)
    assert "at least 3" in server.introduce(roster=["s000", "s001"])["s000"].refusal
    server.introduce()
    assert "changed the list" in server.ask("s000", roster=["s000", "s001", "s003"]).refusal
    honest = dict(server.keys)
    forged = Masks("s001", server.setup.roster, server.setup.text(), Credentials(server.bundles["s003"])).key
    for key, says in (
        (forged, "is for the name 's003'"),
        (honest["s000"], "not signed"),
        (forged.model_copy(update={"signature": ""}), "not signed"),
    ):
        server.keys = honest | {"s001": key}
        assert says in server.ask("s002").refusal
    server.keys = {name: honest[name] for name in ("s000", "s002")}
    assert "other sites" in server.ask("s002").refusal


def test_pinned_peers_hold_against_a_server_that_has_the_authority(tmp_path):
    real = Rogue(tmp_path)
    pinned = {name: fingerprint_of(own_certificate(real.bundles[name])) for name in real.held}
    server = Rogue(tmp_path, pinned)  # it issues the certificates again
    server.introduce()
    assert "not the one that this site has pinned" in server.ask("s000").refusal


@pytest.mark.slow
def test_at_a_hub_a_site_can_require_secure_sums_and_holds_to_its_roster(make_study):
    sites = three_sites(FRAME[:500]) | {"west": FRAME[500:]}
    sites = {name: frame.assign(hospital=name) for name, frame in sites.items()}
    study, job = make_study(sites, rules={"secure_sums": True}).start(), {"data": {"formula": "y ~ age + arm"}}
    with study.analyst() as hub:
        result, found = hub.run(job | SECURE), hub.describe(SECURE)
        files = {"data": job["data"] | {"files": [str(study.folder / f"{name}.csv") for name in sites]}}
        assert_same_fit(result, converged(files | NEWTON))
        assert "rows" not in result.details["agents"]["west"] and not found["sites"]
        assert found["columns"]["dose"] == {
            "pooled": pytest.approx(
                starfed.describe({"data": {"files": files["data"]["files"]}})["columns"]["dose"]["pooled"]
            ),
            "sites": {},
        }
        assert found["columns"]["arm"]["pooled"]["levels"] == FRAME.arm.value_counts().to_dict()
        for tables, says in (
            (job, "only jobs with privacy.secure_sums"),
            (job | SECURE | {"network": {"agents": list(sites)[:3]}}, "only with exactly"),
            ({"data": {"formula": "y ~ age + hospital"}} | SECURE, "singles out one site"),
        ):
            with pytest.raises(InputError, match=says):
                hub.run(tables)
    assert "column 'hospital' is constant here" in cli("review", study.site_file("west"), "--all").out


@pytest.mark.slow
def test_run_gives_the_simulators_answer(tmp_path):
    job = {"data": {"files": write_sites(tmp_path, FRAME), "formula": "y ~ age"}} | SECURE
    assert converged(job, runner=starfed.run).model == converged(job).model


def test_a_site_that_requires_secure_sums_refuses_its_own_intercept(make_study):
    study = make_study(three_sites(FRAME), rules={"secure_sums": True}).start()
    with pytest.raises(starfed.InputError, match=r"site\(\)"):
        study.analyst().run({"data": {"formula": "y ~ age + site()"}} | SECURE)
    assert study.analyst().run({"data": {"formula": "Surv(dose, y) ~ poly(age, 2)"}} | SECURE).converged
