"""FLARE's server listens before it can take a login, and a site that comes in between gives up."""

import time
from pathlib import Path
from typing import Any

from nvflare.apis.event_type import EventType
from nvflare.apis.fl_component import FLComponent


def _mark() -> Path:
    return Path.home() / "server.ready"  # a trial's processes have its folder as their home


class Announcer(FLComponent):
    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        if event_type == EventType.SYSTEM_START:
            _mark().touch()


def wait_for_server() -> None:
    while not _mark().exists():
        time.sleep(0.02)
