"""The site's record of what it has sent."""

import logging
from collections import Counter
from functools import lru_cache

from starfed_core.protocol.envelope import Reply, Request

log = logging.getLogger("starfed")

_BY_OPERATION = {
    "describe": "a description: row counts, column names, means, variances, level counts and label classes",
    "block_step": "its block's contribution to every row",
    "block_check": "its block's contribution to every row",
    "block_norm": "the norm of its block, or its Gram matrix times a vector",
    "refusal": "an error message, without any cell's content",
    "bend": "its curvature times a vector",
    "line": "loss values",
    "value": "loss values",
    "lipschitz": "its largest curvature",
    "descend": "a locally trained model",
}
_BY_PART = {
    "value": "loss values",
    "hessian": "a curvature matrix",
    "meat": "a matrix of squared gradients, for robust standard errors",
    "diagonal": "the curvature's diagonal",
    "incomplete": "which rows lack a value",
    "mean": "means and variances",
    "positives": "sums and score histograms over held-out rows",
}


@lru_cache(maxsize=256)
def _kinds(operation: str, parts: tuple[str, ...], has_document: bool) -> list[str]:
    kinds = {_BY_PART[part] for part in parts if part in _BY_PART}
    if operation != "report":
        kinds.add(_BY_OPERATION.get(operation, "a gradient, or its change"))
    if has_document and operation != "describe":
        kinds.add("its coefficients")
    return sorted(kinds)


class DisclosureLog:
    """Logs each kind when it is first sent, and the totals at the end."""

    def __init__(self) -> None:
        self.sent: Counter[str] = Counter()

    def record(self, request: Request, reply: Reply) -> None:
        if reply.needs_setup or reply.overflow:
            return
        operation = "refusal" if reply.refusal else request.operation
        for kind in _kinds(operation, (*reply.vectors, *reply.numbers), bool(reply.document)):
            if kind not in self.sent:
                log.info("sent %s", kind)
            self.sent[kind] += 1

    def close(self) -> None:
        for kind, count in self.sent.items():
            log.info("in all, sent %d times: %s", count, kind)
