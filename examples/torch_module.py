"""A PyTorch module as the sites' function: python examples/torch_module.py OUT, after `pip install torch`"""

import sys

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import starfed

SITES, ROWS = 4, 100


def local_function(module, features, labels):
    """The site's part of the mean squared error over all sites' rows."""
    parameters = list(module.parameters())

    def value_and_gradient(x):
        vector_to_parameters(torch.from_numpy(x), parameters)
        loss = (module(features)[:, 0] - labels).square().sum() / (SITES * ROWS)
        return loss.item(), parameters_to_vector(torch.autograd.grad(loss, parameters)).numpy()

    return starfed.LocalFunction(sum(each.numel() for each in parameters), value_and_gradient, convex=False)


# A certificate needs more digits than single precision has.
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))
start = parameters_to_vector(network.parameters()).detach().numpy()
functions = {}
for site in range(SITES):
    features = torch.randn(ROWS, 2) + site / SITES
    labels = features[:, 0].sin() + features[:, 1].tanh() + 0.05 * torch.randn(ROWS)
    functions[f"site{site}"] = local_function(network, features, labels)

result = starfed.simulate({"model": {"l2": 1e-4}}, functions=functions, start=start)
print(result.status, result.details["certificate"], "at an objective of", result.details["objective"])
vector_to_parameters(torch.tensor(list(result.model["coefficients"].values())), network.parameters())

benchmark = {
    "measure": "objective",
    "target": 0.02,
    "seeds": 1,
    "max_passes": 300,
    "methods": {"lbfgs": {}, "rapgrad": {}, "fedavg": {"step": 1.0}, "scaffold": {"step": 1.0}},
}
out = sys.argv[1] if len(sys.argv) > 1 else "out/torch-module"
for run in starfed.bench(benchmark, out, functions={"network": functions}, start={"network": start}):
    print("{method:9}{status:11}rounds: {rounds}".format(**run))
