"""The sites' doubts under secure sums. The server learns how many sites have each, and a site's log has the rest."""

from collections.abc import Iterator

import numpy as np

from starfed_core.design.meaning.conditions import is_idle_bound
from starfed_core.job.arguments import columns_of, row_nodes
from starfed_core.job.conditions import job_expressions
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import name_key
from starfed_core.protocol.documents import Description, Doubt
from starfed_core.protocol.doubts import DoubtKind, in_words
from starfed_core.protocol.operation import SiteBeforePlan
from starfed_core.protocol.operations.findings import CountDoubts, DoubtCounts
from starfed_core.protocol.operations.table_sums import agreed_of


def _columns(agreed: Description, selection: Selection) -> list[str]:
    """The empty name is for the file as a whole."""
    roles = selection.roles
    compared = [name for each in job_expressions(roles) for name in columns_of(each)]
    names = ["", *(each.name for each in agreed.columns), *selection.named_columns, *compared, *roles.columns]
    return list({name_key(name): name for name in reversed(names)}.values())


def doubts_in_words(found: DoubtCounts, agreed: Description, selection: Selection) -> Iterator[str]:
    names = _columns(agreed, selection)
    for name, counts in zip(names, found.flags.reshape(len(names), -1).astype(int), strict=True):
        for kind, count in zip(DoubtKind, counts, strict=False):
            if count:
                yield in_words(kind.of(name), f"{'one site' if count == 1 else f'{count} sites'} (see the sites' logs)")


def own_doubt_counts(site: SiteBeforePlan, asked: CountDoubts) -> DoubtCounts:
    position = {name_key(name): at for at, name in enumerate(_columns(agreed_of(site), site.setup.selection))}
    kinds = [kind.name for kind in DoubtKind]
    flags = np.zeros((len(position), int(min(max(asked.kinds, 0), 10 * len(kinds)))))
    for doubt in own_doubts(site.description().description, site.setup.selection):
        site.gate.warn(in_words(doubt, "this site"))
        flags[position.get(name_key(doubt.column), position[""]), kinds.index(doubt.kind) :][:1] = 1
    return DoubtCounts(flags.ravel())


def own_doubts(own: Description, selection: Selection) -> list[Doubt]:
    """With the one-sided conditions, less the bounds in `where` that leave out no row."""
    nodes = {node.text: node for root in job_expressions(selection.roles) for node in row_nodes(root)}
    found = [
        nodes[each.expression]
        for each in own.conditions
        if each.expression in nodes and not is_idle_bound(nodes[each.expression], bool(each.holding), selection)
    ]
    return [*own.doubts, *(DoubtKind.ONE_SIDED.of(name) for node in found for name in columns_of(node))]
