"""A model's own sums, taken over chunks of a site's rows side by side and added up in the chunks' order.

Only what adds up over rows is handed out. A sum that judges its rows together, as a held-out score or a batch does,
stays the model's own on all rows, with the site's minimums.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Protocol, cast

import numpy as np
from scipy import sparse

from starfed_agent.large.cluster_scores import squared_by_cluster
from starfed_core.base.arrays import Matrix, Vector, pack
from starfed_core.base.lazy_matrix import LazyMatrix
from starfed_core.maths.loss import Loss
from starfed_core.maths.packed import PackedMatrix
from starfed_core.maths.spectra import Operator
from starfed_core.models.observations import Observations
from starfed_core.models.row_minimums import RowMinimums
from starfed_core.models.site_sums import ChunkedSums, SiteRows
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.message import Message
from starfed_core.protocol.operations.reports import InferenceSums

_FEWEST_ROWS = 64


@dataclass(frozen=True)
class Question:
    """The one function of a chunk, on a core or on a cluster."""

    model: type[ChunkedSums[Any]]
    loss: Loss
    plan: Plan
    method: str
    arguments: tuple[Any, ...]
    direction: Vector | None = None
    """Where the method gives an operator."""

    @np.errstate(all="ignore")
    def of(self, chunk: Observations) -> Any:
        sums = self.model(SiteRows(chunk, self.plan, _no_held_out_rows, RowMinimums()), self.loss)
        answer = getattr(sums, self.method)(*self.arguments)
        return answer if self.direction is None else answer(self.direction)


def _no_held_out_rows() -> NoReturn:
    raise AssertionError("held-out rows are scored whole")


@dataclass(frozen=True)
class Chunks:
    data: Observations
    rows: int
    """In each but the last."""

    def __len__(self) -> int:
        return -(-len(self.data.labels) // self.rows)

    def __getitem__(self, number: int) -> Observations:
        span, trials = slice(number * self.rows, (number + 1) * self.rows), self.data.trials
        return replace(self.data.take(span), trials=None if trials is None else trials[span])


Answers = Callable[[Question], Iterator[Any]]
"""Each chunk's, in order."""


class Workers(Protocol):
    chunk_bytes: int

    def holding(self, chunks: Chunks) -> Answers: ...


def in_chunks[Holding](holding: Holding, workers: Workers) -> Holding | ChunkedSums[Any]:
    """Any other holding, such as a Cox model's risk sets, stays as it is."""
    if not isinstance(holding, ChunkedSums):
        return holding
    model = type(holding)
    # A subclass, so that the operations find what the model offers, and its folds are in chunks too.
    kind = type(model.__name__, (_InChunks, model), {"_model": model, "_workers": workers})
    chunked: ChunkedSums[Any] = kind(holding._site, holding._loss)
    return chunked


class _InTurn:
    chunk_bytes = 2**21

    def holding(self, chunks: Chunks) -> Answers:
        return lambda question: (question.of(chunks[number]) for number in range(len(chunks)))


def in_chunks_if_lazy[Holding](holding: Holding) -> Holding | ChunkedSums[Any]:
    """Even with no limit on memory: each chunk of the design is then built once for a sum, and no column is copied."""
    is_lazy = isinstance(holding, ChunkedSums) and isinstance(holding._data.matrix, LazyMatrix)
    return in_chunks(holding, _InTurn()) if is_lazy and not isinstance(holding, _InChunks) else holding


def _added(one: Any, other: Any) -> Any:
    if one is None or other is None:
        return None
    if isinstance(one, tuple):
        return tuple(map(_added, one, other, strict=True))
    return type(one).add([one, other], Layout(2, 0)) if isinstance(one, Message) else one + other


def _over_chunks(method: str, join: Callable[[Any, Any], Any] = _added) -> Any:
    return lambda self, *arguments: reduce(join, self._answers(method, arguments))


class _InChunks(ChunkedSums[Any] if TYPE_CHECKING else object):  # type: ignore[misc]
    _model: ClassVar[type[ChunkedSums[Any]]]
    _workers: ClassVar[Workers]

    value = _over_chunks("value")
    gradient = _over_chunks("gradient")
    value_and_gradient = _over_chunks("value_and_gradient")
    hessian = _over_chunks("hessian")
    hessian_on = _over_chunks("hessian_on")
    diagonal = _over_chunks("diagonal")
    curvature_bound_times = _over_chunks("curvature_bound_times")
    unweighted_gram = _over_chunks("unweighted_gram")
    weighted_sums = _over_chunks("weighted_sums")
    exact_loss = _over_chunks("exact_loss")
    null_sums = _over_chunks("null_sums")
    bias_terms = _over_chunks("bias_terms")
    shape_scores = _over_chunks("shape_scores")
    row_moves = _over_chunks("row_moves", lambda one, other: tuple(np.maximum(one, other)))
    keeps_curvature = _over_chunks("keeps_curvature", operator.and_)

    def hessian_times(self, x: Vector) -> Operator:
        return lambda direction: reduce(_added, self._answers("hessian_times", [x], direction))

    def gram(self, x: Vector | None) -> Matrix:
        return np.asarray(reduce(_added, self._answers("gram", [x])) if x is None else super().gram(x))

    def inference_sums(self, x: Vector) -> InferenceSums:
        """A cluster's rows may lie in several chunks."""
        clusters, chunks = self._data.clusters, self._chunks
        if clusters is not None and (sparse.issparse(self._data.matrix) or not len(chunks)):
            return cast(InferenceSums, super().inference_sums(x))
        sums: InferenceSums = reduce(_added, self._answers("inference_sums", [x]))
        if clusters is None:
            return sums
        squared = squared_by_cluster(lambda number: self._scores(chunks[number], x), clusters, chunks.rows, self.size)
        return replace(sums, squared_gradients=PackedMatrix(pack(squared)))

    def _answers(self, method: str, arguments: Sequence[Any], direction: Vector | None = None) -> Iterator[Any]:
        question = Question(self._model, self._loss, self._plan, method, tuple(arguments), direction)
        return self._ask(question) if self._ask else iter([question.of(self._data)])

    @cached_property
    def _chunks(self) -> Chunks:
        row_bytes = 8 * max(self._entries_per_row, 8 * self._plan.outputs)
        return Chunks(self._data, max(int(self._workers.chunk_bytes / row_bytes), _FEWEST_ROWS))

    @cached_property
    def _ask(self) -> Answers | None:
        return self._workers.holding(self._chunks) if len(self._chunks) else None
