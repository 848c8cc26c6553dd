"""The table that ends the demo."""

from pathlib import Path

from starfed.demo.fits import FITS
from starfed.terminal import print_table
from starfed_core.base.errors import InputError, blamed_on
from starfed_core.display.method_names import algorithm_of
from starfed_core.display.summary import coefficient_table
from starfed_core.results.document import RunResult
from starfed_server.outputs import read_outputs, stored_files

_HEADER = ["method", "split by", "rounds", "signals", "visits", "bytes", "difference"]
_LEGEND = (
    "A signal is a request and a round is a reply. Visits are the rounds of the busiest site.\n"
    "The last column is the most by which any coefficient differs from the first fit's."
)


def print_comparison(results: Path) -> None:
    found = [_read(results / fit.subfolder) for fit in FITS]
    rows, first = [], found[0][1]
    for fit, (result, estimates) in zip(FITS, found, strict=True):
        if estimates.keys() != first.keys():
            raise InputError(f"{results / fit.subfolder} holds a fit with other terms than the one in {results}")
        difference = max(abs(estimates[term] - first[term]) for term in first)
        costs = [result.rounds, result.signals, result.visits, result.bytes_up + result.bytes_down]
        split = fit.data.get("partition", "rows")
        rows.append([algorithm_of(result), split, *costs, None if estimates is first else f"{difference:.1e}"])
    print("", _LEGEND, "", sep="\n")
    print_table(_HEADER, rows, left=2)


def _read(folder: Path) -> tuple[RunResult, dict[str, float]]:
    """With the estimates by term, the intercept among them."""
    if not (folder / "result.json").is_file():
        raise InputError(f"{folder} holds no result; --table needs the folder of results of a whole demo")
    with blamed_on(str(folder)):
        outputs = read_outputs(stored_files(folder))
    if outputs.model is None or outputs.result.status != "converged":
        raise InputError(f"{folder} holds no converged fit: {outputs.result.reason}")
    return outputs.result, {term: estimate for term, estimate, *_ in coefficient_table(outputs.model)[1]}
