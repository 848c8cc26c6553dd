"""A trial at three uneven sites, jobs over it in any file form, and statsmodels' fits to its pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from corpus import forms
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from support import converged

_RNG, _ROWS = np.random.default_rng(18), 260
_AGE, _ARM, _GRADE = _RNG.integers(35, 88, _ROWS), _RNG.choice(["drug", "placebo"], _ROWS), _RNG.integers(1, 4, _ROWS)
_RISK = 0.03 * (_AGE - 60) + 0.6 * (_ARM == "placebo") + 0.3 * _GRADE
_DEATH, _CENSORING = _RNG.exponential(900 * np.exp(-_RISK)), _RNG.uniform(100, 1500, _ROWS)
_ENTRY = pd.Timestamp("2018-06-01") + pd.to_timedelta(_RNG.integers(0, 900, _ROWS), "D")
TRIAL = pd.DataFrame(
    {
        "age": _AGE,
        "arm": _ARM,
        "grade": _GRADE,
        "x": _RNG.normal(size=_ROWS).round(2),
        "days": (_DAYS := np.ceil(np.minimum(_DEATH, _CENSORING)).astype(int)),
        "died": 1 * (_DEATH < _CENSORING),
        "entry": _ENTRY,
        "exit": _ENTRY + pd.to_timedelta(_DAYS, "D"),
        "site": np.repeat(["north", "south", "west"], [120, 80, 60]),
    }
)
CSV, SECURE = forms.OF_FIRST_RELEASE["csv"], {"privacy": {"secure_sums": True}}


def job_over(folder, formula, frame=TRIAL, write=CSV, model=None, data=None, **at_site):
    """`at_site` gives a site its own writer, or else new columns as for `assign`."""
    files = []
    for site, part in frame.groupby("site"):
        own = at_site.get(site, {})
        part = part.drop(columns="site").assign(**own if isinstance(own, dict) else {})
        files.append(str((write if isinstance(own, dict) else own)(part, folder / site)))
    return {"data": {"files": files, "formula": formula} | (data or {}), "model": model or {}}


def warnings_of(result):
    return [note.removeprefix("warning: ") for note in result.details["notes"] if note.startswith("warning")]


def guarded_warnings(job):
    """From agents with the default rules."""
    sites = {name: FileSource(name, path, Policy.of_site()) for name, (path, _) in LocalJob.load(job).files().items()}
    return simulate_job(LocalJob.load(job), sources=sites).result.warnings


def cox(terms, frame=TRIAL, strata=("site",), **options):
    groups = frame.groupby(list(strata)).ngroup()
    return smf.phreg(f"days ~ {terms}", frame, status=frame.died, strata=groups, ties="efron", **options).fit()


def glm(formula, frame=TRIAL, family=sm.families.Binomial, **options):
    return smf.glm(formula, frame, family=family(), **options).fit(tol=1e-13)


def assert_fits_as(job, expected):
    """The coefficients and their standard errors, in any order. Returns the result."""
    result = converged(job)
    found = dict(result.model["coefficients"]) | ({} if "survival" in result.model else {"": result.model["intercept"]})
    assert sorted(found.values()) == pytest.approx(sorted(expected.params), rel=1e-5, abs=1e-6)
    assert sorted(result.model["standard_errors"].values()) == pytest.approx(sorted(expected.bse), rel=1e-4)
    return result
