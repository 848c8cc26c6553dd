"""Flower's `start_server` and `start_client`, which hold a gRPC stream open: deprecated, but its fastest way."""

import contextlib
import sys
import time
from typing import Any

import grpc
from flwr.client import NumPyClient, start_client
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import ServerConfig, start_server
from flwr.server.strategy import FedAvg, FedAvgM

from benchmarks.peers.logistic import Floats
from benchmarks.peers.plan import MOST_ROUNDS, Averaging, Dropout, Newton, Plan, Site


class Client(NumPyClient):
    def __init__(self, site: Site) -> None:
        self._site = site

    def fit(self, parameters: list[Floats], config: dict[str, int]) -> tuple[list[Floats], int, dict[str, float]]:
        return [self._site.reply(parameters[0], config["round"])], len(self._site.rows), {}


class NewtonStrategy(FedAvg):
    """Flower has no Newton's method. Its FedAvg averages the sites' derivatives, and this takes the step."""

    def __init__(self, method: Newton, start: Floats, **options: Any) -> None:
        super().__init__(**options)
        self._method, self._weights = method, start

    def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> tuple[Any, Any]:
        mean, metrics = super().aggregate_fit(server_round, results, failures)
        if mean is None:
            return None, metrics
        self._weights = self._method.advance(self._weights, parameters_to_ndarrays(mean)[0])
        return ndarrays_to_parameters([self._weights]), metrics


def serve(plan: Plan, address: str) -> None:
    def after_round(number: int, weights: list[Floats], _: object) -> None:
        if number and plan.end_round(weights[0]):
            sys.exit()
        if number:
            strategy.min_fit_clients = strategy.min_available_clients = plan.least_sites

    options = {
        "initial_parameters": ndarrays_to_parameters([plan.start]),
        "min_fit_clients": len(plan.sites),
        "min_available_clients": len(plan.sites),
        "accept_failures": plan.dropout is Dropout.FINAL,
        "fraction_evaluate": 0.0,
        "evaluate_fn": after_round,
        "on_fit_config_fn": lambda number: {"round": number},
    }
    if isinstance(method := plan.method, Averaging):
        strategy = FedAvgM(server_learning_rate=method.server_step, server_momentum=method.momentum, **options)
    else:
        strategy = NewtonStrategy(method, plan.start, **options)
    start_server(server_address=address, config=ServerConfig(num_rounds=MOST_ROUNDS), strategy=strategy)


def answer(site: Site, address: str) -> None:
    while not site.plan.is_over():
        with contextlib.suppress(grpc.RpcError):  # a client does not dial again by itself
            start_client(server_address=address, client=Client(site).to_client(), insecure=True)
        time.sleep(0.1)


if __name__ == "__main__":
    folder, address, *name = sys.argv[1:]
    if name:
        answer(Site(Plan.load(folder), name[0]), address)
    else:
        serve(Plan.load(folder), address)
