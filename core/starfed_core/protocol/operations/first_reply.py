"""A first reply that counts: the description, with sums from which the server works out a good start.

They are over all of the site's rows at once, and say what a gradient and a curvature matrix would say next. Sums by
class would start a little better, but would show the row of anyone who is alone in a class and a level.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.job.data_table import Selection
from starfed_core.job.formula import with_dot
from starfed_core.job.spelling import name_key, positions_by_key
from starfed_core.job.variables import Variable
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Description, Design, Factor, Plan
from starfed_core.protocol.message import Group, Message
from starfed_core.protocol.moments import ColumnMoments
from starfed_core.protocol.operation import BeforePlan, Operation, SiteBeforePlan
from starfed_core.protocol.operations.describing import Describe, SiteDescription
from starfed_core.protocol.slots import Array, Length, Number, RoundableTriangle, sized

Columns = tuple[tuple[str, tuple[str, ...] | None], ...]
"""A site's columns by name, each with its levels in order."""


@dataclass(frozen=True)
class OwnMoments(Message):
    """As `ColumnMoments`, of the site's own design."""

    mean: Annotated[Vector, Array("own_mean", Disclosure.MOMENTS, Length.ANY)]
    squares: Annotated[Vector, Array("own_squares", Disclosure.MOMENTS, Length.ANY)]
    nonzero: Annotated[Vector, Array("own_nonzero", Disclosure.MOMENTS, Length.ANY)]


@dataclass(frozen=True)
class CrossProducts(Message):
    """Weighted sums of z, which is 1 and then the columns of the site's own design, less `centres`."""

    centres: Annotated[Vector, Array("centres", Disclosure.MOMENTS, Length.ANY)]
    products: Annotated[PackedMatrix, RoundableTriangle("products", Disclosure.CURVATURE_MATRIX, Length.ANY)]
    """Of z z'. Where the family lets offsets tilt the weights, these are tilted, and the others are not."""
    totals: Annotated[Vector, Array("totals", Disclosure.GRADIENT, Length.ANY)]
    label_mean: Annotated[float, Number("label_mean", Disclosure.GRADIENT)]
    by_label: Annotated[Vector, Array("by_label", Disclosure.GRADIENT, Length.ANY)]
    """Of z times the label less its mean. A class counts as its position among the site's own, in sorted order."""
    by_offset: Annotated[Vector | None, Array("by_offset", Disclosure.CURVATURE_MATRIX, Length.ANY)] = None
    offset_squares: Annotated[float | None, Number("offset_squares", Disclosure.CURVATURE_MATRIX)] = None


@dataclass(frozen=True)
class FirstReply(SiteDescription):
    sums: Annotated[CrossProducts | None, Group(CrossProducts)] = None
    own_moments: Annotated[OwnMoments | None, Group(OwnMoments)] = None
    """Where interactions keep them from following from the description."""


class CrossedRows(ABC):
    @abstractmethod
    def cross_products(self, most_error: float | None) -> CrossProducts | None:
        """None if the model has no use for them, or they overflow."""

    @abstractmethod
    def design_moments(self) -> ColumnMoments: ...


def columns_of(description: Description) -> Columns:
    return tuple(
        (each.name, None if each.levels is None else tuple(sorted(each.levels))) for each in description.columns
    )


def own_design(selection: Selection, description: Description) -> Design | None:
    """The job's terms, with a column for every level that the site holds. Any coding that the sites later agree on
    is a choice among these columns. Both ends work it out from the description."""
    if description.kind == "sparse":
        return Design(indices=(0, description.width))
    is_table = description.kind == "table"
    return _of_table(selection.formula, selection.letter_case == "keep", columns_of(description)) if is_table else None


@lru_cache(maxsize=16)
def _of_table(formula: str | None, keep_case: bool, columns: Columns) -> Design | None:
    names = [name for name, _ in columns]
    terms = with_dot(formula, names).terms if formula else [(Variable(name),) for name in names]
    used = list(dict.fromkeys(each for term in terms for each in term))
    position, factors = positions_by_key([[each.name for each in used], names], keep_case)[1], {}
    for each in used:
        if (at := position.get(name_key(each.name, keep_case))) is None:
            return None
        levels = None if (own := columns[at][1]) is None else list(own)
        factors[each] = Factor(column=each.column, transform=each.transform, power=each.power, levels=levels, first=0)
    return Design(terms=[[factors[each] for each in term] for term in terms], keep_case=keep_case)


def own_classes(description: Description) -> list[str]:
    return sorted(description.label.levels or ()) if description.label else []


@dataclass(frozen=True)
class DescribeWithSums(BeforePlan[FirstReply]):
    wire_name = "describe_with_sums"
    reply = FirstReply
    most_columns: Annotated[float, Number("most_columns")]
    """A site with a wider design only describes itself."""
    most_error: Annotated[float | None, Number("most_error")] = None
    """Lets the matrix be rounded."""

    def answer(self, site: SiteBeforePlan) -> FirstReply:
        told = Describe().answer(site)
        own, setup, bare = told.description, site.setup, FirstReply(told.description, told.moments)
        is_allowed = own.allows_matrices and own.rows and setup.selection.partition == "rows"
        design = own_design(setup.selection, own) if is_allowed else None
        if design is None or design.width > min(self.most_columns, limits.NARROW):
            return bare
        plan = Plan(design=design, intercept=True, classes=own_classes(own), has_proportions=own.has_proportions)
        rows = site.source.prepare(setup, plan)
        if not isinstance(rows, CrossedRows) or (sums := rows.cross_products(self.most_error)) is None:
            return bare
        moments = OwnMoments(**vars(rows.design_moments())) if any(len(term) > 1 for term in design.terms) else None
        return FirstReply(own, told.moments, sums=sums, own_moments=moments)

    def check(self, reply: FirstReply) -> None:
        if (sums := reply.sums) is None:
            return
        for each in (sums.centres, sums.totals, sums.by_label, *[sums.by_offset] * (sums.by_offset is not None)):
            sized("a vector of sums", each, sums.products.size)
        for each in vars(reply.own_moments).values() if reply.own_moments else ():
            sized("a vector of moments", each, sums.products.size - 1)

    def fallback(self) -> Operation[Any]:
        return Describe()
