"""Prediction after a fit by columns."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import reference
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.service.state import keep_coefficients
from starfed_agent.sources.file import FileSource
from support import cli, make_data, write_columns

X, Y = make_data(raw=True)
W = reference.logistic(X, Y)
FITTED = expit(W[0] + X @ W[1:])


def fit_sites(folder, release, **model):
    """Both sites call their columns x0 and x1, and the ids look like formulas."""
    data = write_columns(folder, X, Y, 2)
    for name in ("a", "b", "labels"):
        frame = pd.read_csv(folder / f"{name}.csv").rename(columns={"x2": "x0", "x3": "x1"})
        frame.assign(id="=" + frame.id).to_csv(folder / f"{name}.csv", index=False)
    sites = {name: FileSource(name, folder / f"{name}.csv", Policy.of_site(release=name in release)) for name in "ab"}
    simulate_job(LocalJob.load({"data": data, "model": model}), folder, sites)
    for name, site in sites.items():
        (folder / name).mkdir(exist_ok=True)
        keep_coefficients(site.own_solution, folder / name, "")


def score_part(folder, name):
    (folder / f"{name}-part.csv").write_text(cli("predict", folder / name, folder / f"{name}.csv").out)
    return folder / f"{name}-part.csv"


def chances(finished):
    frame = pd.read_csv(io.StringIO(finished.out))
    return frame.set_index(frame.id.str.removeprefix("'=p").astype(int)).probability.sort_index().to_numpy()


@pytest.mark.parametrize("release", ["", "a", "ab"])
def test_parts_and_released_columns_add_up_to_the_pooled_prediction(tmp_path, release):
    fit_sites(tmp_path, release)
    files = [tmp_path / f"{name}.csv" if name in release else score_part(tmp_path, name) for name in "ba"]
    assert chances(cli("predict", tmp_path, *files)) == pytest.approx(FITTED, abs=1e-8)


def test_one_table_of_all_columns_names_the_shared_ones_by_site(tmp_path):
    fit_sites(tmp_path, "ab")
    pd.DataFrame(X, columns=["a.x0", "a.x1", "b.x0", "b.x1"]).to_csv(tmp_path / "all.csv", index=False)
    predicted = pd.read_csv(io.StringIO(cli("predict", tmp_path, tmp_path / "all.csv").out))
    assert predicted.probability.to_numpy() == pytest.approx(FITTED, abs=1e-8)


def test_a_row_that_one_site_lacks_is_left_blank(tmp_path):
    fit_sites(tmp_path, "")
    pd.read_csv(tmp_path / "b.csv").query("id != '=p7'").to_csv(tmp_path / "b.csv", index=False)
    finished = cli("predict", tmp_path, score_part(tmp_path, "a"), score_part(tmp_path, "b"))
    assert list(np.flatnonzero(np.isnan(chances(finished)))) == [7]


def test_parts_that_do_not_make_up_the_model_are_refused(tmp_path):
    fit_sites(tmp_path, "", l2=0.1)
    stale = score_part(tmp_path, "a").rename(tmp_path / "stale.csv")
    fit_sites(tmp_path, "")
    part = score_part(tmp_path, "b")
    assert "not this one" in cli("predict", tmp_path, stale, part).err
    assert "lacks the coefficients that 'a' kept" in cli("predict", tmp_path, part).err
    assert "two files hold the part of 'b'" in cli("predict", tmp_path, part, part).err
    fit_sites(tmp_path, "ab")
    other = (tmp_path / "b.csv").rename(tmp_path / "other.csv")
    assert "name it after that site" in cli("predict", tmp_path, tmp_path / "a.csv", other).err
