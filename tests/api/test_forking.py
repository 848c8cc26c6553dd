"""The API in a forked worker, after the parent has used it."""

import json
import os
import subprocess
import sys

import pytest

import reference
from support import flat, frame_of, make_data, write_sites

PROGRAM = """
import json, multiprocessing, sys, starfed
job = json.loads(sys.argv[1])
def call(name):
    try:
        if name == "describe":
            return starfed.describe(job)["pooled"]["rows"]
        return starfed.simulate(job if name == "fit" else {"data": job["data"] | {"label": "z"}}).model
    except starfed.InputError as error:
        return str(error)
first = call("fit")
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(json.dumps([first, *pool.map_async(call, ["fit", "describe", "misspelt"], 1).get(100)]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_pool_of_forked_workers_gives_the_same_answers(tmp_path):
    X, y = make_data()
    job = {"data": {"files": write_sites(tmp_path, frame_of(X, y), 2), "label": "y"}}
    printed = subprocess.run([sys.executable, "-c", PROGRAM, json.dumps(job)], capture_output=True, check=True).stdout
    first, again, rows, error = json.loads(printed)
    assert flat(again) == pytest.approx(reference.logistic(X, y), abs=1e-6) and again == first
    assert rows == len(y) and "has no column 'z'" in error
