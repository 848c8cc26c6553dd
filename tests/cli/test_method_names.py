"""The summary and the report name what really ran, while result.json keeps the job's key."""

import html
import json

import pytest

from support import cli, frame_of, make_data, write_columns, write_job, write_sites

X, Y = make_data()
NEWTON = "Newton's method in waves"


def shown(folder, job):
    finished = cli("simulate", write_job(folder, job), "--out", folder)
    return finished, html.unescape((folder / "report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("split", "tables", "key", "named"),
    [
        ("rows", {}, "rgem", f"{NEWTON} (method key rgem)"),
        ("rows", {"method": {"extrapolation": "difference"}}, "rgem", "RGEM with self-tuned stages"),
        ("rows", {"method": {"steps": "paper", "max_rounds": 30}}, "rgem", "RGEM with the paper's steps"),
        ("rows", {"method": {"name": "lbfgs"}}, "lbfgs", "L-BFGS (scaled columns)"),
        ("rows", {"model": {"firth": True}}, "rgem", "Firth's correction, by Newton steps (method key rgem)"),
        ("columns", {}, "rapdual", "Newton's method on the sites' spans (method key rapdual)"),
    ],
)
def test_a_fit_is_named_for_the_algorithm_that_ran(tmp_path, split, tables, key, named):
    by_rows = {"files": write_sites(tmp_path, frame_of(X, Y)), "label": "y"}
    finished, report = shown(tmp_path, {"data": by_rows if split == "rows" else write_columns(tmp_path, X, Y)} | tables)
    assert f"; {named}, " in finished.err and f"; {named}, " in report
    assert f"Convergence of {named.partition(' (method key')[0]}<" in report
    assert json.loads((tmp_path / "result.json").read_text())["method"] == key


def test_a_study_lists_what_ran_for_each_analysis(tmp_path):
    data = {"files": write_sites(tmp_path, frame_of(X, Y)), "label": "y"}
    analyses = {"plain": {}, "recurrence": {"method": {"extrapolation": "difference"}}}
    finished, report = shown(tmp_path, {"data": data, "analyses": analyses})
    *_, plain, recurrence = finished.out.splitlines()
    assert NEWTON in plain and "RGEM with self-tuned stages" in recurrence
    assert f"<td>plain</td><td>converged</td><td>{NEWTON}</td>" in report
