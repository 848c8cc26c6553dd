"""A hub and standing sites for tests: real processes, or threads of this one, over mutual TLS on loopback."""

import asyncio
import contextlib
import json
import threading

import numpy as np
import pandas as pd
from scipy.special import expit

import starfed
from processes import free_address, wait_until
from starfed_agent.offline.local_job import read_server_file
from starfed_agent.service.site import StandingSite
from starfed_agent.sources.site_file import SiteFile
from starfed_proto.endpoint import Address, Bundle
from starfed_server.hub import HubServer
from support import cli, toml_text


def patients(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    age, dose = rng.uniform(30, 85, rows).round(), rng.lognormal(5, 0.5, rows).round(1)
    arm, sex = rng.choice(["high", "low", "placebo"], rows), rng.choice(["f", "m"], rows)
    risk = 0.04 * (age - 58) + 0.002 * (dose - 160) + 0.5 * (arm == "high") - 0.3 * (sex == "m")
    columns = {"age": age, "dose": dose, "arm": arm, "sex": sex, "smoker": rng.integers(0, 2, rows)}
    outcomes = {"y": 1 * (rng.random(rows) < expit(risk)), "visits": rng.poisson(np.exp(0.5 + 0.5 * risk))}
    return pd.DataFrame(columns | outcomes | {"score": (50 + 9 * risk + rng.normal(0, 5, rows)).round(2)})


class Study:
    def __init__(self, folder, frames, approve="rules", rules=None, by_files=()):
        self.folder, self.names, self.address = folder, list(frames), free_address()
        self._threads = {}
        self.exchange = {name: folder / f"{name}-files" for name in by_files}
        sites = [word for name in frames for word in ("--agent", name)]
        assert not cli(
            "certs", folder / "certs", "--host", "127.0.0.1", *sites, "--analyst", "ana", "--analyst", "bo"
        ).code
        for name, frame in frames.items():
            frame.to_csv(folder / f"{name}.csv", index=False)
            self.configure(name, rules, approve=approve)

    def configure(self, name, rules=None, **keys):
        top = {"name": name, "server": self.address, "tls": f"certs/{name}", "data": f"{name}.csv"}
        if name in self.exchange:
            del top["server"]
            top["exchange"] = self.exchange[name].name
        top |= keys
        text = toml_text({"top": top, "rules": rules or {}}).removeprefix("[top]\n")
        self.site_file(name).write_text(text)

    def site_file(self, name):
        return self.folder / f"{name}.toml"

    def state(self, name):
        return self.folder / f"{name}-state"

    def audit(self, name):
        return [json.loads(line) for line in (self.state(name) / "audit.log").read_text().splitlines()]

    def flags(self, holder="ana"):
        return ["--server", self.address, "--tls", self.folder / "certs" / holder]

    def hub_command(self):
        sites = [word for name in self.names for word in ("--site", name)]
        sites += [word for name, path in self.exchange.items() for word in ("--exchange", f"{name}={path}")]
        return ["hub", self.folder / "hub", "--listen", self.address, "--tls", self.folder / "certs" / "server", *sites]

    def analyst(self, name="ana"):
        return starfed.Hub(self.address, tls=self.folder / "certs" / name)

    def review(self, name, id):
        """What `starfed review` shows, once this job waits."""
        return wait_until(lambda: id in (shown := cli("review", self.site_file(name)).out) and shown)

    def approve(self, id, names=None):
        for name in names or self.names:
            self.review(name, id)
            assert cli("review", self.site_file(name), "--approve", id).code == 0

    def start(self, *names):
        """In threads. `hub` is the hub."""
        for name in names or ["hub", *(name for name in self.names if name not in self.exchange)]:
            if name == "hub":
                address, bundle = Address.parse(self.address, ""), Bundle.read(self.folder / "certs" / "server")
                self._threads[name] = Running(
                    HubServer(
                        self.folder / "hub",
                        self.names,
                        address,
                        bundle,
                        read_server_file=read_server_file,
                        exchange=self.exchange,
                    )
                )
            else:
                self._threads[name] = Running(StandingSite(SiteFile.load(self.site_file(name))))
        return self

    def service(self, name):
        return self._threads[name].service

    def stop(self, *names):
        for name in names or reversed(list(self._threads)):
            self._threads.pop(name).stop()


class Running:
    """All share one event loop, as gRPC's asyncio layer prefers."""

    loop = None

    def __init__(self, service):
        self.service = service
        if Running.loop is None:
            Running.loop = asyncio.new_event_loop()
            threading.Thread(target=Running.loop.run_forever, daemon=True).start()

        async def begin():
            return asyncio.create_task(service.serve_async())

        self._task = asyncio.run_coroutine_threadsafe(begin(), Running.loop).result()

    def stop(self):
        async def end():
            self._task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._task

        asyncio.run_coroutine_threadsafe(end(), Running.loop).result(60)


def three_sites(frame):
    return {"east": frame[:150], "north": frame[150:270], "south": frame[270:]}


def persons(rows=200, seed=0, first_id=1):
    """With an id that an analyst could aim at."""
    rng = np.random.default_rng(seed)
    columns = {
        "id": np.arange(rows) + first_id,
        "age": rng.integers(25, 85, rows),
        "sex": rng.choice(["f", "m"], rows),
        "ward": rng.choice(["a", "b", "c"], rows),
        "sbp": rng.integers(100, 180, rows),
        "income": rng.normal(50_000, 12_000, rows).round(),
        "days": rng.exponential(400, rows).round() + 1,
        "hiv": 1 * (rng.random(rows) < 0.3),
    }
    return pd.DataFrame(columns)
