"""The command that shows Starfed at work."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from starfed.cli.options import Out, log
from starfed_core.base.errors import InputError


def demo(
    out: Out = Path("starfed-demo"),
    cluster_for: Annotated[
        str | None, Option(metavar="HOST", help="Only write a folder for a server on HOST and one for each agent.")
    ] = None,
    standing: Annotated[
        bool, Option("--standing", help="With --cluster-for: for a hub, sites that stay up, and an analyst.")
    ] = False,
    papers: Annotated[
        bool, Option("--papers", help="With --cluster-for: also the jobs and sites for RGEM and RapDual.")
    ] = False,
    table: Annotated[
        Path | None, Option(metavar="DIR", help="Only print the closing table, from this folder of results.")
    ] = None,
) -> None:
    """Fit real data through agent processes, by the default method and by the papers' RGEM and RapDual."""
    if (standing or papers) and not cluster_for:
        raise InputError(f"{'--standing' if standing else '--papers'} goes with --cluster-for")
    if standing and papers:
        raise InputError("--papers is for servers of one job, so it does not go with --standing")
    if table and cluster_for:
        raise InputError("--table does not go with --cluster-for")

    from starfed.demo.comparison import print_comparison
    from starfed.demo.folders import prepare_cluster, prepare_study
    from starfed.demo.running import run_demo

    if table:
        print_comparison(table)
    elif cluster_for:
        if standing:
            prepare_study(out, cluster_for)
        else:
            prepare_cluster(out, cluster_for, papers)
        log.info("the demo's data, job and certificates are in %s", out)
    elif not run_demo(out):
        raise typer.Exit(3)
