"""Bad input, outputs, and users' text in them."""

import csv
import html.parser
import io
import json
import sys

import numpy as np
import pytest

import starfed
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.readers.toml import read_toml
from starfed_simulation.bench.privacy import PrivacyBenchmark
from starfed_simulation.bench.spec import Benchmark
from support import ROOT, cli, frame_of, make_data, write_job, write_sites

FRAME = frame_of(*make_data())
DATA = '[data]\nfiles = ["a.csv", "b.csv"]\nlabel = "y"\n'


@pytest.mark.parametrize("command", ["simulate", "run"])
@pytest.mark.parametrize(
    ("job", "says"),
    [
        (DATA.replace("b.csv", "gone.csv"), "gone.csv: No such file"),
        (DATA.replace("b.csv", "other/a.csv"), "duplicate agent name 'a'"),
        (DATA + "lable = 1\n", "job.toml: unknown key 'data.lable'; did you mean 'label'?"),
        (DATA + "l2 = 1\n", "it belongs under [model]"),
        (DATA + "[modle]\n", "did you mean 'model'?"),
        (DATA + "[model]\nl2 = -1\n", "model.l2: should be greater than or equal to 0"),
        (DATA + "[model]\nl2 = nan\n", "model.l2: should be"),
        (DATA + '[model]\nloss = "probit"\n', "model.loss: should be 'logistic'"),
        (DATA + "[network]\nin_flight = 0\n", "network.in_flight: should be greater than or equal to 1, or"),
        (DATA + '[network]\nagents = ["a", "z"]\n', "unknown agent 'z'"),
        (DATA + "[data.sites.z]\n", "data.sites names 'z'"),
        (DATA + 'file = "C:\\Users\\x"\n', "line 4"),
        ('[data]\nlabel = "y"\n', "names no data"),
        ("", "is empty"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_bad_job_exits_2_with_its_cause(tmp_path, command, job, says):
    write_sites(tmp_path, FRAME, 2)
    (tmp_path / "job.toml").write_text(job)
    finished = cli(command, tmp_path / "job.toml", "--out", tmp_path / "out")
    assert finished.code == 2 and says in finished.err and not (tmp_path / "out" / "result.json").exists()


@pytest.mark.parametrize(
    ("frame", "data", "model", "says"),
    [
        (FRAME, {"label": "z"}, {}, "site 'a': a.csv has no column 'z'"),
        (FRAME, {"features": ["x9"]}, {}, "no column 'x9'"),
        (FRAME, {"exclude": ["x9"]}, {}, "no site has a column 'x9'"),
        (FRAME, {"features": ["x0"], "categorical": ["x9"]}, {}, "no column 'x9'"),
        (FRAME.assign(y=1), {}, {}, "only one value"),
        (FRAME.assign(y=0.1), {}, {"loss": "squared"}, "only one value"),
        (FRAME.assign(x0=np.nan), {}, {}, "'x0' is empty at a site"),
        (FRAME.assign(y=-FRAME.y), {}, {"loss": "poisson"}, "a negative count"),
        (FRAME, {"weights": "x0"}, {}, "a negative weight"),
        (FRAME, {"formula": "y ~ log(x0)"}, {}, "log(x0) is not a finite number"),
        (FRAME.assign(x0=FRAME.x0 * 1e200), {}, {}, "too large"),
    ],
)
def test_bad_data_exits_2_with_its_cause(tmp_path, frame, data, model, says):
    job = write_job(tmp_path, {"data": {"files": write_sites(tmp_path, frame), "label": "y"} | data, "model": model})
    finished = cli("simulate", job, "--out", tmp_path / "out")
    assert finished.code == 2 and says in finished.err


def test_other_bad_arguments_exit_2(tmp_path):
    job = write_job(tmp_path, {"data": {"files": write_sites(tmp_path, FRAME), "label": "y"}})
    for arguments, says in [
        (["simulate", tmp_path / "none.toml"], "cannot read"),
        (["simulate", job, "--out", job], "cannot make the folder"),
        (["server", job, "--listen", "7461"], "HOST:PORT"),
        (["server", job, "--tls", tmp_path], "ca.pem"),
        (["predict", job, tmp_path / "a.csv"], "not a Starfed model"),
    ]:
        finished = cli(*arguments)
        assert finished.code == 2 and says in finished.err


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert 'pip install ".[demo]"' in cli("demo", "--out", tmp_path).err


def test_no_certificate_exits_3(tmp_path):
    job = {"data": {"files": write_sites(tmp_path, FRAME), "label": "y"}, "method": {"max_rounds": 9}}
    assert cli("simulate", write_job(tmp_path, job), "--out", tmp_path).code == 3
    assert "not certified" in cli("predict", tmp_path, tmp_path / "a.csv").err


def test_users_text_stays_text_in_the_page_the_csv_and_the_terminal(tmp_path):
    frame = FRAME.rename(columns={"x0": "<script>x</script>", "x1": "\x1b[2Jclear"})
    frame = frame.assign(y=np.where(FRAME.y, "=cmd()", "@no"), site=["<img src=x>", "a&b"] * 120)
    frame.to_csv(tmp_path / "all.csv", index=False)
    job = write_job(tmp_path, {"data": {"file": "all.csv", "split_by": "site", "label": "y", "holdout": 0.2}})
    finished = cli("simulate", job, "--out", tmp_path)
    assert finished.code == 0 and "robust SE" in finished.out and "\x1b" not in finished.out + finished.err
    tags, parser, page = [], html.parser.HTMLParser(), (tmp_path / "report.html").read_text()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not [tag for tag, attributes in tags if tag in ("script", "img") or {"src", "href"} & set(attributes)]
    assert [tag for tag, _ in tags].count("svg") == 5 and "&lt;script&gt;" in page and "&lt;img src=x&gt;" in page
    rows = list(csv.reader(io.StringIO(cli("predict", tmp_path, tmp_path / "all.csv").out)))
    assert {row[0] for row in rows[1:]} == {"'=cmd()", "'@no"}
    assert all(json.loads((tmp_path / name).read_text())["format"] == 1 for name in ("model.json", "result.json"))


def test_the_public_api():
    assert all(getattr(starfed, name) for name in starfed.__all__)
    centres = {"a": 1.0, "b": 4.0}
    functions = {
        n: starfed.LocalFunction(1, lambda x, c=c: (np.cosh(x[0] - c), np.sinh(x - c))) for n, c in centres.items()
    }
    for method in ({}, {"curvature": "none"}, {"name": "varag"}):
        result = starfed.simulate({"method": method}, functions=functions)
        assert result.converged and result.model["coefficients"]["0"] == pytest.approx(2.5, abs=1e-5)
    with pytest.raises(starfed.InputError, match="Lipschitz"):
        starfed.simulate({"method": {"steps": "paper"}}, functions=functions)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.toml")), ids=lambda path: path.name)
def test_every_example_is_well_formed(path):
    kind = PrivacyBenchmark if "epsilons" in read_toml(path) else Benchmark
    assert kind.check(read_toml(path), path.name) if path.parent.name == "bench" else LocalJob.load(path)
