"""The site's record of what it has sent."""

import logging
from collections import Counter

from starfed_core.protocol.disclosure import Disclosure

log = logging.getLogger("starfed")


class DisclosureLog:
    """Logs each kind before it is first sent, and the totals at the end."""

    def __init__(self) -> None:
        self.sent: Counter[Disclosure] = Counter()

    def record(self, kinds: set[Disclosure]) -> None:
        for kind in sorted(kinds - self.sent.keys(), key=lambda kind: kind.value):
            log.info("sent %s", kind.value)
        self.sent.update(kinds)

    def close(self) -> None:
        for kind, count in self.sent.items():
            log.info("in all, sent %d times: %s", count, kind.value)
