"""A ServerApp and a ClientApp, for the SuperLink and SuperNodes with which Flower is deployed."""

from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, FedAvgM

from benchmarks.peers.logistic import Floats
from benchmarks.peers.plan import MOST_ROUNDS, Averaging, Newton, Plan, Site

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    site = Site(Plan.load(context.run_config["folder"]), context.node_config["name"])
    reply = site.reply(message.content["arrays"].to_numpy_ndarrays()[0], message.content["config"]["server-round"])
    content = {"arrays": ArrayRecord([reply]), "metrics": MetricRecord({"num-examples": len(site.rows)})}
    return Message(RecordDict(content), reply_to=message)


class NewtonStrategy(FedAvg):
    """Flower has no Newton's method. Its FedAvg averages the sites' derivatives, and this takes the step."""

    def __init__(self, method: Newton, start: Floats, **options: Any) -> None:
        super().__init__(**options)
        self._method, self._weights = method, start

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> tuple[ArrayRecord, MetricRecord]:
        mean, metrics = super().aggregate_train(server_round, replies)
        self._weights = self._method.advance(self._weights, mean.to_numpy_ndarrays()[0])
        return ArrayRecord([self._weights]), metrics


@server.main()
def fit(grid: Grid, context: Context) -> None:
    plan = Plan.load(context.run_config["folder"])
    options = {"fraction_evaluate": 0.0, "min_train_nodes": len(plan.sites), "min_available_nodes": len(plan.sites)}
    if isinstance(method := plan.method, Averaging):
        strategy = FedAvgM(server_learning_rate=method.server_step, server_momentum=method.momentum, **options)
    else:
        strategy = NewtonStrategy(method, plan.start, **options)

    def should_stop(_: int, result: Any) -> bool:
        return plan.end_round(result.arrays.to_numpy_ndarrays()[0])

    try:
        strategy.start(grid, ArrayRecord([plan.start]), MOST_ROUNDS, should_stop=should_stop)
    finally:
        plan.end()
