"""What the benchmark and a peer's processes tell each other. They do it through files, which cost the peer no bytes."""

import json
import pickle
import time
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from benchmarks.peers.logistic import Floats, Rows, packed, unpacked

ACCURACY = 1e-4  # in standard errors: what Starfed's certificate promises
MOST_ROUNDS = 500
REPLIES_BEFORE_DROPOUT = 2
OUTAGE_SECONDS = 5


class Dropout(StrEnum):
    NONE = "none"
    BRIEF = "brief"
    FINAL = "final"


@dataclass(frozen=True)
class Answer:
    """A pooled fit, on the data's own scale."""

    coefficients: Floats
    errors: Floats

    def distance(self, coefficients: Floats) -> float:
        """The largest difference, in standard errors."""
        return float(np.max(np.abs(coefficients - self.coefficients) / self.errors))


@dataclass(frozen=True)
class Averaging:
    """FedAvg with momentum at the server. Local steps bias its limit, so only the early rounds take several."""

    step: float
    momentum: float = 0.0
    server_step: float = 1.0
    local_steps: int = 1
    early_rounds: int = 0

    def reply(self, rows: Rows, weights: Floats, number: int) -> Floats:
        return rows.descend(weights, self.step, self.local_steps if number <= self.early_rounds else 1)


@dataclass(frozen=True)
class Newton:
    damping: float = 1.0

    def reply(self, rows: Rows, weights: Floats, number: int) -> Floats:
        return np.concatenate([rows.score(weights), packed(rows.information(weights))])

    def advance(self, weights: Floats, mean_reply: Floats) -> Floats:
        score, information = split_reply(mean_reply, len(weights))
        return weights + self.damping * np.linalg.solve(information, score)


@dataclass(frozen=True)
class Round:
    time: float
    coefficients: Floats


@dataclass(frozen=True)
class Plan:
    folder: Path
    sites: list[str]  # the last one drops out
    dropout: Dropout
    patience: int  # seconds
    method: Averaging | Newton
    target: Answer
    to_raw: Floats  # takes weights on standardised columns to coefficients on the data's scale

    def save(self) -> None:
        (self.folder / "plan.pickle").write_bytes(pickle.dumps(self))

    @classmethod
    def load(cls, folder: str) -> Self:
        plan = pickle.loads(Path(folder, "plan.pickle").read_bytes())
        assert isinstance(plan, cls)
        return plan

    @property
    def start(self) -> Floats:
        return np.zeros(len(self.to_raw))

    @property
    def least_sites(self) -> int:
        return len(self.sites) - (self.dropout is Dropout.FINAL)

    def end_round(self, weights: Floats) -> bool:
        """Note the server's model, and say whether it may stop. A peer is told this for nothing."""
        coefficients = self.to_raw @ weights
        with (self.folder / "rounds").open("a") as file:
            file.write(json.dumps([time.time(), coefficients.tolist()]) + "\n")
        is_over = self.target.distance(coefficients) <= ACCURACY or len(_lines(self.folder / "rounds")) >= MOST_ROUNDS
        if is_over:
            self.end()
        return is_over

    def end(self) -> None:
        (self.folder / "over").touch()

    def is_over(self) -> bool:
        return (self.folder / "over").exists()

    def rounds(self) -> list[Round]:
        return [Round(when, np.array(values)) for when, values in map(json.loads, _lines(self.folder / "rounds"))]

    def times_asked(self, site: str) -> list[float]:
        return [float(line) for line in _lines(self.folder / f"{site}.asked")]


@dataclass(frozen=True)
class Site:
    """The client code, which is the same under both peers."""

    plan: Plan
    name: str

    @cached_property
    def rows(self) -> Rows:
        table = np.load(self.plan.folder / f"{self.name}.npy")
        return Rows(np.ascontiguousarray(table[:, :-1]), table[:, -1])

    def reply(self, weights: Floats, number: int) -> Floats:
        with (self.plan.folder / f"{self.name}.asked").open("a") as file:
            file.write(f"{time.time()}\n")
        return self.plan.method.reply(self.rows, weights, number)


def split_reply(reply: Floats, size: int) -> tuple[Floats, Floats]:
    return reply[:size], unpacked(reply[size:], size)


def _lines(path: Path) -> list[str]:
    return path.read_text().splitlines() if path.exists() else []
