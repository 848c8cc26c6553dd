"""How often the warnings about sites fire on the public data in data/: every case of configs/cases as it stands,
and its tables dealt to sites at random, by label, and by each of their categories."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import starfed
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.readers.toml import read_toml

CASES = Path(__file__).parent.parent / "configs" / "cases"
_SPLITS = {
    "adult": ["race", "relationship", "education", "sex"],
    "bike": ["mnth", "weekday", "yr"],
    "ucla": ["rank"],
    "parkinsons": ["sex"],
}
_SURVIVAL = {"lung": ("time", "sex"), "veteran": ("time", "celltype"), "cgd": ("status", "center")}


def jobs() -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted(CASES.glob("*.toml")):
        job = read_toml(path)
        data = {key: value for key, value in job["data"].items() if not key.startswith("split")}
        if "label" in data or "formula" in data:  # LIBSVM columns are not compared
            yield path.stem, job
        if "file" in data and ("label" in data or "formula" in data):
            splits = [{"split": count, "split_order": order} for count in (3, 20) for order in ("random", "label")]
            for split in splits + [{"split_by": column} for column in _SPLITS.get(path.stem, [])]:
                yield f"{path.stem} {list(split.values())}", job | {"data": data | split}
    for name, (label, column) in _SURVIVAL.items():
        data = {"file": f"../../data/survival/{name}.csv", "label": label, "split_by": column}
        data |= {"features": ["treat", "sex", "age", "height", "weight", "inherit"]} if name == "cgd" else {}
        yield f"{name} by {column}", {"data": data, "model": {"loss": "squared"}}


def main() -> None:
    logging.disable(logging.WARNING)
    runs = warned = 0
    for name, job in jobs():
        try:
            result = simulate_job(LocalJob.load(job | {"method": {"max_rounds": 45}}, CASES)).result
        except starfed.InputError as error:
            print(f"{name}: not run: {error}")
            continue
        warnings = [note for note in result.notes if note.startswith("warning")]
        runs, warned = runs + 1, warned + bool(warnings)
        for warning in warnings:
            print(f"{name}: {warning}")
    print(f"{warned} of {runs} jobs were warned")


if __name__ == "__main__":
    main()
