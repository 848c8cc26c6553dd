"""A standing site without its network, to be run once in memory and once under a limit."""

import contextlib
import itertools
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from starfed_agent.data.row_keys import RowKeys
from starfed_agent.data.table import TextColumn, Wanted
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.gate import Gate
from starfed_agent.service.caseload import Caseload
from starfed_agent.sources.site_file import SiteFile, SiteSettings
from starfed_core.analyses.registry import analysis_of
from starfed_core.job.data_table import Reading
from starfed_proto.study import Proposal
from starfed_simulation.world import World
from study import patients

SMALL = {"memory": "4MB"}
"""Any array of 16 kB goes to disk, and a chunk has fewer than 2,000 rows."""
TINY = {"memory": "100kB"}
"""Pieces of 100 rows, and batches of 4 kB of text."""
EVERYTHING = Wanted(others=True, purpose="show")
TERMS = "age + dose + arm + sex"


def trial(rows=2400):
    rng, frame = np.random.default_rng(1), patients(rows)
    return frame.assign(
        id=frame.index,
        age=frame.age.where(rng.random(rows) > 0.02),
        grade=np.digitize(frame.score, [45, 52, 58]),
        w=rng.uniform(0.5, 2, rows).round(2),
        ward=rng.integers(40, size=rows),
        spread=rng.negative_binomial(2, 0.3, rows),
        trials=frame.visits + rng.integers(1, 4, rows),
        days=rng.exponential(400, rows).round(1) + 1,
    )


class Site:
    analyst = "ana"

    def __init__(self, folder, data, **keys):
        state = f"state-{len(list(folder.glob('state-*')))}"
        keys = {"name": "a", "server": "127.0.0.1:1", "approve": "rules", "data": data, "state": state} | keys
        self.file, self._numbers = SiteFile(SiteSettings.check(keys, "a.toml"), folder), itertools.count(1)
        self.file.state.mkdir(exist_ok=True)
        (self.file.state / "secret").write_bytes(bytes(32))  # so that twins draw the same folds

    @contextlib.contextmanager
    def running(self):
        with Caseload.opened(self.file) as self.caseload:
            yield self

    def consider(self, tables, kind="fit"):
        self.job = LocalJob.load(tables).job
        self.offer = Proposal.of(kind, self.analyst, ["a"], self.job).offered_as(next(self._numbers))
        self.caseload.consider(self.offer)
        return self.caseload.standing[self.offer.id]

    def begin(self):
        return self.caseload.begin(self.offer, None)

    def fit(self, tables, observe=None):
        case = self.consider(tables)
        assert case.state == "accepted", (case.reason, case.review and case.review.warnings)
        job, run = self.begin(), analysis_of(self.job, ["a"])
        ending = World(run, {"a": job.source}, lambda _: Gate(job.source, None, job.permits[""])).play(observe)
        assert ending.status == "converged", ending
        return json.loads(run.outputs(ending).model.model_dump_json())


def read(folder, data, wanted=EVERYTHING, reading=None, **keys):
    with Site(folder, data, **keys).running() as site:
        table = site.file.stores[0].current().load(reading or Reading(), wanted)
        cells = {
            key: np.array([*each.levels, None])[each.codes].tolist()
            if isinstance(each, TextColumn)
            else repr(each.values.tolist())
            for key, each in table.columns.items()
        }
        faults = [(name, error.in_full()) for name, error in table.faults]
        return cells, faults, table.doubts, table.lines.tolist(), RowKeys.of(table).version


def assert_close(found, expected, place=""):
    """Of two stored models. Their keys of rows rest on each gate's secret."""
    if isinstance(expected, dict):
        assert list(found) == list(expected), place
        for key in expected.keys() - {"rows_key"}:
            assert_close(found[key], expected[key], f"{place}.{key}")
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_close(one, other, place)
    elif isinstance(expected, float) and math.isfinite(expected):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-9), place
    else:
        assert found == expected, place


def files_mapped_from(folder, process="self"):
    return re.findall(rf"{re.escape(str(folder))}/.*", Path(f"/proc/{process}/maps").read_text())
