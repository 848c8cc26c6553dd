"""The one gate at a site. A job passes `admit` before any work, and every reply passes `release` before it is sent."""

import hmac
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from starfed_agent.guards.exposure import Exposure
from starfed_agent.guards.small_groups import SmallGroup
from starfed_agent.privacy.counting.knots import KnotsTaken, histograms_for_knots
from starfed_agent.privacy.counting.tabulating import tabulate
from starfed_agent.privacy.disclosure import DisclosureLog
from starfed_agent.privacy.job_rules import check_header, check_plan, check_privacy, check_request, singles_out
from starfed_agent.privacy.own_estimates import guarded_estimate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.pooling import PooledCounts, pools, without_rare_names
from starfed_agent.privacy.refusals import as_told
from starfed_agent.privacy.row_rules import RowRules, risks
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.privacy.suppression import guarded_description, guarded_first_reply, guarded_moments, guarded_profile
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.base.version import VERSION
from starfed_core.job.data_table import Reading, Selection
from starfed_core.protocol.data_versions import covers, version_under
from starfed_core.protocol.disclosure import MATRICES, PER_ROW, Disclosure
from starfed_core.protocol.documents import Description, Setup
from starfed_core.protocol.envelope import Reply, Request, digest_of
from starfed_core.protocol.histograms import Histogram
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.operations.counting import AddCounts
from starfed_core.protocol.operations.describing import Describe, SiteDescription
from starfed_core.protocol.operations.first_reply import FirstReply
from starfed_core.protocol.operations.folds import PointScores
from starfed_core.protocol.operations.keys import CountLimits, ExchangeKeys, Introduced, SignedKey
from starfed_core.protocol.operations.many_points import PointSums
from starfed_core.protocol.operations.noisy import IntegerSums, Noisy, NoisyRelease
from starfed_core.protocol.operations.own_estimate import OwnEstimate
from starfed_core.protocol.operations.profile_sums import SumProfile
from starfed_core.protocol.operations.profiling import ProfileColumns, SiteProfile
from starfed_core.protocol.operations.quantiles import CountUpTo
from starfed_core.protocol.operations.reports import HeldOutSums
from starfed_core.protocol.operations.tabulating import SumTabulation, Tabulate
from starfed_core.protocol.summable import Scaling
from starfed_core.protocol.tabulation import Tabulation

if TYPE_CHECKING:
    from starfed_agent.privacy.masks import Masks

_INTRODUCING, _PROFILING = (ExchangeKeys, AddCounts), (ProfileColumns, SumProfile)
_TABULATING = (Tabulate, SumTabulation)


class Guarded(Protocol):
    secret: bytes

    @property
    def name(self) -> str: ...

    @property
    def policy(self) -> Policy: ...

    def reading(self, setup: Setup) -> Reading:
        """How the job asks this site to read its file."""

    def exposure(self, setup: Setup) -> Exposure | None:
        """None where the site holds no rows."""

    def data_version(self, setup: Setup) -> str: ...


class Gate:
    def __init__(
        self,
        source: Guarded,
        log: DisclosureLog | None = None,
        permit: Permit | None = None,
        safeguards: Safeguards | None = None,
    ) -> None:
        self._source, self._policy, self._log, self._permit = source, source.policy, log, permit
        self._safeguards = safeguards or Safeguards()
        source.secret = self._safeguards.secret
        self._masks: Masks | None = None
        self._selection: Selection | None = None
        self._total: PooledCounts | None = None
        self._knots = KnotsTaken(self._policy.min_cell)
        self._tabulated: tuple[object, Tabulation] | None = None
        self._predictors: dict[str, str] = {}
        self.row_rules = RowRules(
            self._policy, bool(MATRICES.intersection(permit.disclosures)) if permit else self._policy.matrices
        )
        self.exposure: Exposure | None = None
        self.warnings: list[str] = []

    def admit(self, setup: Setup) -> None:
        self.admit_job(setup)
        if (predictors := setup.selection.predictors_sent) != self._predictors:
            if predictors:
                self._safeguards.admit_predictors(self._safeguards.analysis, setup.selection)
            self._predictors = predictors
        if self._policy.allows_everything:
            return
        if setup.selection.partition != "blocks" and (exposure := self._source.exposure(setup)):
            self._admit_rows(exposure, setup)
        self.warnings = list(risks(self._policy, self.exposure, setup))
        if self.exposure and (shown := self.row_rules.shown_in_folds(self.exposure)):
            self.warnings.append(f"its sums over one fold show {shown}, which may give away those persons' values")
        for warning in self.warnings:
            self.warn(warning)

    def admit_job(self, setup: Setup) -> None:
        """All that can be decided before the file is opened."""
        policy, account = self._policy, self._safeguards.account
        if self._log:
            self._log.asked(setup)
        if self._permit:
            self._permit.check_setup(setup)
        self._setup, self._selection, self.exposure, self.warnings = setup, None, None, []
        check_privacy(policy, setup, account.budget is not None)
        if setup.privacy.epsilon:
            account.check_affordable(self._charged_job, setup.privacy)
        if not policy.allows_everything:
            check_request(policy, setup, self._source.reading(setup))
        self._selection = setup.selection

    def _admit_rows(self, exposure: Exposure, setup: Setup) -> None:
        for table in exposure.tables:
            check_header(self._policy, table, setup.selection, self._source.reading(setup))
        self.exposure = exposure
        if exposure.is_private:
            return
        if self._permit and exposure.changed_by_labels:
            raise InputError(
                f"it has no value labels in {listing(exposure.changed_by_labels)}, and another site's would change "
                "what it agreed to; compare the column with what this site holds, and list a factor in data.categorical"
            )
        self.row_rules.check(exposure, setup)
        self._knots.admit(exposure, setup.constants)
        if setup.plan:
            check_plan(exposure, setup.plan)

    def intercept(self, kind: type[Operation[Any]], request: Request) -> Reply | None:
        setup = self._setup
        if setup.privacy.epsilon and not issubclass(kind, NoisyRelease | Describe | ExchangeKeys):
            raise InputError("the server asks for an exact answer, which is no part of a private fit")
        if setup.selection.fitted and setup.selection.fitted.keys() != self._predictors.keys():
            raise BadMessage("its set-up lacks the coefficients for fitted()")
        if issubclass(kind, _PROFILING) != (setup.purpose == "describe") and kind not in _INTRODUCING:
            raise BadMessage("it does not go with its set-up")
        if issubclass(kind, _TABULATING) != (setup.purpose == "table") and kind not in (*_INTRODUCING, CountUpTo):
            raise BadMessage("it does not go with its set-up")
        if kind is ExchangeKeys or not setup.privacy.secure_sums:
            return None
        if not request.counter:
            raise InputError("the server asks for an answer in the clear, which is no part of secure sums")
        if self._masks is None or not self._masks.meet(request.peers):
            return Reply(needs_keys=True)
        if setup.roster not in ([], self._masks.roster):
            raise InputError("the server has changed the list of sites in the middle of a secure sum")
        if kind is not AddCounts:
            self._check_total(request, self._masks)
        again = self._masks.sent_before(request.counter, digest_of(request, setup.text()))
        if again and self._log:
            self._log.record(f"{request.operation}, again", set(), Reply(masked=again))
        return Reply(masked=again) if again else None

    def _check_total(self, request: Request, masks: Masks) -> None:
        """Before any sum but that of the counts."""
        total, breach = self._total, self.row_rules.breach
        if total and not total.is_known and (sums := masks.add_up_counts(request.peers)) is not None:
            total.learn(sums)
        if total and total.is_known and self.exposure:
            total.check(self.exposure, self._setup.plan, breach)
        elif breach:
            raise InputError(f"{breach}; for rules.pooled, the hub and all sites need version {VERSION}")

    def new_key(self) -> SignedKey:
        from starfed_agent.privacy.masks import Masks  # cryptography is slow to import

        self._masks = Masks(self._source.name, self._setup.roster, self._setup.text(), self._safeguards.credentials)
        self._total = None
        return self._masks.key

    def counts_wanted(self) -> CountLimits | None:
        """It rests on no row, so it does not show which sites are small."""
        policy, setup = self._policy, self._setup
        if setup.privacy.epsilon or self.exposure is None or not (policy.is_pooled or policy.needs_secure_sums):
            return None
        return CountLimits(rows=policy.min_rows, cell=policy.min_cell)

    def counts(self, layout: Description, limits: CountLimits) -> Vector:
        if self.exposure is None:
            raise InputError("it holds no table, so it cannot add its counts to those of the other sites")
        self._total = PooledCounts(
            self.exposure, layout, self._policy, limits, pools(self._policy, self._setup, self.exposure)
        )
        return self._total.own

    def tabulation(self) -> Tabulation:
        policy, setup, total = self._policy, self._setup, self._total
        if (exposure := self._source.exposure(setup)) is None or (table := exposure.table_rows) is None:
            raise InputError("it holds no rows for a table")
        totals, key = total.of_table() if total else None, (table, total and total.is_known and total)
        if self._tabulated is None or self._tabulated[0] != key:
            self._tabulated = key, tabulate(table, policy, totals, pools(policy, setup, exposure))
        return self._tabulated[1]

    def histograms(self) -> list[Histogram]:
        return histograms_for_knots(self._source.exposure(self._setup), self._policy.min_level_rows)

    def add_noise(self, operation: NoisyRelease, sums: IntegerSums) -> Noisy:
        setup = self._setup
        request = digest_of(operation.request(), setup.text())
        account, job = self._safeguards.account, self._charged_job
        account.hold_to(job, self._setup.selection, self.exposure.version if self.exposure else "")
        values = account.release(job, setup.privacy, request, operation.share, sums)
        return cast(type[Noisy], operation.reply)(values)

    def seal[Answer: Message](self, request: Request, operation: Operation[Answer], released: Answer) -> Reply:
        if isinstance(operation, ExchangeKeys) or not self._setup.privacy.secure_sums:
            released.put(reply := Reply())
        else:
            reply = Reply(masked=self._masked(request, operation, released))
        if self._log:
            self._log.record(operation.wire_name, self._kinds_in(released), reply)
        return reply

    def _masked[Answer: Message](
        self, request: Request, operation: Operation[Answer], released: Answer
    ) -> dict[str, bytes]:
        setup = self._setup
        assert self._masks is not None
        is_withheld = isinstance(released, HeldOutSums) and bool(released.withheld)
        if isinstance(released, HeldOutSums):  # every site's reply must have the same parts
            unseen = np.zeros(len(setup.plan.design.terms) + 1 if setup.plan else 1)
            released = replace(released, unseen=unseen if is_withheld else released.unseen, withheld=None)
        if isinstance(released, PointScores):
            is_withheld = any(each.withheld for each in released.each())
            released = replace(released, unseen=None)
        parts = Scaling(operation, setup.units).encode(released, is_withheld)
        masked = self._masks.cover(request.counter, digest_of(request, setup.text()), parts)
        return self._masks.sign_counts() if isinstance(operation, AddCounts) else masked

    def warn(self, text: str) -> None:
        if self._log:
            self._log.warn(text)

    def stands_alone_in(self, column: str) -> None:
        if self.row_rules.breach:
            raise self.row_rules.breach
        if self._policy.needs_secure_sums:
            raise InputError(f"{singles_out(column)}; leave it out ({self._policy.setting('rules.secure_sums')})")
        self.warn(singles_out(column))

    def release[Answer: Message](self, operation: Operation[Answer], reply: Answer) -> Answer:
        policy = self._policy
        if not policy.release:
            reply = reply.without(Disclosure.COEFFICIENTS)
        if isinstance(reply, Introduced) and self.exposure and pools(policy, self._setup, self.exposure):
            reply = cast(Answer, without_rare_names(reply, self.exposure, self._setup.selection, policy.min_cell))
        if isinstance(reply, FirstReply):
            reply = cast(Answer, guarded_first_reply(reply, self._setup.selection, policy))
        forbids_some = self._permit or not (policy.matrices and policy.row_values)
        kinds = self._kinds_in(reply) if forbids_some else set()
        if kinds & MATRICES and not policy.matrices:
            setting = policy.setting("rules.curvature")
            raise InputError(f"the server asks for a curvature matrix, which this site forbids ({setting})")
        if kinds & PER_ROW:
            policy.check_row_values()
        if self.exposure and (covered := getattr(reply, "samples", None)) is not None:
            policy.check_rows(int(covered), "rows in a batch")
        if self._permit:
            self._permit.check_reply(operation, kinds)
        return reply

    def _kinds_in(self, reply: Message) -> set[Disclosure]:
        setup, kinds = self._setup, reply.disclosures()
        if setup.privacy.epsilon and not isinstance(reply, Noisy):  # its description is blank
            kinds -= {Disclosure.DESCRIPTION, Disclosure.NAMES}
        if setup.selection.folds and (
            isinstance(reply, PointSums | PointScores) or (setup.plan and setup.plan.without_fold is not None)
        ):
            kinds.add(Disclosure.FOLD_SUMS)
        return kinds

    def conceal(self, fingerprint: str) -> str:
        """An agent's plain checksum stays as it is, since stored checkpoints hold it."""
        if not (self._policy.is_standing or self._setup.privacy.secure_sums):
            return fingerprint
        return hmac.new(self._safeguards.secret, fingerprint.encode(), "sha256").hexdigest()[:16]

    def data_version(self, known: str) -> str:
        """A private fit sends none, since it would be an exact answer; its account holds it to one version."""
        setup = self._setup
        reading = f"{self._source.reading(setup).model_dump_json()} {setup.selection.letter_case}"
        if setup.privacy.epsilon or covers(known, reading):
            return known
        return f"{known} {version_under(reading, self.conceal(self._source.data_version(setup)))}".strip()

    def release_error(self, error: InputError) -> str:
        text = self.as_told(error)
        if isinstance(error, SmallGroup):
            self._safeguards.on_small_group()
        try:
            if self._log:
                self._log.record("", {Disclosure.ERROR}, Reply(refusal=text))
        except InputError as failure:
            return str(failure)
        return text

    def as_told(self, error: InputError) -> str:
        return as_told(error, self._policy, self._selection)

    @property
    def _charged_job(self) -> str:
        setup, safeguards = self._setup, self._safeguards
        text = (
            setup.run + setup.privacy.model_dump_json()
            if safeguards.analysis
            else setup.model_copy(update={"plan": None}).text()
        )
        return safeguards.job or digest_of(Request(), text).hex()

    def screen(self, reply: Any) -> Any:
        policy, exposure = self._policy, self.exposure
        if isinstance(reply, SiteDescription):
            description = guarded_description(reply.description, policy)
            key = hmac.digest(self._safeguards.secret, str(description.rows_key).encode(), "sha256")
            concealed = {
                "fingerprint": self.conceal(description.fingerprint),
                "rows_key": int.from_bytes(key[:4]) * bool(description.rows_key),
            }
            moments = guarded_moments(reply.moments, description, policy)
            return replace(reply, description=description.model_copy(update=concealed), moments=moments)
        if isinstance(reply, OwnEstimate):
            return guarded_estimate(reply, policy)
        if isinstance(reply, SiteProfile) and exposure:
            guarded = guarded_profile(reply.profile, policy, exposure)
            return SiteProfile(self._total.judge_profile(reply.profile, guarded) if self._total else guarded)
        if isinstance(reply, PointScores) and not self._setup.selection.folds:
            parts = reply.each(has_events=bool(self._setup.selection.roles.times))
            return PointScores.of([self.screen(each) for each in parts], reply.histograms is not None)
        if isinstance(reply, HeldOutSums) and exposure and exposure.held_out is not None:
            if reply.withheld or policy.is_small(len(exposure.held_out) - int(reply.rows)):
                return replace(reply.emptied(), withheld=1.0)
            if reply.rows and min(reply.rows, reply.rows if reply.events is None else reply.events) < policy.min_rows:
                return replace(reply.emptied(), unseen=reply.unseen, withheld=1.0)
        return reply
