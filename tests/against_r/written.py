"""Every family with every form of formula, from separate sites, against R on the pooled rows."""

import argparse
import logging
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import starfed
from against_r.written_models import WrittenModel, every_model, patients
from starfed_agent.offline.predict import predict
from starfed_core.job.data_table import Reading
from starfed_core.results.model import FittedModel

_PACKAGES = 'for (p in c("survival", "MASS", "sandwich", "brglm2")) loadNamespace(p)'
_CLOSE = 1e-4
"""In standard errors for an estimate, and as a share for any other figure."""


def has_r() -> bool:
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", _PACKAGES], capture_output=True).returncode
    )


def fit_in_r(models: list[WrittenModel], folder: Path) -> None:
    for model in models:
        patients(model.seed).to_csv(folder / f"{model.seed}.csv", index=False)
    (folder / "calls.tsv").write_text("".join(f"{model.seed}\t{model.in_r}\n" for model in models))
    subprocess.run(["Rscript", Path(__file__).with_name("written.R"), folder], check=True)


def figures_in_r(model: WrittenModel, folder: Path) -> dict[str, np.ndarray]:
    lines = (line.split("\t") for line in (folder / f"{model.seed}.r").read_text().replace("NA", "NaN").splitlines())
    return {name: np.array(values, dtype=float) for name, *values in lines}


def figures_of(result: starfed.Result, path: Path, kept: np.ndarray) -> dict[str, object]:
    model = FittedModel.model_validate(result.model)
    figures = model.inference.model_dump() | (model.survival.model_dump() if model.survival else {})
    tests = model.inference.term_tests.values()
    figures |= {
        "estimates": result.table().estimate,
        "errors": list(model.standard_errors.values()),
        "robust": list(model.inference.robust_standard_errors.values()),
        "wald": [test.statistic * (test.degrees_of_freedom if test.distribution == "F" else 1) for test in tests],
        "theta": model.theta,
    }
    if model.survival:
        trends = [*model.survival.proportional_hazards.values(), model.survival.proportional_hazards_overall]
        return figures | {"trends": [test.statistic for test in trends]}
    rows, predictions = patients(int(path.stem)).iloc[kept.astype(int)], []
    for site, own in rows.groupby("site"):
        own.to_csv(new := path.with_suffix(".new.csv"), index=False)
        columns = predict(model, new, Reading(), "error", site)
        predictions += list(columns.get("probability", columns["prediction"]))
    return figures | {"predictions": predictions}


def differences(result: starfed.Result, in_r: dict[str, np.ndarray], path: Path) -> list[str]:
    ours, found = figures_of(result, path, in_r["kept"]), []
    for name in sorted(in_r.keys() - {"kept"}):
        own = np.atleast_1d(np.array(ours[name], dtype=float))
        scale = in_r["errors"] if name == "estimates" else np.abs(in_r[name]) + (name in ("wald", "trends"))
        if own.shape != in_r[name].shape or not (np.abs(own - in_r[name]) <= _CLOSE * scale).all():
            found.append(f"{name}: {own[:8]} against {in_r[name][:8]}")
    return found


def passes(result: starfed.Result) -> float:
    return result.details["rounds"] / len(result.details["agents"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="a part of the name of a family or a form")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    models = [each for each in every_model(options.first) if options.only in f"{each.family}/{each.form}"]
    counts, taken = Counter[str](), defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        fit_in_r(models, folder := Path(name))
        for model in models:
            path, in_r = folder / f"{model.seed}.csv", figures_in_r(model, folder)
            try:
                result = starfed.simulate(model.job(str(path)))
            except starfed.InputError as error:
                faults = [str(error)]
            else:
                if not in_r:
                    counts[f"R fails, and ours is {result.status}"] += 1
                    continue
                faults = differences(result, in_r, path) if result.converged else [result.details["reason"]]
                taken[model.family].append(passes(result))
            counts["FAULT" if faults else "agrees with R"] += 1
            if faults:
                print(model, *faults, sep="\n  ", flush=True)
    for family, own in taken.items():
        print(f"{family:28} passes: median {np.median(own):.0f}, most {max(own):.0f}")
    for found, count in counts.most_common():
        print(f"{count:6,} {found}")
    sys.exit("FAULT" in counts)


if __name__ == "__main__":
    main()
