"""The one set of sites that a site joins secure sums with."""

from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError, listing
from starfed_core.protocol.documents import Document
from starfed_core.protocol.operations.keys import check_site_count
from starfed_proto.storage import Damaged, read_sealed, write_sealed


class _Roster(Document):
    sites: list[str]


def check_roster(site: SiteFile, sites: list[str]) -> None:
    check_site_count(len(set(sites)))
    if (own := _roster_of(site)) is not None and sorted(sites) != own:
        raise InputError(
            f"this site joins secure sums only with exactly {listing(own, 30)}, since sums over two sets of sites "
            "would show their difference (rules.peers)"
        )


def keep_roster(site: SiteFile, sites: list[str]) -> None:
    if site.settings.rules.secure_sums and _roster_of(site) is None:
        write_sealed(site.state / "roster", "roster", _Roster(sites=sites))


def _roster_of(site: SiteFile) -> list[str] | None:
    """Its pinned peers or, if it requires secure sums, the sites of its first job."""
    settings = site.settings
    if settings.rules.peers:
        return sorted({settings.name, *settings.rules.peers})
    try:
        first = read_sealed(site.state / "roster", "roster", _Roster) if settings.rules.secure_sums else None
    except Damaged as error:
        raise InputError("its record of its peers is damaged", str(error)) from None
    return first.sites if first else None
