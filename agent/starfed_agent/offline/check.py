"""Telling a site, offline, how its file will be read and what would be sent."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from starfed_agent.data.frame import ColumnUse, ModelFrame, Rows
from starfed_agent.data.recoding import for_recoding
from starfed_agent.data.table import NumberColumn, Table, Wanted
from starfed_agent.privacy.gate import Exposure, Gate, check_exposure
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import read_table, require_file
from starfed_agent.sources.file import FileSource
from starfed_agent.sources.rows import describe_columns
from starfed_core.base.errors import InputError, listing
from starfed_core.job.formula import Variable
from starfed_core.job.tables import Job, Reading
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.operations.describing import Describe

log = logging.getLogger("starfed")


def check_file(path: Path, reading: Reading, policy: Policy) -> Iterator[str]:
    """Without a job: every column, and whether the guards would let it through."""
    require_file(path)
    wanted = Wanted(others=True, purpose="show")
    try:
        table = read_table(path, reading, wanted)
    except InputError as error:
        raise InputError(f"{error}; with --job, that job's settings apply", error.private) from None
    yield from _how_read(table, list(table.columns))
    for fault in dict.fromkeys(error.in_full() for _, error in table.faults):
        log.warning("%s", fault)
    rows = Rows(table, wanted, slice(None), "ignore")
    complete = rows.complete([column.name for column in table.columns.values()])
    yield f"{int(complete.sum()):,} rows are complete in all {'usable ' * bool(table.faults)}columns"
    yield "A job would get row counts, and for each column that it uses:"
    for column in table.columns.values():
        try:
            policy.check_columns([column.name])
            yield from _sent_column(rows.where(~column.missing), column.name, policy)
        except InputError as refusal:
            yield f"  {column.name}: nothing; {refusal}"
    if table.matrix is not None:
        yield "  each index that occurs: its mean, variance and count of nonzero values"
    yield "Then gradients and curvature. With --job, this shows exactly what that job would get."


def check_job(path: Path, name: str, job: Job, policy: Policy) -> Iterator[str]:
    source, data = FileSource(name, path, policy), job.data
    gate = Gate(source)
    setup = Setup(selection=data.selection(), model=job.model, seed=job.method.seed)
    if data.partition == "blocks":
        gate.admit(setup)
        yield f"a block of {source.describe(setup).description.width} rows"
    else:
        try:
            gate.admit(setup)
            frame: ModelFrame = source.rows.frame(setup)
        except InputError:
            yield from _every_column(path, policy.reading(source.reading(setup)), ColumnUse(data, job.model).wanted)
            raise
        yield from _how_read(frame.usable.table, [frame.use.wanted.key(name) for name in frame.names])
        yield f"{len(frame.usable):,} rows are usable, and {frame.dropped:,} are dropped for missing values"
    if data.partition != "rows":
        yield "It would send, each round, its block's contribution to every row: A_i x_i, or its change."
        if data.partition == "columns" and job.model.is_unpenalised and policy.matrices:
            yield "It would send a basis of the span of its columns (see --no-curvature)."
        if data.ids == "intersect":
            yield "The server would learn how many ids this file has, and which of its own ids are among them."
        yield f"Its coefficients would be {'released' if policy.release else 'kept here'}."
        return
    reply = gate.release(Describe(), source.describe(setup))
    description, moments = reply.description, reply.moments
    assert moments is not None
    yield "At set-up it would send this description:"
    yield f"  {description.text()}"
    yield "with the mean, variance and count of nonzero values of each number column:"
    for at, column in enumerate(description.columns):
        if column.levels is None:
            variance = moments.squares[at] / max(description.rows, 1)
            yield f"  {column.name}: mean {moments.mean[at]:.6g}, variance {variance:.6g}"
    yield "In training it would send loss values and gradients, summed over its rows."
    if policy.matrices and job.method.curvature != "none":
        yield "It would send curvature matrices too, unless they are too wide (see --no-curvature)."


def _every_column(path: Path, reading: Reading, wanted: Wanted) -> Iterator[str]:
    """Of a file that the job cannot use, as far as it can be read."""
    named = (*wanted.required, *wanted.optional)
    wanted = replace(wanted, required=(), optional=named, others=True, excluded=(), purpose="show")
    with contextlib.suppress(InputError):
        table = read_table(path, reading, for_recoding(wanted, reading))
        yield from _how_read(table, list(table.columns))


def _how_read(table: Table, keys: list[str]) -> Iterator[str]:
    yield f"{table.source}: {len(table):,} rows"
    yield from (f"  {name}: {fact}" for name, fact in table.facts.items())
    if table.unused:
        yield f"  not used: {listing(table.unused, 30)}"
    if table.matrix is not None:
        yield f"  highest index {table.matrix.shape[1] - 1:,}; {table.matrix.nnz:,} nonzero values"
    for column in (table.columns[key] for key in keys):
        if not isinstance(column, NumberColumn):
            kind = f"levels {listing(sorted(set(column.levels)))}"
        elif len(present := column.values[~column.missing]):
            kind = f"numbers from {present.min():.10g} to {present.max():.10g}"
        else:
            kind = "empty"
        yield f"  {column.name}: {kind}; {int(column.missing.sum()):,} missing"
    for name, error in table.faults:
        yield f"  {'a row' if name is None else name}: unusable; {error.in_full()}"


def _sent_column(rows: Rows, name: str, policy: Policy) -> Iterator[str]:
    check_exposure(policy, Exposure(rows, factors=[name] * rows.is_text(name)))
    (column,), moments = describe_columns(rows, [Variable(name)])
    if column.levels is None:
        yield f"  {column.name}: mean {moments.mean[0]:.6g}, variance {moments.variance[0]:.6g}"
    else:
        yield f"  {column.name}: " + ", ".join(f"{level!r} {count:,}" for level, count in column.levels.items())
