"""Visits to each site, set-up included, and megabytes: on the public data in data/, and on seeded problems."""

import argparse
import json
import logging
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import starfed
from benchmarks.ordinary_fits import LOSSES, OrdinaryFit
from benchmarks.separated import KINDS, Separable
from starfed_agent.readers.toml import read_toml

ROOT = Path(__file__).parent.parent
_ADULT = "income ~ age * sex + I(age^2) + `education-num` + relationship + `hours-per-week`"
_UNPENALISED: dict[str, tuple[str, dict[str, Any], str]] = {
    "heart": ("heart", {}, "logistic"),
    "ucla": ("ucla", {}, "logistic"),
    "cnsim": ("cnsim", {}, "logistic"),
    "adult": ("adult", {"formula": _ADULT}, "logistic"),
    "wine, quality above 6": ("wine", {"positive": "> 6"}, "logistic"),
    "wine, Poisson": ("wine", {}, "poisson"),
    "bike": ("bike", {}, "poisson"),
    "wine, least squares": ("wine", {}, "squared"),
    "parkinsons": ("parkinsons", {}, "squared"),
}
_PENALISED = ("heart", "a9a-20", "a9a-100", "mushrooms", "adult")


def public_jobs(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    def case(name: str) -> dict[str, Any]:
        text = json.dumps(read_toml(ROOT / "configs" / "cases" / f"{name}.toml"))
        return dict(json.loads(text.replace("../../data", folder.as_posix())))

    for title, (name, keys, loss) in _UNPENALISED.items():
        data = {key: value for key, value in case(name)["data"].items() if key != "label" or "formula" not in keys}
        yield title, {"data": data | keys, "model": {"loss": loss}}
    yield from ((f"{name}, with its penalty", case(name)) for name in _PENALISED)


def visits_of(result: starfed.Result) -> int:
    return max(int(each["rounds"]) for each in result.details["agents"].values())


def is_called_separated(result: starfed.Result) -> bool:
    return "perfectly separated" in (result.details["reason"] or "")


def _in_words(counts: list[int]) -> str:
    return (
        f"median {statistics.median(counts):g} ({min(counts)} to {max(counts)}) of {len(counts)}" if counts else "none"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["public", "ordinary", "separated"])
    parser.add_argument("--data", type=Path, default=ROOT / "data")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--method", type=json.loads, default={}, help='keys of [method], as in {"name": "newton"}')
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for title, job in public_jobs(options.data) if "public" in options.parts and options.data.is_dir() else ():
        result = starfed.simulate(job | {"method": options.method})
        megabytes = (result.details["bytes_up"] + result.details["bytes_down"]) / 1e6
        print(f"{title}: {result.details['status']}, {visits_of(result)} visits, {megabytes:.3g} MB", flush=True)
    with tempfile.TemporaryDirectory() as name:

        def fit(problem: OrdinaryFit) -> starfed.Result:
            return starfed.simulate(problem.job(Path(name) / "rows.csv", max_rounds=6000, **options.method))

        for loss in LOSSES if "ordinary" in options.parts else ():
            results = [fit(OrdinaryFit.draw(loss, seed)) for seed in range(options.seeds)]
            print(f"{loss}: {_in_words([visits_of(each) for each in results if each.converged])}", flush=True)
        for kind in KINDS if "separated" in options.parts else ():
            problems = [Separable.of_kind(kind, seed // 2, bool(seed % 2)) for seed in range(options.seeds)]
            pairs = [(each.is_separated, fit(each)) for each in problems]
            named = [visits_of(result) for truth, result in pairs if truth and is_called_separated(result)]
            finite = [visits_of(result) for truth, result in pairs if not truth and result.converged]
            wrong = sum(result.converged if truth else is_called_separated(result) for truth, result in pairs)
            print(
                f"{kind}: named in {_in_words(named)}, {sum(each > 15 for each in named)} over 15; finite in "
                f"{_in_words(finite)}; {wrong} wrong, {len(pairs) - len(named) - len(finite) - wrong} undecided",
                flush=True,
            )


if __name__ == "__main__":
    main()
