"""A person who carries files between a hub's folder and a site's."""

import json
import shutil
import time

from hubs import listed
from processes import wait_until
from support import cli


class Carrier:
    """The site has a folder of its own, and every file is copied both ways."""

    def __init__(self, study, name="east", run=cli, **keys):
        self.study, self.name, self.trips, self._run = study, name, 0, run
        self.at_hub, self.at_site, self._carried = study.exchange[name], study.folder / f"{name}-stick", set()
        self.at_site.mkdir()
        study.configure(name, **{"approve": "rules", "exchange": self.at_site.name} | keys)

    def waiting(self):
        return {path for path in self.at_hub.glob("to-*") if path.name not in self._carried}

    def fetch(self):
        """Once the hub has written something new."""
        (path,) = wait_until(lambda: len(found := self.waiting()) == 1 and found, 30)
        self._carried.add(path.name)
        return shutil.copyfile(path, self.at_site / path.name)

    def answer(self):
        return self._run("answer", self.study.site_file(self.name))

    def reply(self):
        (path,) = self.at_site.glob("from-*")
        return path

    def bring_back(self):
        self.trips += 1
        return shutil.copyfile(self.reply(), self.at_hub / self.reply().name)

    def trip(self):
        self.fetch()
        assert (done := self.answer()).code == 0, done.err
        return self.bring_back()

    def until_ended(self, hub, id, after_each=lambda: None):
        def is_due():
            return self.waiting() or listed(hub, id)["has_ended"]

        while wait_until(is_due, 60) and not listed(hub, id)["has_ended"]:
            self.trip()
            after_each()
            time.sleep(0.01)
        return hub.result(id)

    def copy(self):
        """What the steward can read of the present reply."""
        return json.loads((self.study.state(self.name) / "sent" / self.reply().with_suffix(".json").name).read_text())

    def releases(self):
        return [each for each in self.study.audit(self.name) if each["event"] == "release"]
