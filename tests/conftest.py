import os
import subprocess
import sys
from collections import defaultdict
from unittest import mock

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")
os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL", "1s")
os.environ.setdefault("POLARS_MAX_THREADS", "1")  # on small files, handing work to threads takes longer than the work

import pytest
from hypothesis import HealthCheck, settings

from forks import forked
from processes import Processes
from releases import RELEASES, Version, install
from starfed.loading import loading
from study import Study

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "first_release" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)
    mark_the_rest(items)
    items.sort(key=lambda item: not item.get_closest_marker("early"))


def mark_the_rest(items):
    """Of each test that has `one_in`. A grid is thinned along its diagonals, so each of its rows and columns stays."""
    places = defaultdict(dict)
    for item in items:
        for marker in item.iter_markers("one_in"):
            diagonal = 0
            for name, value in item.callspec.params.items():
                seen = places[item.function, name]
                diagonal += seen.setdefault(id(value), len(seen))
            if diagonal % marker.args[0]:
                item.add_marker(marker.kwargs["rest"])


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Otherwise every full collection of garbage walks all the imported libraries."""
    with loading():
        return (yield)


@pytest.fixture(autouse=True)
def forked_agents():
    """For `run` within the tests' process, which has threads and would start an interpreter for each agent."""
    command = [sys.executable, "-m", "starfed.child"]
    with mock.patch("starfed.cluster._new_interpreter", lambda: forked(command, subprocess.PIPE)):
        yield


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.stop_all()


@pytest.fixture(scope="session")
def installed(tmp_path_factory, worker_id):
    """Gives a release by its commit."""
    base, versions = tmp_path_factory.getbasetemp(), {}

    def get(commit):
        if commit not in versions:
            versions[commit] = install(commit, (base if worker_id == "master" else base.parent) / f"release-{commit}")
        return versions[commit]

    yield get
    for version in versions.values():
        version.close()


@pytest.fixture(params=[*(pytest.param(each, marks=pytest.mark.slow) for each in RELEASES[:-1]), RELEASES[-1]])
def release(request, installed):
    """Each release in turn; `make test` takes only the latest."""
    return installed(request.param)


@pytest.fixture
def first_release(installed):
    return installed(RELEASES[0])


@pytest.fixture
def second_release(installed):
    return installed(RELEASES[1])


@pytest.fixture(scope="session")
def today():
    version = Version()
    yield version
    version.close()


@pytest.fixture
def make_study(tmp_path):
    made = []

    def make(*arguments, **options):
        made.append(Study(tmp_path, *arguments, **options))
        return made[-1]

    yield make
    for study in made:
        study.stop()
