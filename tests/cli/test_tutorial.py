"""The tutorial's commands print what it shows, and its figures are statsmodels'."""

import json
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from support import ROOT, cli

BLOCK = re.compile(r"(?:`([\w-]+\.toml)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def test_the_tutorial(tmp_path, monkeypatch):
    (_, _, first), *blocks = BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text())
    assert first == "cp -r configs/tutorial mine\ncd mine\n"
    monkeypatch.chdir(folder := shutil.copytree(ROOT / "configs" / "tutorial", tmp_path / "mine"))
    for name, kind, text in blocks:
        if kind == "toml":
            (folder / name).write_text(text)
        elif kind == "sh":
            for program, *arguments in map(shlex.split, text.splitlines()):
                finished = cli(*arguments)
                assert program == "starfed" and finished.code == 0 and "warning" not in finished.err, finished.err
        else:
            assert not set(filter(None, text.splitlines())) - set(finished.out.splitlines())

    pooled = pd.concat(pd.read_csv(path).assign(site=path.stem) for path in folder.glob("*.csv")).dropna()
    pooled = pooled.assign(
        high=1 * (pooled.arm == "high"), low=1 * (pooled.arm == "low"), y=1 * (pooled.readmitted == "yes")
    )
    terms = "high + low + age + sex + np.log(crp)"
    logistic = smf.logit(f"y ~ {terms} + site", pooled).fit(disp=0)
    cox = smf.phreg(f"days ~ {terms}", pooled, status="died", strata="site", ties="efron").fit()
    expected = {"logistic": logistic.params["high"], "cox": np.asarray(cox.params)[cox.model.exog_names.index("high")]}
    for name, value in expected.items():
        assert json.loads((folder / name / "model.json").read_text())["coefficients"]["arm[high]"] == pytest.approx(
            value
        )
