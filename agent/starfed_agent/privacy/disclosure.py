"""The site's record of what it is asked and what it sends."""

import json
import logging
from collections import Counter

from starfed_core.base import limits
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Setup
from starfed_core.protocol.envelope import Reply

log = logging.getLogger("starfed")


def settings_in(setup: Setup) -> dict[str, object]:
    """Every key that differs from its default, so that none can be overlooked."""
    found: dict[str, object] = {}
    for table, settings in (("data", setup.selection), ("model", setup.model), ("privacy", setup.privacy)):
        keys = {"loss": setup.model.loss} if table == "model" else {}
        found |= {
            f"{table}.{key}": value
            for key, value in (keys | settings.model_dump(mode="json", exclude_defaults=True)).items()
        }
    found.pop("data.fitted", None)  # those fits are analyses of the same study, with keys of their own
    return found


class DisclosureLog:
    """Logs the job and each kind of thing before it is first sent, and the totals at the end."""

    def __init__(self, analysis: str = "") -> None:
        self._analysis, self._of_analyses = analysis, dict[str, DisclosureLog]()
        self._place = f"analysis {analysis}: " * bool(analysis)
        self.sent: Counter[Disclosure] = Counter()
        self._job, self._warned = "", set[str]()

    def for_analysis(self, name: str) -> DisclosureLog:
        if len(self._of_analyses) > limits.ANALYSES:  # it is another study by now
            self.close()
        return self._of_analyses.setdefault(name, DisclosureLog(name))

    def asked(self, setup: Setup) -> None:
        if (job := setup.selection.model_dump_json() + setup.model.loss) != self._job:
            self._job = job
            self.close()
            keys = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings_in(setup).items())
            log.info("%sthe server asks for this job: %s", self._place, "; ".join(keys))

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s%s", self._place, text)

    def record(self, operation: str, kinds: set[Disclosure], reply: Reply) -> None:
        if new := kinds.difference(self.sent):
            for text in sorted(kind.value for kind in new):
                log.info("%ssent %s", self._place, text)
        for kind in kinds:
            self.sent[kind] += 1

    def close(self) -> None:
        for kind, count in self.sent.items():
            log.info("%sin all, sent %s: %s", self._place, "once" if count == 1 else f"{count} times", kind.value)
        for each in self._of_analyses.values():
            each.close()
        self.sent, self._warned, self._of_analyses = Counter(), set(), {}
