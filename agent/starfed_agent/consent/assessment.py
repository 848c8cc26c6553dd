"""What a job would get from a site, worked out before anything is sent. `review` and `check --job` show it."""

import contextlib
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from starfed_agent.guards.exposure import Exposure
from starfed_agent.privacy.disclosure import setup_lines
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.permit import Permit
from starfed_agent.privacy.policy import Policy
from starfed_agent.privacy.safeguards import Safeguards
from starfed_agent.sources.base import Source
from starfed_core.base.errors import InputError, blamed_on, clipped, listing
from starfed_core.job.tables import Job
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Purpose
from starfed_core.protocol.doubts import in_words
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.study.planning import analyses_of

log = logging.getLogger("starfed")
_MEANS_SHOWN, _LONGEST_LINE = 200, 20_000
_WHICH_SHOWS = {
    Disclosure.GRADIENT: "which shows each feature's sum by class",
    Disclosure.CURVATURE_MATRIX: "which shows every two-way table of the features, small cells included",
    Disclosure.ROW_VALUES: "in each round",
    Disclosure.BLINDED_IDS: "from which the server learns how many there are, and which of its own are among them",
}


@dataclass(frozen=True)
class Assessment:
    source: Source
    permit: Permit
    exposure: Exposure | None
    lines: list[str]


def assess(
    source: Source, job: Job, kind: Purpose, safeguards: Safeguards, sites: list[str] | None = None
) -> dict[str, Assessment]:
    """By analysis. Raises `InputError` if the site's rules refuse all that would ask it, or its data serves none."""
    found, errors = {}, []
    for name, analysis in analyses_of(job, purpose=kind).items():
        own = source.for_analysis() if name else source
        permit = Permit.of(analysis, source.policy, source.has_test_data, sites)
        try:
            with blamed_on(f"analysis {name!r}") if name else contextlib.nullcontext():
                found[name] = _assess_one(own, permit, safeguards)
        except InputError as error:
            errors.append(error)
            refusal = source.policy.public(error).removeprefix(f"analysis {name!r}: ")
            found[name] = Assessment(own, replace(permit, refusal=refusal), None, [f"This site refuses it: {refusal}."])
    if len(errors) == sum(bool(each.permit.manifest.operations) for each in found.values()):
        raise errors[0]
    for each in errors:
        log.error("%s", each.in_full())
    return found


def review_lines(job: Job, assessments: Mapping[str, Assessment]) -> Iterator[str]:
    yield from (f"{key.title()}: {text}" for key, text in job.study if text)
    for name, each in assessments.items():
        yield from [f"Analysis {name!r}:"] * bool(name)
        for line in each.lines:
            is_warning = line.startswith("Warning: ")
            yield line if not name else line.replace(":", f" about {name!r}:", 1) if is_warning else f"  {line}"


def _assess_one(source: Source, permit: Permit, safeguards: Safeguards) -> Assessment:
    if not permit.manifest.operations:
        return Assessment(source, permit, None, ["It asks nothing of this site."])
    job, kind = permit.job, permit.setup.purpose
    gate = Gate(source, permit=permit, safeguards=safeguards)
    gate.admit(permit.setup)
    lines = [*_job_lines(permit, kind), *_row_lines(gate.exposure), *_sent_lines(permit, source.policy)]
    if job.privacy.secure_sums:
        lines += ["All but its key and those names would be masked: the server learns only sums over all the sites."]
    if job.privacy.epsilon:
        lines += ["Every figure would carry noise, so the rules on few rows and small cells do not apply."]
    elif kind == "describe":
        profile = gate.screen(source.profile(permit.setup)).profile
        lines += ["These are the figures that it would send:", *(f"  {each.text()}" for each in profile.columns)]
    elif job.data.partition != "columns":
        lines += _description_lines(gate.screen(source.describe(permit.setup)))
    lines += [f"Warning: {warning}." for warning in gate.warnings]
    return Assessment(source, permit, gate.exposure, [clipped(line, _LONGEST_LINE) for line in lines])


def _job_lines(permit: Permit, kind: Purpose) -> Iterator[str]:
    job = permit.job
    yield "The job is to describe columns:" if kind == "describe" else "The job is to fit a model:"
    yield from (f"  {line}" for line in setup_lines(permit.setup) if kind == "fit" or line.startswith("data."))
    if kind == "fit":
        tables = {"method": {"name": job.method.name} | job.method.model_dump(mode="json", exclude_defaults=True)}
        for table, keys in (tables | {"path": job.path.model_dump(mode="json", exclude_defaults=True)}).items():
            yield from (f"  {table}.{key} = {json.dumps(value)}" for key, value in keys.items())


def _row_lines(exposure: Exposure | None) -> Iterator[str]:
    if exposure is None:
        return
    rows, frame = exposure.rows, exposure.frame
    names = list(map(rows.spelling, frame.sources)) if frame else [each.name for each in rows.table.columns.values()]
    yield f"It would use the columns {listing(names, 1000)}" + " and all indices" * (rows.table.matrix is not None)
    counts = [f"{len(rows):,} rows are usable"]
    counts += [] if exposure.events is None else [f"{exposure.count:,} of them with an event while others are at risk"]
    counts += [f"{frame.unselected:,} are left out by data.where"] if frame and frame.use.roles.where else []
    counts += [f"{len(exposure.held_out):,} are held out"] if exposure.held_out else []
    yield ", ".join(counts) + (f", and {frame.dropped:,} are dropped for missing values" if frame else "")


def _sent_lines(permit: Permit, policy: Policy) -> Iterator[str]:
    yield "It could send the following, and nothing else:"
    for kind in permit.disclosures:
        yield "  " + ", ".join(filter(None, [kind.value, _WHICH_SHOWS.get(kind)]))
    if permit.manifest.has_batches:
        yield f"  gradients over random batches of at least {max(policy.min_rows, 1):,} rows"
    if permit.job.data.partition != "rows" and not policy.release and permit.setup.purpose == "fit":
        yield "Its coefficients would be kept here."


def _description_lines(reply: SiteDescription) -> Iterator[str]:
    description, moments = reply.description, reply.moments
    yield "At set-up it would send this description, and a checksum of the values in use:"
    yield f"  {description.model_copy(update={'fingerprint': '', 'rows_key': 0}).text()}"
    yield from (f"The analyst would be warned of {in_words(each, 'this site')}." for each in description.doubts)
    numbers = [(at, each.name) for at, each in enumerate(description.columns) if each.levels is None]
    if moments is None or not numbers:
        return
    yield "with the mean, variance and count of nonzero values of each number column:"
    for at, name in numbers[:_MEANS_SHOWN]:
        yield f"  {name}: mean {moments.mean[at]:.6g}, variance {moments.squares[at] / max(description.rows, 1):.6g}"
