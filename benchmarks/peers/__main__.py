"""Fits one logistic regression with Starfed, Flower and NVIDIA FLARE as real processes, and prints their costs."""

import argparse
import contextlib
import functools
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.peers import isolation, ours, problems, tuning
from benchmarks.peers.flare import launch as flare
from benchmarks.peers.flower import launch as flower
from benchmarks.peers.plan import Averaging, Dropout, Newton
from benchmarks.peers.problems import Problem
from benchmarks.peers.trial import ROUGH_ACCURACY, Outcome, Trial, TrialError

_DATA = {"generated": problems.generated, "heart": problems.heart}
_TUNERS: dict[str, Callable[[Problem, Dropout], Averaging | Newton]] = {
    "fedavg": tuning.best_averaging,
    "newton": tuning.best_newton,
}
_CONTENDERS = ["starfed", *(f"{way}-{method}" for way in ("flower", "superlink", "flare") for method in _TUNERS)]
_SLOW = ["superlink-fedavg", "superlink-newton"]  # run only when named, and with no dropout
_PEER_OF = {"flower": "flower", "superlink": "flower", "flare": "flare"}
_COLUMNS = [
    *("Dropout", "Contender", "Rounds", f"Rounds to {ROUGH_ACCURACY}", "Start-up kB", "Fit kB"),
    *("Start-up s", "Fit s", "Distance", "From all sites' fit"),
]


class Bench:
    def __init__(self, problem: Problem, environments: dict[str, Path], patience: int, flare_poll: float) -> None:
        self._problem, self._environments, self._patience = problem, environments, patience
        self._runs: dict[str, Callable[[Trial, Averaging | Newton], Outcome]] = {
            "flower": flower.run_streams,
            "superlink": flower.run_superlink,
            "flare": functools.partial(flare.run, poll=flare_poll),
        }
        self.settings: dict[tuple[str, Dropout], Averaging | Newton] = {}

    def _best(self, method: str, dropout: Dropout) -> Averaging | Newton:
        key = method, Dropout.NONE if dropout is Dropout.BRIEF else dropout  # waiting changes no iterate
        if key not in self.settings:
            self.settings[key] = _TUNERS[method](self._problem, key[1])
        return self.settings[key]

    def measure(self, contender: str, dropout: Dropout) -> Outcome:
        way, _, method = contender.partition("-")
        folder = Path(tempfile.mkdtemp(prefix="peers-"))
        environment = self._environments[_PEER_OF[way]] if method else Path(sys.prefix)
        try:
            with contextlib.closing(Trial(folder, self._problem, dropout, self._patience, environment)) as trial:
                outcome = self._runs[way](trial, self._best(method, dropout)) if method else ours.run(trial)
        except TrialError as error:
            sys.exit(f"{contender}, dropout {dropout}: {error}\nThe logs are in {folder}")
        shutil.rmtree(folder)
        return outcome


def _cells(outcomes: list[Outcome], problem: Problem, dropout: Dropout) -> list[str]:
    def median(field: str) -> float:
        return float(statistics.median(getattr(each, field) or 0 for each in outcomes))

    answers = problem.answer(dropout), problem.answer(Dropout.NONE)
    return [
        *(f"{median(field):g}" if median(field) else "" for field in ("rounds", "rough_rounds")),
        *(f"{median(field) / 1000:,.0f}" for field in ("start_bytes", "fit_bytes")),
        f"{median('start_seconds'):.1f}",
        f"{median('fit_seconds'):.2f}",
        *(f"{max(answer.distance(each.coefficients) for each in outcomes):.2g}" for answer in answers),
    ]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--data", choices=_DATA, default="generated")
    parser.add_argument(
        "--only", nargs="+", choices=_CONTENDERS, default=[each for each in _CONTENDERS if each not in _SLOW]
    )
    parser.add_argument("--dropout", nargs="+", type=Dropout, choices=list(Dropout), default=list(Dropout))
    parser.add_argument("--repeats", type=int, default=1, help="the median is shown")
    parser.add_argument("--patience", type=int, default=2, metavar="SECONDS", help="raise it on a busy machine")
    parser.add_argument("--flare-poll", type=float, default=flare.POLL_SECONDS, metavar="SECONDS")
    parser.add_argument("--environments", type=Path, default=Path(".venv/peers"), help="where the peers are installed")
    options = parser.parse_args()
    if options.data == "heart" and not problems.HEART.is_dir():
        parser.error(f"the heart disease files are not in {problems.HEART}")
    if set(options.only) & set(_SLOW) and Dropout.NONE not in options.dropout:
        parser.error("the SuperLink is run only with `--dropout none`")
    if min(options.repeats, options.patience, options.flare_poll) <= 0:
        parser.error("--repeats, --patience and --flare-poll must be positive")
    return options


def main() -> None:
    options = _options()
    peers = {_PEER_OF[contender.partition("-")[0]] for contender in options.only if contender != "starfed"}
    environments = {peer: isolation.environment(peer, options.environments.resolve()) for peer in peers}
    isolation.enter_namespaces()
    problem = _DATA[options.data]()
    bench = Bench(problem, environments, options.patience, options.flare_poll)
    print("| " + " | ".join(_COLUMNS) + " |\n" + "|---" * len(_COLUMNS) + "|")
    for dropout in options.dropout:
        for contender in options.only:
            if contender in _SLOW and dropout is not Dropout.NONE:
                continue
            outcomes = [bench.measure(contender, dropout) for _ in range(options.repeats)]
            print("| " + " | ".join([dropout, contender, *_cells(outcomes, problem, dropout)]) + " |", flush=True)
    for (_, dropout), method in bench.settings.items():
        print(f"Dropout {dropout}: {method}")


if __name__ == "__main__":
    main()
