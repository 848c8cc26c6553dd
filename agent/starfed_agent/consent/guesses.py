"""A refusal for a small group answers a guess about a person, and so does a job that is held. An analyst gets few."""

from collections.abc import Iterable
from dataclasses import dataclass

from starfed_agent.consent.preparing import Prepared
from starfed_agent.consent.records import Case
from starfed_core.base.errors import listing
from starfed_core.job.arguments import columns_of

MOST_GUESSES = 3


@dataclass(frozen=True)
class Guesses:
    earlier: list[Case]
    """The analyst's other jobs that had one answered, and that no person has been told of."""
    own: int
    """Those that the job's refusals would answer."""
    left_to_total: int
    """Its distinct conditions on several columns, each of which the total over a secure sum may refuse."""

    @classmethod
    def of(cls, prepared: Prepared, of_analyst: Iterable[Case]) -> Guesses:
        """The same job again answers no new guess."""
        cases, found = list(of_analyst), prepared.assessments.values()
        seen = {prepared.offer.id, *(id for each in cases if each.is_approved for id in each.guesses_shown)}
        earlier = {each.offer.proposal.digest: each for each in cases if each.guesses}
        refused = sum(bool(each.refusal and each.refusal.answers_a_guess) for each in found)
        wheres = {each.permit.setup.selection.roles.where for each in found if each.leans_on_total}
        pending = sum(len(columns_of(each)) > 1 for each in wheres if each)
        # Of a job that is refused as a whole, only the first refusal is told.
        return cls(
            [each for each in earlier.values() if each.offer.id not in seen],
            min(refused, 1) if prepared.refusal else refused,
            pending,
        )

    @property
    def are_too_many(self) -> bool:
        before = sum(each.guesses for each in self.earlier)
        return before >= MOST_GUESSES or before + self.own > MOST_GUESSES or self.left_to_total > MOST_GUESSES

    @property
    def ids(self) -> list[str]:
        return [each.offer.id for each in self.earlier]

    @property
    def warning(self) -> str:
        which = f"the analyst's earlier jobs {listing(self.ids, len(self.ids))}" if self.ids else "its analyses"
        return (
            f"{which} ran into groups of a few rows, and each refusal answers a guess about a person; an approval "
            "lets that analyst's jobs run by the rules again"
        )
