"""A stored model reads a file by the rules that it was trained with, and `predict` takes every reading key."""

import pytest

from corpus import forms
from starfed_core.job.data_table import Reading
from support import cli, converged, write_job
from trial import CSV, TRIAL, glm, job_over

FRAME = TRIAL[["age", "arm", "died", "site"]].assign(cost=TRIAL.age * 37 + TRIAL.grade * 1000)


def chances(*arguments):
    finished = cli("predict", *arguments)
    assert finished.code == 0, finished.err
    return [float(line.split(",")[1] or "nan") for line in finished.out.split()[1:]]


def with_dots_for_thousands(part, path):
    return forms.OF_FIRST_RELEASE["tsv"](
        part.assign(cost=part.cost.map(lambda each: f"{each:,}".replace(",", "."))), path
    )


def test_the_jobs_layout_settles_only_what_a_new_file_leaves_in_doubt(tmp_path):
    converged(
        job_over(tmp_path, "died ~ cost + arm", FRAME, with_dots_for_thousands, data={"decimal": ","}), tmp_path / "out"
    )
    expected = glm("died ~ cost + arm", FRAME).predict()
    assert chances(tmp_path / "out", with_dots_for_thousands(FRAME, tmp_path / "new")) == pytest.approx(
        expected, abs=1e-6
    )
    assert chances(tmp_path / "out", CSV(FRAME.astype({"cost": float}), tmp_path / "new")) == pytest.approx(
        expected, abs=1e-6
    )


def test_a_sites_own_file_is_read_with_that_sites_keys(tmp_path):
    data = {"sites": {"south": {"recode": {"age": 1 / 12}}}}
    converged(
        job_over(tmp_path, "died ~ age", FRAME, data=data, south={"age": lambda part: part.age * 12}), tmp_path / "out"
    )
    expected = glm("died ~ age", FRAME).predict()
    assert chances(tmp_path / "out", tmp_path / "south.csv") == pytest.approx(expected[120:200], abs=1e-6)
    assert chances(
        tmp_path / "out", CSV(FRAME.assign(age=FRAME.age * 12), tmp_path / "new"), "--site", "south"
    ) == pytest.approx(expected, abs=1e-6)
    assert chances(tmp_path / "out", tmp_path / "west.csv") == pytest.approx(expected[200:], abs=1e-6)


def test_every_reading_key_is_a_flag(tmp_path):
    assert all(
        f"--{key.replace('_', '-')} " in cli("predict", "--help").out for key in [*Reading.model_fields, "letter_case"]
    )
    converged(job_over(tmp_path, "died ~ age + arm + entry"), tmp_path / "out")
    (tmp_path / "new.csv").write_text("60,P,01/02/20\n-9,D,01/02/20\n")
    (tmp_path / "plain.csv").write_text("age,arm,entry\n60,placebo,2020-02-01\n,drug,2020-02-01\n")
    expected = pytest.approx(chances(tmp_path / "out", tmp_path / "plain.csv"), nan_ok=True)
    flags = ["--columns", "age,arm,entry", "--missing", "-9", "--date-format", "%d/%m/%y", "--codes", "age=number"]
    assert (
        chances(tmp_path / "out", tmp_path / "new.csv", *flags, "--recode", 'arm = { P = "placebo", D = "drug" }')
        == expected
    )
    keys = {
        "columns": ["age", "arm", "entry"],
        "missing": [-9],
        "date_format": "%d/%m/%y",
        "recode": {"arm": {"P": "placebo"}},
    }
    assert chances(tmp_path / "out", tmp_path / "new.csv", "--job", write_job(tmp_path, {"data": keys})) == expected
    assert "--recode takes an entry" in cli("predict", tmp_path / "out", tmp_path / "new.csv", "--recode", "arm").err


def test_each_rows_site_comes_from_a_column_or_is_asked_for(tmp_path):
    converged(job_over(tmp_path, "died ~ arm + site()", FRAME), tmp_path / "out")
    assert chances(tmp_path / "out", CSV(FRAME, tmp_path / "new")) == pytest.approx(
        glm("died ~ arm + site", FRAME).predict(), abs=1e-6
    )
    assert "--site NAME" in cli("predict", tmp_path / "out", CSV(FRAME.drop(columns="site"), tmp_path / "new")).err
