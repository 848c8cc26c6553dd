"""How the agents of `starfed server` fare when something goes wrong around them."""

import asyncio
import contextlib
import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import reference
from processes import free_address
from relays import Relay
from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.policy import Policy
from starfed_agent.service.client import Client
from starfed_agent.sources.file import FileSource
from starfed_core.base.errors import InputError
from starfed_proto.channel import fetch_status
from starfed_proto.endpoint import Address
from starfed_server.driver import Server
from support import cli, frame_of, make_data, weights_of, write_columns, write_sites

X, Y = make_data()
ROWS = {"data": {"label": "y"}}


class Federation:
    """Agents that outlive their servers, in one event loop."""

    def __init__(self, folder):
        self.folder, self.address = folder, Address.parse(free_address(), "")

    def agent(self, name, kind=Client, **options):
        source = FileSource(name, self.folder / f"{name}.csv", Policy.of_site())
        return asyncio.create_task(kind(name, source, self.address, **options).serve_async())

    def server(self, job, names="ab", **options):
        local = LocalJob.load(job)
        options |= {"job": local.job, "server_data": local.server_data()}
        server = Server(self.folder / "out", list(names), self.address, **options)
        return asyncio.create_task(server.serve_async())

    async def until(self, condition):
        while True:
            with contextlib.suppress(InputError):
                if condition(await fetch_status(self.address, None)):
                    return
            await asyncio.sleep(0.02)

    async def stop(self, task):
        task.cancel()
        await asyncio.wait([task])


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.setattr("starfed_agent.service.dialling._LONGEST_PAUSE", 0.05)
    monkeypatch.setattr("starfed_server.switchboard._PING_SECONDS", 0.3)
    monkeypatch.setattr("starfed_agent.service.dialling._ABSENT_SECONDS", 0.2)
    write_sites(tmp_path, frame_of(X, Y), 2)
    return Federation(tmp_path)


def play(script):
    return asyncio.run(asyncio.wait_for(script(), 30))


def test_a_busy_metrics_port_sends_no_agent_away(here):
    async def script():
        agents = [here.agent(name) for name in "ab"]
        with socket.create_server(("127.0.0.1", 0)) as busy, pytest.raises(InputError, match="--metrics: cannot"):
            await here.server(ROWS, metrics=Address(*busy.getsockname()))
        return await asyncio.gather(here.server(ROWS), *agents)

    outputs, *finishes = play(script)
    assert {outputs.result.status, *(each.status for each in finishes)} == {"converged"}


@pytest.mark.slow
def test_one_sites_error_reaches_no_other_agent_and_a_late_one_hears_of_the_end(here, tmp_path):
    write_sites(tmp_path, frame_of(X, Y), 3)
    frame_of(X, Y)[:3].to_csv(tmp_path / "a.csv", index=False)

    async def script():
        server, other = here.server(ROWS, "abc", linger=30), here.agent("b")
        await here.until(lambda status: status["connected"] == ["b"])
        own, other = await asyncio.gather(here.agent("a"), other)
        late = await here.agent("c")
        with pytest.raises(InputError, match=r"site 'a'.*--min-rows"):
            await server
        return own, other, late, await here.agent("c", patience=0.1)

    own, other, late, too_late = play(script)
    assert "--min-rows" in own.reason
    assert other == late and other.reason == "the job cannot be run; the server's log has the cause"
    assert too_late.status == "incomplete" and "(--patience): the connection was refused" in too_late.reason


@pytest.mark.parametrize("is_over", [False, True])
def test_an_agent_that_a_duplicate_replaced_is_told_when_it_wakes(here, tmp_path, is_over):
    async def script():
        server = here.server(ROWS)
        with Relay(here.address) as relay:
            source = FileSource("a", tmp_path / "a.csv", Policy.of_site())
            old = asyncio.create_task(Client("a", source, relay.address, patience=3).serve_async())
            await here.until(lambda status: status["rounds"] == 1)
            relay.flowing.clear()
            rest = [server, here.agent("a")]
            if is_over:
                await asyncio.gather(here.agent("b"), *rest)
            else:
                await asyncio.sleep(1)
            relay.flowing.set()
            finish = await old
        if not is_over:
            await asyncio.gather(here.agent("b"), *rest)
        return finish

    finish = play(script)
    assert finish.status == "refused" and "took its place" in finish.reason


def test_a_file_corrected_while_its_agent_waited_is_read_again(here, tmp_path):
    whole = (tmp_path / "a.csv").read_text()
    (tmp_path / "a.csv").write_text("".join(whole.splitlines(keepends=True)[:50]))

    async def script():
        first, agent = here.server(ROWS), here.agent("a")
        await here.until(lambda status: status["rounds"] == 1)
        await here.stop(first)
        (tmp_path / "a.csv").write_text(whole)
        return (await asyncio.gather(here.server(ROWS), agent, here.agent("b")))[0]

    assert weights_of(play(script)) == pytest.approx(reference.logistic(X, Y), abs=1e-6)


def test_a_file_corrected_while_the_same_server_waited_for_others_is_read_again(here, tmp_path):
    whole = (tmp_path / "a.csv").read_text()
    (tmp_path / "a.csv").write_text("".join(whole.splitlines(keepends=True)[:50]))

    async def script():
        server, agent = here.server(ROWS), here.agent("a")
        await here.until(lambda status: status["rounds"] == 1)
        (tmp_path / "a.csv").write_text(whole)
        return (await asyncio.gather(server, agent, here.agent("b")))[0]

    assert weights_of(play(script)) == pytest.approx(reference.logistic(X, Y), abs=1e-6)


class Quitter(Client):
    """It is stopped when training is under way."""

    async def answer(self, line, responder, request):
        if request.id > 4:
            raise asyncio.CancelledError
        await super().answer(line, responder, request)


async def interrupt_in_training(here, job):
    """By a signal, since a short patience would also run out on agents that are only slow to join."""
    server = here.server(job)
    await asyncio.wait([here.agent("a", Quitter)])
    signal.raise_signal(signal.SIGTERM)
    assert (await server).result.status == "incomplete"


def test_a_file_put_back_while_its_agent_waited_lets_the_run_resume(here, tmp_path):
    whole, job = (tmp_path / "a.csv").read_text(), ROWS

    async def script():
        other = here.agent("b")
        await interrupt_in_training(here, job)
        (tmp_path / "a.csv").write_text("".join(whole.splitlines(keepends=True)[:50]))
        agent = here.agent("a")
        with pytest.raises(InputError, match="its data has changed"):
            await here.server(job)
        (tmp_path / "a.csv").write_text(whole)
        return (await asyncio.gather(here.server(job), agent, other))[0]

    assert weights_of(play(script)) == pytest.approx(reference.logistic(X, Y), abs=1e-6)


def test_a_column_site_whose_file_was_saved_again_keeps_its_coefficients(here, tmp_path):
    job = {"data": write_columns(tmp_path, X, Y, 2)}
    source = FileSource("b", tmp_path / "b.csv", Policy.of_site())

    async def script():
        other = asyncio.create_task(Client("b", source, here.address).serve_async())
        await interrupt_in_training(here, job)
        os.utime(tmp_path / "b.csv", (1, 1))
        return (await asyncio.gather(here.server(job), here.agent("a"), other))[-1]

    finish = play(script)
    assert source.own_solution and source.own_solution.fit == finish.fit


@pytest.mark.parametrize("has_state", [True, False])
def test_a_column_site_stopped_just_as_the_run_ended(here, tmp_path, has_state):
    job, state = {"data": write_columns(tmp_path, X, Y, 2)}, tmp_path / "state" if has_state else None

    async def script():
        """Coefficients are written only after `Client` returns, so this is an agent stopped before that."""
        return (await asyncio.gather(here.server(job), here.agent("a", state=state), here.agent("b")))[1]

    async def serve_again():
        await asyncio.gather(here.server(job), here.agent("b"))

    fit = play(script).fit
    with ThreadPoolExecutor(1) as thread:
        again = thread.submit(play, serve_again)
        flags = ["--server", here.address, "--data", tmp_path / "a.csv", "--patience", 20]
        restarted = cli("agent", "--name", "a", *flags, *(["--state", state] * has_state))
        again.result()
    if has_state:
        assert restarted.code == 0 and json.loads((state / "coefficients.json").read_text())["fit"] == fit
    else:
        assert restarted.code == 3 and "coefficients are lost" in restarted.err
