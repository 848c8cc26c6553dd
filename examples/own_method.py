"""A method of your own, beside two built-in ones, with and without faults: python examples/own_method.py OUT"""

import sys

import starfed


def sag(sites: starfed.Federation, x, step=1.0):
    """Schmidt, Le Roux and Bach's stochastic average gradient: move along the sum of each site's latest gradient."""
    lipschitz = yield from sites.lipschitz()
    latest = yield from sites.gradients(x)
    length = step / (len(sites) * lipschitz.max())
    while True:
        x = sites.prox(x - length * latest.sum(axis=0), length)
        yield x  # the answer so far, which Starfed scores and tries to certify
        site, gradient = yield from sites.next_gradient(x)
        latest[site] = gradient


BENCHMARK = {
    "target": 1e-8,
    "certify": True,
    "seeds": 1,
    "cases": {
        "ridge": {"instance": {"name": "synthetic", "rows": 1000, "features": 8, "sites": 5}, "model": {"l2": 0.1}}
    },
    "methods": {"sag": {"grid": {"step": [0.3, 1.0]}}, "saga": {}, "lbfgs": {}},
    "faults": {"none": {}, "half silent": {"response_probability": 0.5}},
}

if __name__ == "__main__":
    out = sys.argv[1] if len(sys.argv) > 1 else "out/own-method"
    for run in starfed.bench(BENCHMARK, out, methods={"sag": sag}):
        print("{faults:12}{method:6}{variant:10}{status:11}{rounds} rounds, {signals} signals".format(**run))
    print(f"The plots are in {out}/report.html")
