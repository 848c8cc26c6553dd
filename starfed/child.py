"""An agent process of `starfed run`."""

import json
import logging
import os
import sys
import threading
from pathlib import Path

from starfed.loading import loading

with loading():
    from starfed.terminal import start_logging
    from starfed_agent.data.heap import reuse_freed_blocks
    from starfed_agent.offline.local_job import LocalJob
    from starfed_agent.service.client import Client
    from starfed_core.base.errors import InputError
    from starfed_proto.endpoint import Address


def _exit_with_parent(from_parent: int) -> None:
    os.read(from_parent, 1)
    os._exit(3)


def main(from_parent: int = 0) -> None:
    """The orders come through this pipe, which the parent holds open for as long as it lives."""
    with os.fdopen(from_parent, "rb", closefd=False) as pipe:
        line = pipe.readline()
    if not line:
        return
    orders = json.loads(line)
    threading.Thread(target=_exit_with_parent, args=(from_parent,), daemon=True).start()
    start_logging(level=logging.WARNING)
    reuse_freed_blocks()
    name = orders["name"]
    try:
        source = LocalJob.load(orders["job"], Path(orders["folder"])).source(name)
        server = Address.parse(orders["server"], "server")
        Client(name, source, server, ignore_probability=orders["ignored_share"]).serve()
    except InputError as error:
        logging.getLogger("starfed").error("site %r: %s", name, error.in_full())
        sys.exit(2)


if __name__ == "__main__":
    main()
