"""The one exchange of a secure sum that is in the clear: keys, and the names that sums are laid out by."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Selection
from starfed_core.job.spelling import name_key
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Column, Description, Document, RowCount
from starfed_core.protocol.message import Message
from starfed_core.protocol.operation import BeforePlan, SiteBeforePlan
from starfed_core.protocol.operations.profiling import ColumnProfile, Profile
from starfed_core.protocol.slots import Json

FEWEST_SITES = 3


def check_site_count(count: int) -> None:
    if count < FEWEST_SITES:
        raise InputError(
            f"secure sums need at least {FEWEST_SITES} sites, and the job has {count}: "
            "with two, each could work out the other's part"
        )


class SignedKey(Document):
    """In base64, but for the certificate's PEM. Without TLS there is no certificate or signature."""

    key: str
    certificate: str = ""
    signature: str = ""


class Peers(Document):
    keys: dict[str, SignedKey] = {}
    counts: dict[str, SignedKey] = {}
    """In place of a key, each site's masked counts, so that every site can add them up itself."""


class CountLimits(Document):
    """Counts are capped at these: those of a column's values, and those of smaller groups."""

    rows: RowCount = 0
    cell: RowCount = 0


class Introduction(Document):
    key: SignedKey
    description: Description | None = None
    profile: Profile | None = None
    wants_counts: CountLimits | None = None


@dataclass(frozen=True)
class Introduced(Message):
    introduction: Annotated[Introduction, Json("document", Disclosure.KEY, Introduction)]

    def disclosures(self) -> set[Disclosure]:
        return self.may_disclose()

    @classmethod
    def may_disclose(cls) -> set[Disclosure]:
        return {Disclosure.KEY, Disclosure.NAMES}


@dataclass(frozen=True)
class ExchangeKeys(BeforePlan[Introduced]):
    """Each one replaces the site's key."""

    wire_name = "keys"
    reply = Introduced

    def answer(self, site: SiteBeforePlan) -> Introduced:
        selection, own = (
            site.setup.selection,
            Introduction(key=site.gate.new_key(), wants_counts=site.gate.counts_wanted()),
        )
        if site.setup.purpose == "describe":
            return Introduced(own.model_copy(update={"profile": names_in_profile(site.profile().profile, selection)}))
        told = site.gate.tabulation().names() if site.setup.purpose == "table" else site.description().description
        return Introduced(own.model_copy(update={"description": names_in(told, selection)}))


def _level_names(name: str, levels: Iterable[str], selection: Selection) -> dict[str, int]:
    """Sorted, since their order would show which is the most frequent."""
    return dict.fromkeys(selection.declared(selection.levels, name) or sorted(levels), 1)


def names_in(own: Description, selection: Selection) -> Description:
    def bare(column: Column | None) -> Column | None:
        if column is None or column.levels is None:
            return column
        # The job may declare a labelled column's levels by their codes.
        labels = next(
            (
                each.labels
                for each in own.values
                if each.kind == "words" and name_key(each.name) == name_key(column.name)
            ),
            {},
        )
        names = _level_names(column.name, column.levels, selection)
        return Column(
            name=column.name, levels={each if each in labels.values() else labels.get(each, each): 1 for each in names}
        )

    return Description(
        kind=own.kind,
        fingerprint=own.fingerprint,
        rows=1,
        excluded=own.excluded,
        columns=list(filter(None, map(bare, own.columns))),
        # A LIBSVM file's highest index is a site's own figure.
        width=own.width if own.kind != "sparse" else 1 << (own.width - 1).bit_length(),
        label=Column(name=own.label.name, levels={"0": 1, "1": 1})
        if own.label and (selection.positive or own.has_proportions)
        else bare(own.label),
        label_values=bare(own.label_values),
        values=[
            each.model_copy(
                update={"has_rare": False}
                | ({"values": None} if selection.declared(selection.levels, each.name) else {})
            )
            for each in own.values
        ],
        guessed_encoding=own.guessed_encoding,
        allows_matrices=own.allows_matrices,
        folds=own.folds,
    )


def names_in_profile(own: Profile, selection: Selection) -> Profile:
    def bare(column: ColumnProfile) -> ColumnProfile:
        levels = _level_names(column.name, column.levels, selection) if column.kind == "levels" else {}
        return ColumnProfile(name=column.name, kind=column.kind, levels=dict(levels))

    return Profile(rows=0, columns=list(map(bare, own.columns)))
