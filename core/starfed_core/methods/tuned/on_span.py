"""Self-tuning RapDual without a penalty. The server has the span of the sites' columns and the best predictor in
it, so it need only tell each site its part."""

from dataclasses import dataclass
from typing import Annotated

from starfed_core.base import limits
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage
from starfed_core.certificate.by_blocks import BlockTotals, examine_blocks
from starfed_core.methods.driver.search import Search, Steps
from starfed_core.problems.block_operations import BlockContribution
from starfed_core.problems.block_sum import BlockProblem
from starfed_core.problems.blocks import Block
from starfed_core.protocol.ledger import State
from starfed_core.protocol.operation import Local, Update
from starfed_core.protocol.slots import Array, Length, Number, sized


@dataclass(frozen=True)
class PlaceBlock(Update[BlockContribution]):
    """Set x_i so that A_i x_i has these coordinates in the site's basis."""

    wire_name = "block_place"
    reply = BlockContribution
    seed: Annotated[float, Number("seed")]
    coordinates: Annotated[Vector, Array("coordinates", length=Length.ANY)]

    def advance(self, local: Local, state: State) -> tuple[BlockContribution, State]:
        block = local.holds(Block)
        if block.width > limits.NARROW:
            raise BadMessage("this block is too wide to have a basis")
        coefficients = block.span_coefficients(self.seed)
        x = coefficients @ sized("the coordinates", self.coordinates, coefficients.shape[1])
        return BlockContribution(vector=block.matrix @ x), {"block": x}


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
