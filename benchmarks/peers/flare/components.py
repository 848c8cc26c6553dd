"""FLARE's own FedAvg and FedAvgLR workflows, told when to stop and whom to leave out, and the sites' executor."""

import time
from typing import Any

import numpy as np
from nvflare.apis.event_type import EventType
from nvflare.apis.executor import Executor
from nvflare.apis.fl_constant import FLMetaKey
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.np.constants import NPConstants
from nvflare.app_common.utils.fl_model_utils import FLModelUtils
from nvflare.app_common.workflows.base_fedavg import BaseFedAvg
from nvflare.app_common.workflows.fedavg import FedAvg
from nvflare.app_common.workflows.lr.fedavg import FedAvgLR

from benchmarks.peers.plan import MOST_ROUNDS, Averaging, Dropout, Newton, Plan, Site, split_reply

_KEY = NPConstants.NUMPY_KEY


class SiteExecutor(Executor):
    """An executor answers at once, where a script under the Client API is polled at a fixed interval."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._plan = Plan.load(folder)

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        if event_type == EventType.START_RUN:
            self._site = Site(self._plan, fl_ctx.get_identity_name())
            (self._plan.folder / f"{self._site.name}.ready").touch()

    def execute(self, task_name: str, shareable: Any, fl_ctx: Any, abort_signal: Any) -> Any:
        model = FLModelUtils.from_shareable(shareable)
        reply = self._site.reply(model.params[_KEY], model.current_round + 1)
        meta = {FLMetaKey.NUM_STEPS_CURRENT_ROUND: len(self._site.rows)}  # the weight in the average
        return FLModelUtils.to_shareable(FLModel(ParamsType.FULL, {_KEY: reply}, meta=meta))


class Planned(BaseFedAvg):
    """Starts from the plan, stops when told, and where a site may be lost for good asks only those that answered."""

    def __init__(self, plan: Plan, **options: Any) -> None:
        super().__init__(num_clients=len(plan.sites), num_rounds=MOST_ROUNDS, persistor_id="", **options)
        self._plan, self._answered = plan, list(plan.sites)

    def load_model(self) -> FLModel:
        # Polls by the sites that start first then count as start-up, and no site is given up for starting late.
        while not all((self._plan.folder / f"{name}.ready").exists() for name in self._plan.sites):
            time.sleep(0.01)
        return FLModel(ParamsType.FULL, {_KEY: self._plan.start})

    def save_model(self, model: FLModel) -> None:
        self._plan.end_round(model.params[_KEY])

    def sample_clients(self, num_clients: int) -> list[str]:
        asked, self._answered = self._answered, []
        return asked

    def _process_result(self, client_task: Any, fl_ctx: Any) -> None:
        self._answered.append(client_task.client.name)
        super()._process_result(client_task, fl_ctx)

    def _prepare_task(self, data: FLModel, task_name: str, timeout: int, callback: Any) -> Any:
        """Neither workflow has a setting for the timeout."""
        if self._plan.dropout is Dropout.FINAL:
            timeout = self._plan.patience
        return super()._prepare_task(data, task_name, timeout, callback)


class AveragingWorkflow(Planned, FedAvg):
    """FLARE has momentum at the server only for PyTorch and TensorFlow, so it is added here."""

    def __init__(self, folder: str, poll: float) -> None:
        plan = Plan.load(folder)
        assert isinstance(plan.method, Averaging)
        super().__init__(plan, task_check_period=poll)
        self._method, self._velocity = plan.method, np.zeros_like(plan.start)

    def update_model(self, model: FLModel, mean: FLModel) -> FLModel:
        weights = model.params[_KEY]
        self._velocity = self._method.momentum * self._velocity + (mean.params[_KEY] - weights)
        mean.params[_KEY] = weights + self._method.server_step * self._velocity
        return super().update_model(model, mean)


class NewtonWorkflow(Planned, FedAvgLR):
    def __init__(self, folder: str, poll: float) -> None:
        plan = Plan.load(folder)
        assert isinstance(plan.method, Newton)
        super().__init__(plan, task_check_period=poll, damping_factor=plan.method.damping, epsilon=0.0)

    def newton_raphson_aggregator_fn(self, results: list[FLModel]) -> FLModel:
        for result in results:
            score, information = split_reply(result.params[_KEY], len(self._plan.start))
            result.params = {"gradient": score, "hessian": information}
        return super().newton_raphson_aggregator_fn(results)
