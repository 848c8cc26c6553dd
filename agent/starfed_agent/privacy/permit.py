"""What one job may get from a site. A review shows it, and the gate holds the server to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from starfed_agent.privacy.policy import Policy
from starfed_core.analyses.base import Analysis, Manifest
from starfed_core.base.errors import InputError
from starfed_core.job.tables import Job
from starfed_core.protocol.disclosure import MATRICES, Disclosure
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.operation import Operation

NOT_AGREED = "the server runs another job than the one this site agreed to: its analyses differ"


@dataclass(frozen=True)
class Permit:
    job: Job
    manifest: Manifest
    disclosures: tuple[Disclosure, ...]
    """Those of the manifest that the site's rules allow."""
    sites: list[str] | None = None
    """Of a secure sum, where they are known."""

    refusal: str = ""
    """For an analysis that the site refuses, in a study that it takes."""

    @classmethod
    def of(cls, analysis: Analysis, policy: Policy, has_test_data: bool, sites: list[str] | None = None) -> Permit:
        manifest = analysis.manifest(has_test_data)
        allowed = manifest.disclosures - (set() if policy.matrices else MATRICES)
        allowed -= set() if policy.release else {Disclosure.COEFFICIENTS}
        return cls(analysis.job, manifest, tuple(each for each in Disclosure if each in allowed), sites)

    @property
    def setup(self) -> Setup:
        return self.manifest.setup

    def check_setup(self, setup: Setup) -> None:
        if self.refusal or not self.manifest.operations:
            raise InputError(self.refusal or NOT_AGREED)
        own, asked = (
            each.selection.with_predictors({}).model_dump() | {"seed": each.seed, "kind": each.purpose}
            for each in (self.setup, setup)
        )
        differing = [key for key in own if own[key] != asked[key]]
        models = (self.job.model, *self.job.models([setup.model.l1]))  # under "auto", the server finds l1
        if setup.model.model_dump() not in [model.model_dump() for model in models]:
            differing.append("[model]")
        if setup.privacy.model_dump() != self.setup.privacy.model_dump():
            differing.append("[privacy]")
        if (setup.varied and setup.varied.agreed) != (self.setup.varied and self.setup.varied.agreed):
            differing.append("the variable")
        if setup.roster and self.sites and sorted(setup.roster) != sorted(self.sites):
            differing.append("the list of sites")
        fixed = self.manifest.fixed
        if fixed and (setup.plan not in (None, fixed.plan) or setup.constants != self.setup.constants):
            differing.append("the stored model")
        if differing:
            raise InputError(f"the server runs another job than the one this site agreed to: {differing[0]} differs")

    def check_reply(self, operation: Operation[Any], kinds: set[Disclosure]) -> None:
        beyond = sorted(kind.value for kind in kinds.difference(self.disclosures))
        if getattr(operation, "batch", None) and not self.manifest.has_batches:
            beyond.append("a sum over a batch of rows")
        if type(operation) not in self.manifest.operations:
            beyond.append(f"the operation {operation.wire_name!r}")
        fixed = self.manifest.fixed
        if fixed and not np.array_equal(getattr(operation, "points", fixed.point), fixed.point):
            beyond.append("the scores of other coefficients")
        if beyond:
            raise InputError(f"the server asks for {beyond[0]}, which is no part of the job that this site agreed to")
