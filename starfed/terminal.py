"""What the command line shows: logs and progress on standard error, the summary on standard output."""

import contextlib
import datetime
import json
import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starfed_core.base.errors import clipped, listing, printable
from starfed_core.runtime.outcome import SUCCESSES

if TYPE_CHECKING:
    from starfed_core.results.outputs import Outputs

log = logging.getLogger("starfed")

_TERMS_SHOWN, _ROWS_SHOWN = 60, 200
_FIRST_LOG_SECONDS, _LOG_SECONDS = 1.0, 5.0
_LONGEST_LINE = 20_000


class _Lines(logging.Handler):
    """One line for each record, whatever a site or a file put into its text."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower()
        if self.as_json:
            when = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
            line = json.dumps({"time": when, "level": level, "message": record.getMessage()})
        else:
            line = ("" if level == "info" else f"{level}: ") + printable(clipped(record.getMessage(), _LONGEST_LINE))
        with contextlib.suppress(OSError):  # a full disk or a closed pipe under the log must not end the run
            sys.stderr.write(line + "\n")
            sys.stderr.flush()


def start_logging(as_json: bool = False, level: int = logging.INFO) -> None:
    log.handlers, log.propagate = [_Lines(as_json)], False
    log.setLevel(level)


@contextlib.contextmanager
def live_line() -> Iterator[Callable[[str], None]]:
    """A line that updates in place on a terminal, and is logged every few seconds elsewhere."""
    if sys.stderr.isatty() and not any(getattr(handler, "as_json", False) for handler in log.handlers):
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("starting") as spinner:
            yield lambda text: spinner.update(Text(printable(text)))
        return
    began, due = time.monotonic(), -math.inf

    def show(text: str) -> None:
        nonlocal due
        if (now := time.monotonic()) > due:
            # More often at first, so that a run of a few seconds is seen to move too.
            due = now + min(_FIRST_LOG_SECONDS + (now - began) / 4, _LOG_SECONDS)
            log.info("%s", text)

    yield show


def progress_text(status: dict[str, Any]) -> str:
    parts = [f"{status['phase']}: round {status['rounds']:,}"]
    if status["gap"] is not None:
        parts.append(f"gap about {status['gap']:.0e}")
    if virtual_time := status.get("virtual_time"):
        parts.append(f"{virtual_time} of virtual time")
    if status["awaited"]:
        parts.append(f"waiting for {listing(status['awaited'])}")
    return "; ".join(parts)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> None:
    from starfed_core.display.page import spell

    cells = [[printable(spell(cell)) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        aligned = (cell.ljust(widths[at]) if at < left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        print("  ".join(aligned).rstrip())


def show_outputs(outputs: Outputs, folder: Path) -> None:
    """Warnings come last, where the eye rests."""
    from starfed_core.display import summary

    _show_findings(outputs)
    for name, each in outputs.analyses.items():
        if each.result.status in SUCCESSES:
            print(printable(f"== {name}: {summary.headline(each.result)}"), end="\n\n")
            _show_findings(each)
            print(*(printable(f"Note: {note}") for note in each.result.remarks), "", sep="\n")
    if outputs.analyses:
        print_table(*summary.analyses_table(outputs.analyses), left=3)
    sys.stdout.flush()
    result = outputs.result
    for note in result.remarks:
        log.info("note: %s", note)
    for name, each in outputs.analyses.items():
        if each.result.status not in SUCCESSES and each.result.reason != result.reason:
            log.error("%s: %s: %s", name, each.result.status, each.result.reason)
    log.info("%s", summary.visits_line(result))
    log.log(logging.INFO if result.status in SUCCESSES else logging.ERROR, "%s", summary.headline(result))
    log.info("results are in %s", folder)
    for warning in result.warnings:
        log.warning("%s", warning)


def _show_findings(outputs: Outputs) -> None:
    from starfed_core.display import summary
    from starfed_core.display.description import description_tables
    from starfed_core.display.journal_style import as_printed, three_digits
    from starfed_core.display.path import choice_lines, path_table

    result, model = outputs.result, outputs.model
    for at, figures in enumerate(description_tables(outputs.description, three_digits) if outputs.description else ()):
        print(end="\n" * bool(at))
        print_table(*figures)
    if result.comparison:
        print(printable(summary.comparison_line(result.comparison)))
        print_table(*as_printed(*summary.comparison_table(result.comparison)))
    for at, each in enumerate(result.findings.tables if result.findings else ()):
        print("\n" * bool(at) + printable(each.title))
        print_table(each.header, each.rows[:_ROWS_SHOWN])
        cut = [f"(the first {_ROWS_SHOWN} of {len(each.rows):,} rows)"] * (len(each.rows) > _ROWS_SHOWN)
        print(*(printable(line) + "\n" for line in [*cut, *each.notes]), sep="", end="")
    if model and model.status in SUCCESSES:
        table = summary.coefficient_table(model)
        print_table(*as_printed(*summary.largest(table, _TERMS_SHOWN)))
        if len(table[1]) > _TERMS_SHOWN:
            print(f"(the largest {_TERMS_SHOWN} of {len(table[1]):,}; model.json has them all)")
        if lines := [*summary.coding_lines(model), *summary.fit_lines(model)]:
            print("", *(printable(line[:2000]) for line in lines), sep="\n")
        for header, rows in summary.further_tables(model):
            if len(rows) <= _TERMS_SHOWN:
                print()
                print_table(*as_printed(header, rows))
        if model.withheld:
            log.info("the coefficients of %s stay with those agents", listing(model.withheld))
    if result.path and result.chosen:
        print()
        print_table(*path_table(result), left=0)
        print(*choice_lines(result), sep="\n")
    if result.evaluation:
        print()
        header, rows = summary.evaluation_table(result.evaluation)
        print_table(header, rows[:_TERMS_SHOWN])
