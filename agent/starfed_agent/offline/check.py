"""Telling a site, offline, how its file will be read and what would be sent."""

from collections.abc import Iterator
from pathlib import Path

from starfed_agent.data.frame import ModelFrame, Rows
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


def check_file(path: Path, reading: Reading, policy: Policy) -> Iterator[str]:
    """Without a job: every column, and whether the guards would let it through."""
    require_file(path)
    wanted = Wanted(others=True)
    try:
        table = read_table(path, reading, wanted)
    except InputError as error:
        raise InputError(f"{error}; with --job, that job's settings apply", error.private) from None
    yield from _how_read(table, list(table.columns))
    rows = Rows(table, wanted, slice(None), "ignore")
    yield f"{int(rows.complete(list(table.columns)).sum()):,} rows are complete in all columns"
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
    gate.admit(setup)
    if data.partition == "blocks":
        yield f"a block of {source.describe(setup).description.width} rows"
    else:
        frame: ModelFrame = source.rows.frame(setup)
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


def _sent_column(rows: Rows, name: str, policy: Policy) -> Iterator[str]:
    check_exposure(policy, Exposure(rows, factors=[name] * rows.is_text(name)))
    (column,), moments = describe_columns(rows, [Variable(name)])
    if column.levels is None:
        yield f"  {column.name}: mean {moments.mean[0]:.6g}, variance {moments.variance[0]:.6g}"
    else:
        yield f"  {column.name}: " + ", ".join(f"{level!r} {count:,}" for level, count in column.levels.items())
