"""Starfed as its users run it: `server` and `agent`, with the default method, on CSV files with raw columns."""

import json

import numpy as np

from benchmarks.peers.link import LOOPBACK
from benchmarks.peers.plan import REPLIES_BEFORE_DROPOUT, Dropout
from benchmarks.peers.trial import Outcome, Trial, TrialError

_PREFACE_BYTES, _HEADER_BYTES, _DATA = 24, 9, 0  # of HTTP/2


class MessageCounter:
    """Counts the DATA frames that a gRPC client sends in plain text. A message of under 16 kB is one frame."""

    def __init__(self) -> None:
        self._stream, self._next_frame, self._count = b"", _PREFACE_BYTES, 0

    def count_with(self, chunk: bytes) -> int:
        self._stream += chunk
        while len(header := self._stream[self._next_frame :][:_HEADER_BYTES]) == _HEADER_BYTES:
            self._count += header[3] == _DATA
            self._next_frame += _HEADER_BYTES + int.from_bytes(header[:3])
        return self._count


def run(trial: Trial) -> Outcome:
    names = list(trial.problem.sites)
    terms = [f"x{at}" for at in range(1, len(trial.problem.to_raw))]
    for name, rows in trial.problem.sites.items():
        table, header = np.column_stack([rows.design[:, 1:], rows.labels]), ",".join([*terms, "y"])
        np.savetxt(trial.folder / f"{name}.csv", table, "%.17g", ",", header=header, comments="")
    job = f'[data]\nlabel = "y"\n[network]\nagents = {json.dumps(names)}\n'
    if trial.dropout is Dropout.FINAL:
        job += f"min_agents = {len(names) - 1}\npatience = {trial.patience}\n"
    (trial.folder / "job.toml").write_text(job)
    counter = MessageCounter()
    trial.lay_links(lambda chunk: counter.count_with(chunk) > 1 + REPLIES_BEFORE_DROPOUT)  # the first is a greeting

    address = f"{LOOPBACK}:{trial.server_port}"
    trial.launch("server", "python", "-m", "starfed", "server", "job.toml", "--listen", address, "--out", "out")
    for name, link in trial.links.items():
        where = ["--server", f"{LOOPBACK}:{link.port}", "--name", name, "--data", f"{name}.csv"]
        trial.launch(name, "python", "-m", "starfed", "agent", *where)
    files = [trial.folder / "out" / name for name in ("result.json", "model.json")]
    trial.wait_until(lambda: all(file.exists() for file in files))

    result, model = (json.loads(file.read_text()) for file in files)
    expected = names[-1:] if trial.dropout is Dropout.FINAL else []
    if model["status"] != "converged" or list(result.get("left_out") or ()) != expected:
        raise TrialError(f"Starfed ended as {result['status']}: {result['reason']}")
    if any(result["agents"][name]["visits"] != REPLIES_BEFORE_DROPOUT for name in expected):
        raise TrialError("the site did not drop out after the same reply as under the peers")
    coefficients = np.array([model["intercept"], *(model["coefficients"][term] for term in terms)])
    joined = [link.joined_at for link in trial.links.values() if link.joined_at]
    return trial.outcome(result["visits"], None, coefficients, joined, files[1].stat().st_mtime)
