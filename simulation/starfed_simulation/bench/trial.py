"""One simulation, scored from outside. That measurement is free, and the method never sees it."""

import copy
import math
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.columns.block_fit import BlockFit
from starfed_core.analyses.registry import analysis_of
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.arrays import Vector, total
from starfed_core.base.errors import InputError, Overflow
from starfed_core.job.tables import Job, Method
from starfed_core.maths.families.base import Nonsmooth
from starfed_core.models.registry import model_of
from starfed_core.protocol.documents import Plan, parse_setup
from starfed_core.protocol.operations.blocks.holding import block_origin
from starfed_core.runtime.costs import Tally
from starfed_core.runtime.outcome import Ending
from starfed_simulation.bench.handed import handed
from starfed_simulation.bench.instances import Instance
from starfed_simulation.bench.spec import Trial
from starfed_simulation.world import World

COSTS = ("rounds", "signals", "bytes", "seconds")
_REACHED = Ending("incomplete", "reached the target")


class Referee:
    """Sees all the data at once."""

    def __init__(self, world: World[Analysis], instance: Instance) -> None:
        self._world, self._instance, self._fit = world, instance, world.run
        self._prepared: tuple[Plan, list[Any]] | None = None

    @property
    def _holdings(self) -> list[Any]:
        """In the basis that the iterate is in, which may change during a run."""
        fit, setup = self._fit, parse_setup(self._fit.shared_setup.text)
        plan = fit.problem.pooled.plan if isinstance(fit, SumFit) and fit.problem else setup.plan
        assert plan is not None
        if self._prepared is None or (self._prepared[0] is not plan and self._prepared[0] != plan):
            self._prepared = plan, [agent.source.prepare(setup, plan) for agent in self._world.agents]
        return self._prepared[1]

    def _point(self) -> Vector:
        assert self._fit.progress.point is not None
        return self._fit.progress.point()

    def objective(self, at_origin: bool = False) -> float:
        fit = self._fit
        if isinstance(fit, BlockFit):
            blocks = []
            for block, agent in zip(self._holdings, self._world.agents, strict=True):
                x = None if at_origin else agent.state.get("block")
                blocks.append((block, block_origin(block) if x is None else x))
            image = total([block.matrix @ x for block, x in blocks])
            # A copy, since the last block remembers its intercept.
            return math.fsum(block.cost.value(x) for block, x in blocks) + copy.copy(fit.last).value(image)
        assert isinstance(fit, SumFit) and fit.problem is not None
        problem = fit.problem
        x = (problem.origin if problem.pooled.start is None else problem.natural_start) if at_origin else self._point()
        parts = [(oracle, problem.layout.restrict(agent, x)) for agent, oracle in enumerate(self._holdings)]
        values = [o.exact_loss(own).value if isinstance(problem.loss, Nonsmooth) else o.value(own) for o, own in parts]
        return problem.combine(np.array(values))[0] + problem.penalty.value(x)

    def score(self, measure: str, reference: dict[str, float]) -> float:
        fit, solution = self._fit, self._instance.solution
        if measure == "gap":
            return (self.objective() - reference["best"]) / (reference["origin"] - reference["best"] or 1.0)
        if measure == "objective":
            return self.objective()
        if measure == "distance" and solution is not None:
            return float(np.sum((self._point() - solution) ** 2) / (solution @ solution))
        if measure == "infeasibility" and fit.progress.infeasibility:
            return fit.progress.infeasibility()
        if measure == "gradient" and isinstance(fit, SumFit) and fit.problem:
            x, layout, penalty = self._point(), fit.problem.layout, fit.problem.penalty
            gradient = layout.total([each.gradient(layout.restrict(at, x)) for at, each in enumerate(self._holdings)])
            gradient += penalty.folded.gradient(x) if penalty.folded else 0
            return float(np.sum((x - penalty.shrink(x - gradient, np.ones(len(x)))) ** 2))
        raise InputError(f"measure = {measure!r} does not apply to this case")


def _world(job: Job, instance: Instance) -> World[Analysis]:
    return World(analysis_of(job, list(instance.sources), instance.server_data), instance.sources)


def solve_reference(trial: Trial) -> dict[str, Any]:
    """F at zero, or at the case's own start, and at its least, from the default method at a tolerance near rounding."""
    job, instance = trial.load()
    if trial.functions is not None and not all(each.convex for each in handed().functions[trial.functions].values()):
        raise InputError(
            f"case {trial.functions!r} is not convex, so it has no least objective to measure gaps against; "
            'set measure to "objective", "gradient" or "certificate"'
        )
    tight = Method(tolerance=1e-9 if isinstance(model_of(job.model).loss, Nonsmooth) else 1e-13)
    tight = tight.model_copy(update={"start_at": job.method.start_at})
    with threadpool_limits(1):
        world = _world(job.model_copy(update={"method": tight}), instance)
        if (ending := world.play()).status != "converged":
            raise InputError(f"a case has no reference answer to measure gaps against: {ending.reason}")
        referee = Referee(world, instance)
        return {"best": referee.objective(), "origin": referee.objective(at_origin=True)}


def run_trial(trial: Trial, reference: dict[str, float]) -> dict[str, Any]:
    """`curve` has rows of the costs and the score; `reached` is the first row at the target."""
    job, instance = trial.load_for_playing()
    agents = len(instance.sources)
    record: dict[str, Any] = {"agents": agents, "curve": [], "reached": None, "certified": None}
    due = 0

    def observe(world: World[Analysis]) -> None:
        nonlocal due
        counts, progress = world.run.counts, world.run.progress
        if progress.point is None or (counts.total.rounds < due and world.scheduler.ending is None):
            return
        # Measured often enough to place the target within a tenth of a pass, or half a percent.
        spacing = max(agents // 10 if agents <= 200 else agents, 1)
        due = counts.total.rounds + spacing * max(counts.total.rounds // (200 * spacing), 1)
        try:
            with np.errstate(all="ignore"):
                score = referee.score(trial.measure, reference)
        except Overflow:
            score = math.inf
        row = _costs(counts.total if trial.count == "all" else counts.phase("training"))
        record["curve"].append([*row, score if score < 1e300 else 1e300])
        # RapDual starts feasible, which is no achievement.
        has_begun = trial.measure != "infeasibility" or any(row[-1] > trial.target for row in record["curve"])
        if score <= trial.target and record["reached"] is None and has_begun:
            record["reached"], record["visits"] = row, max(each.rounds for each in counts.agents)
            if not trial.certify:
                world.scheduler.stop(_REACHED)

    with threadpool_limits(1):
        try:
            world = _world(job, instance)
            referee = Referee(world, instance)
            ending = world.play(observe)
        except InputError as error:
            return record | {"status": "refused", "reason": str(error)}
    if record["curve"] and ending.status != "failed":
        record["objective"] = referee.objective()
    if instance.lower_bound:
        record["bound"] = [[row[0], instance.lower_bound(row[0])] for row in record["curve"]]
    if ending.status == "converged":
        record |= {"certified": world.run.counts.total.rounds, "certified_costs": _costs(world.run.counts.total)}
    record["by_site"] = {name: own.rounds for name, own in zip(world.run.names, world.run.counts.agents, strict=True)}
    status = "reached" if ending is _REACHED else ending.status
    return record | {"status": status, "reason": ending.reason, "form": world.run.progress.variant}


def _costs(spent: Tally) -> list[float]:
    return [spent.rounds, spent.signals, spent.bytes_up + spent.bytes_down, spent.seconds]
