"""Jobs for a hub, and how they stand."""

from processes import wait_until


def squared(formula, **data):
    return {"data": {"formula": formula} | data, "model": {"loss": "squared"}}


def outcome(hub, id):
    """How the job stands, once the sites have all spoken."""

    def settled():
        (job,) = (each for each in hub.jobs() if each["id"] == id)
        return (job["has_ended"] or job["state"] == "awaiting approval") and job

    return wait_until(settled)
