"""FLARE's site and its submission of a job, without the look-up by which both find their own address."""

import runpy
import sys
import time

from nvflare.private.fed import authenticator

from benchmarks.peers.flare.readiness import wait_for_server
from benchmarks.peers.link import LOOPBACK


def submit(admin: str, kit: str, job: str, sites: str) -> None:
    from nvflare.fuel.flare_api.flare_api import new_secure_session

    session = new_secure_session(admin, kit, timeout=60)
    while len(session.get_system_info().client_info) < int(sites):  # or the scheduler backs off for ten seconds
        time.sleep(0.1)
    session.submit_job(job)
    session.close()


if __name__ == "__main__":
    # It connects a UDP socket to an address off this machine, and no setting turns that off.
    authenticator._get_client_ip = lambda: LOOPBACK
    if sys.argv.pop(1) == "submit":
        submit(*sys.argv[1:])
    else:
        wait_for_server()
        runpy.run_module("nvflare.private.fed.app.client.client_train", run_name="__main__")
