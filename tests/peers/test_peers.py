"""The parts of benchmarks/peers that need no peer."""

import itertools
import socket
import threading
import time

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

from benchmarks.peers import problems, tuning
from benchmarks.peers.link import LOOPBACK, Link
from benchmarks.peers.ours import MessageCounter
from benchmarks.peers.plan import Averaging, Dropout, Newton, Plan
from processes import wait_until


@pytest.fixture
def doubling_port():
    """A server that sends everything back twice."""

    def serve():
        try:
            while True:
                with listener.accept()[0] as end:
                    while chunk := end.recv(1 << 16):
                        end.sendall(chunk * 2)
        except OSError:
            return

    with socket.create_server((LOOPBACK, 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


def exchange(link, message):
    """The reply, or nothing if the link is down."""
    with socket.create_connection((LOOPBACK, link.port), timeout=60) as end, end.makefile("rb") as replies:
        try:
            end.sendall(message)
            return replies.read(2 * len(message))
        except ConnectionError:
            return b""


def test_a_link_counts_both_directions_over_all_connections(doubling_port):
    link = Link(doubling_port)
    assert exchange(link, b"a" * 1000) == b"a" * 2000
    between = time.time()
    assert exchange(link, b"b" * 20_000) == b"b" * 40_000
    link.close()
    assert link.bytes_between(0, between) == 3000
    assert link.bytes_between(between, np.inf) == 60_000


def test_a_link_that_is_cut_for_good_carries_and_counts_nothing_more(doubling_port):
    link = Link(doubling_port, lambda chunk: chunk == b"x")
    assert [exchange(link, message) for message in (b"a", b"x", b"a")] == [b"aa", b"", b""]
    link.close()
    assert link.bytes_between(0, np.inf) == 3


def test_a_link_is_cut_once_and_comes_back_after_its_outage(doubling_port):
    link, start = Link(doubling_port, lambda chunk: True, outage=0.2), time.monotonic()
    assert exchange(link, b"x") == b""
    assert wait_until(lambda: exchange(link, b"x")) == b"xx"
    assert time.monotonic() - start >= 0.2
    link.close()


@pytest.mark.parametrize("piece", [1, 7, 1000])
def test_messages_are_counted_however_the_stream_is_split(piece):
    def frame(kind, size):
        return size.to_bytes(3) + bytes([kind]) + bytes(5 + size)

    stream = (
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 18) + frame(1, 40) + frame(0, 300) + frame(6, 8) + frame(0, 5)
    )
    counter = MessageCounter()
    assert [counter.count_with(bytes(chunk)) for chunk in itertools.batched(stream, piece, strict=False)][-1] == 2


@pytest.fixture(scope="module")
def problem():
    return problems.generated((150, 80, 40, 60), width=4)


def pooled(problem, count):
    sites = list(problem.sites.values())[:count]
    return np.vstack([rows.design for rows in sites]), np.concatenate([rows.labels for rows in sites])


@pytest.mark.parametrize(("dropout", "count"), [(Dropout.NONE, 4), (Dropout.FINAL, 3)])
@pytest.mark.parametrize("method", [Newton(), Averaging(1.0, 0.3, 2.0, local_steps=5, early_rounds=3)])
def test_the_clients_arithmetic_leads_to_the_pooled_fit_of_the_sites_that_remain(problem, method, dropout, count):
    design, labels = pooled(problem, count)
    expected = LogisticRegression(alpha=0.0, solver="newton-cholesky", tol=1e-12).fit(design[:, 1:], labels)
    *_, weights = itertools.islice(tuning.iterates(list(problem.standardised.values()), method, dropout), 200)
    assert problem.to_raw @ weights == pytest.approx([*expected.intercept_, *expected.coef_[0]], rel=1e-7)


def test_a_peer_is_stopped_within_a_ten_thousandth_of_a_standard_error(problem, tmp_path):
    design, labels = pooled(problem, 4)
    expected = sm.Logit(labels, design).fit(disp=False)
    plan = Plan(tmp_path, list(problem.sites), Dropout.NONE, 2, Newton(), problem.answer(Dropout.NONE), problem.to_raw)
    for errors, may_stop in [(1.01e-4, False), (0.99e-4, True)]:
        coefficients = expected.params + errors * expected.bse * [0, 0, 1, 0, 0]
        assert plan.end_round(np.linalg.solve(problem.to_raw, coefficients)) == plan.is_over() == may_stop
    assert len(plan.rounds()) == 2
