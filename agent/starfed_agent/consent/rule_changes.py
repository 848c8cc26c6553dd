"""The audit log's record of the rules that a site has run under."""

import hashlib
from typing import Any

from starfed_agent.privacy.audit import AuditLog, acting_user
from starfed_agent.sources.site_file import SiteFile
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, read_sealed, write_sealed


class _Rules(Document):
    settings: dict[str, Any]


def record_rules(site: SiteFile, audit: AuditLog) -> None:
    """At each start, if they are not those of the last. A query is known by a digest, and its URL not at all, since
    either may hold a secret."""
    dumped = site.settings.model_dump(mode="json")
    for key in (key for key in ("data", "test_data") if isinstance(dumped[key], dict)):
        dumped[key] = f"a query with the SHA-256 {hashlib.sha256(dumped[key]['query'].encode()).hexdigest()}"
    settings = {f"rules.{key}": value for key, value in dumped.pop("rules").items()} | dumped
    try:
        last = read_sealed(path := site.state / "rules", "rules", _Rules)
    except Damaged:
        last = None
    if last is None or last.settings != settings:
        old = last.settings if last else settings
        changes = {key: [old[key], value] for key, value in settings.items() if old.get(key, value) != value}
        audit.add("rules", "", **acting_user(), changes=changes, settings=settings)
        write_sealed(path, "rules", _Rules(settings=settings), 0o600)
