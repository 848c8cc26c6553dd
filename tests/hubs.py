"""What the tests of a hub share."""

JOB = {"data": {"formula": "y ~ age + dose"}}
ENDLESS = JOB | {"model": {"l2": 1e-12, "intercept": False}, "method": {"steps": "paper"}}


def listed(hub, id):
    return next(each for each in hub.jobs() if each["id"] == id)


def state_of(hub, id):
    return listed(hub, id)["state"]


def at(*names):
    return {"network": {"agents": list(names)}}
