"""The command line. Each command imports what it needs when it runs, so that an agent starts quickly."""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys

# Agents often share a machine's cores, and BLAS threads would also change a result's last bits. NumPy reads this
# as it loads, which the imports below make it do.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import typer

from starfed import __version__
from starfed.cli import analysing, demo, fitting, operating, site, standing
from starfed.terminal import start_logging
from starfed_core.base.errors import InputError

atexit.register(gc.freeze)  # or the interpreter searches every loaded library for garbage as it ends

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True, rich_markup_mode=None)
for command in (
    demo.demo,
    fitting.run,
    fitting.simulate,
    fitting.bench,
    operating.hub,
    standing.site,
    standing.answer,
    standing.review,
    standing.audit,
    analysing.submit,
    analysing.describe,
    analysing.jobs,
    analysing.fetch,
    analysing.cancel,
    operating.server,
    site.agent,
    site.check,
    site.predict,
    fitting.compare,
    operating.certs,
    operating.revoke,
    operating.status,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _about(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Fit one model to data that stays at its sites.

    Exit status: 0 converged or private, 2 bad input, 3 ended without a convergence certificate.
    """
    if version:
        print(__version__)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    start_logging()
    log = logging.getLogger("starfed")
    try:
        app(prog_name="starfed")
    except InputError as error:
        log.error("%s", error.in_full())
        sys.exit(2)
    except OSError as error:
        log.error("%s", error)
        sys.exit(2)
    except MemoryError:
        log.error("out of memory")
        sys.exit(3)
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
