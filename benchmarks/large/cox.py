"""A Cox model with the test of proportional hazards at one site, against R's read.csv, coxph and cox.zph."""

import json
import shutil
from pathlib import Path

from benchmarks.large.commands import STARFED_RUN, best_in_turns
from benchmarks.large.tables import PATIENT_TERMS, patients, with_distinct_times

FORMULA = f"Surv(time, status) ~ {PATIENT_TERMS}"
_IN_R = f"""
library(survival)
fit <- coxph({FORMULA}, read.csv("site.csv"), x = TRUE)
test <- cox.zph(fit, transform = "identity")
cat(sprintf("%.15g", c(coef(fit)["age"], fit$concordance["concordance"], test$table["GLOBAL", "chisq"])))
"""


def write_job(folder: Path, rows: int) -> None:
    with_distinct_times(patients(rows)).write_csv(folder / "site.csv")
    model = 'loss = "cox"\ntime_transform = "identity"'
    (folder / "job.toml").write_text(f'[data]\nfiles = ["site.csv"]\nformula = "{FORMULA}"\n[model]\n{model}\n')


def compare(folder: Path, rows: int, repeats: int) -> None:
    if not shutil.which("Rscript"):
        raise SystemExit("this needs R, with its package survival")
    (folder / "fit.R").write_text(_IN_R)
    seconds = []
    for count in (rows // 10, rows):
        write_job(folder, count)
        best = best_in_turns({"R": ["Rscript", "fit.R"], "starfed": STARFED_RUN}, folder, repeats)
        ours, theirs = best["starfed"], best["R"]
        print(f"{count:,} distinct times: starfed run {ours}; R {theirs}; Starfed takes {ours.against(theirs)}")
        print(f"  a coefficient, the concordance and the overall test differ by {_apart(folder, theirs.output):.0e}")
        seconds.append(ours)
    print(f"ten times the rows take {seconds[1].against(seconds[0])}")


def _apart(folder: Path, from_r: str) -> float:
    """The greatest relative difference."""
    model = json.loads((folder / "out" / "model.json").read_text())
    survival = model["survival"]
    ours = model["coefficients"]["age"], survival["concordance"], survival["proportional_hazards_overall"]["statistic"]
    return float(max(abs(own / float(text) - 1) for own, text in zip(ours, from_r.split(), strict=True)))
