"""The demo on one machine."""

import logging
from pathlib import Path

from starfed.cluster import run_cluster
from starfed.demo.comparison import print_comparison
from starfed.demo.fits import DEFAULT, FITS, DemoFit
from starfed.demo.folders import prepare_local
from starfed.terminal import live_line, progress_text, show_outputs
from starfed_agent.offline.local_job import LocalJob
from starfed_core.display.summary import headline
from starfed_core.results.outputs import Outputs

log = logging.getLogger("starfed")


def run_demo(folder: Path) -> bool:
    """Whether all fits converged. One that does not, as after Ctrl-C, is the last."""
    prepare_local(folder)
    results = folder / "results"
    log.info("one logistic model of the Wisconsin breast cancer data, fitted in %d ways", len(FITS))
    for number, fit in enumerate(FITS, 1):
        log.info("fit %d is %s; its job is %s", number, fit.story, folder / fit.job_file)
        outputs = _run(fit, folder, results / fit.subfolder)
        has_converged = outputs.result.status == "converged"
        if fit is DEFAULT or not has_converged:
            show_outputs(outputs, results / fit.subfolder)
        else:
            log.info("%s", headline(outputs.result))
        if not has_converged:
            return False
    print_comparison(results)
    return True


def _run(fit: DemoFit, folder: Path, out: Path) -> Outputs:
    local = LocalJob.load(folder / fit.job_file)
    with live_line() as show:
        return run_cluster(local, out, lambda status: show(progress_text(status)), fit.ignored_share)
