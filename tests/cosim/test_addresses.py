"""A fleet that is split among simulators which the scenario reaches by address, on loopback."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from threading import Thread

import numpy as np
import pytest

import flexmarket
from flexmarket.cosim.world import Job, simulate
from flexmarket.scenario.build import RunBuilder
from one_price import random_day
from studies import days_of_evs


class Relay:
    """A fleet simulator behind a relay that counts the bytes that pass."""

    def __init__(self, stack):
        self.bytes = [0, 0]
        self._door = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = "{}:{}".format(*self._door.getsockname())
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        command = [
            sys.executable,
            "-m",
            "mosaik_components.flexmarket",
            "--remote",
            str(self._port),
        ]
        self._process = stack.enter_context(subprocess.Popen(command))
        stack.callback(self._process.kill)
        Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with self._door.accept()[0] as outer, socket.socket() as inner:
            while inner.connect_ex(("127.0.0.1", self._port)) and self._process.poll() is None:
                time.sleep(0.1)
            Thread(target=self._pass, args=(inner, outer, 1), daemon=True).start()
            self._pass(outer, inner, 0)

    def _pass(self, source, target, way):
        with suppress(OSError):
            while data := source.recv(2**16):
                self.bytes[way] += len(data)
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)


@contextmanager
def relays(count):
    with ExitStack() as stack:
        yield [Relay(stack) for _ in range(count)]


def test_a_split_fleet_gives_the_whole_fleets_result(tmp_path):
    scenario = random_day(4).scenario(tmp_path, gap=1e-9)
    with relays(2) as found:
        addresses = {"fleet.0.addresses": [each.address for each in found]}
        split = flexmarket.run(scenario, overrides=addresses)
    whole = flexmarket.run(scenario)
    assert split.devices.device.tolist() == list(range(30))
    assert split.devices.bill.to_numpy() == pytest.approx(whole.devices.bill, abs=1e-2)
    assert split.fleets.power_mw.to_numpy() == pytest.approx(whole.fleets.power_mw, abs=1e-2)
    assert split.summary["fleets"]["evs"]["devices"] == 30


@pytest.mark.slow
def test_a_rounds_traffic_does_not_grow_with_the_devices(tmp_path):
    scenario = days_of_evs("2024-06-03 12:00", 24)
    seen = []
    evs = scenario["fleet"][0]
    with relays(2) as (few, many):
        scenario["fleet"] = [
            evs | {"name": "few", "count": 300, "addresses": few.address},
            evs | {"name": "all", "count": 300_000, "addresses": many.address},
        ]
        job = Job(
            RunBuilder(scenario).check(),
            tmp_path,
            report=False,
            on_round=lambda *_: seen.append([sum(few.bytes), sum(many.bytes)]),
        )
        simulate(job)
    for_few, for_many = np.diff(seen, axis=0).mean(axis=0)
    quotes_a_round = 2
    assert len(seen) > 5 and for_many < 1.25 * for_few < 4000 * quotes_a_round


def test_an_address_where_nothing_listens_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        overrides = {"fleet.0.addresses": f"127.0.0.1:{unused.getsockname()[1]}"}
        with pytest.raises(flexmarket.FlexmarketError, match=r"'evs': no simulator answers at 127"):
            flexmarket.run(days_of_evs("2024-06-03 12:00", 24), overrides=overrides)
    with pytest.raises(flexmarket.InputError, match="HOST:PORT"):
        flexmarket.run(days_of_evs("2024-06-03 12:00", 24), overrides={"fleet.0.addresses": "x"})
