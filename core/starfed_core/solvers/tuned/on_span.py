"""Self-tuning RapDual without a penalty. The server has the span of the sites' columns and the best predictor in
it, so it need only tell each site its part."""

from starfed_core.protocol.operations.blocks.spans import PlaceBlock
from starfed_core.solvers.certificate.by_blocks import BlockTotals, examine_blocks
from starfed_core.solvers.driver.search import Search, Steps
from starfed_core.solvers.problems.block_sum import BlockProblem


def search_on_span(problem: BlockProblem) -> Search[BlockTotals]:
    return Search("Newton on the sites' spans", _steps(problem), stall_limit=6)


def _steps(problem: BlockProblem) -> Steps[BlockTotals]:
    span, minimiser, ledger = problem.span, problem.minimiser, problem.ledger
    assert span and minimiser is not None
    problem.progress.point, problem.progress.infeasibility = lambda: problem.image, lambda: 0.0

    def ask(agent: int) -> PlaceBlock:
        return PlaceBlock(span.seed, span.to_site(agent) @ minimiser, base=ledger.base[agent])

    while True:  # again only if a site has restarted, and not quite recovered its block
        yield from problem.sites.each_read(ask, ledger.apply)
        yield (yield from examine_blocks(problem))
