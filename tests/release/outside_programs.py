"""A user's own fleet and market, written from the release's manual, that talk over loopback."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import mosaik
import mosaik_api_v3
import numpy as np
from mosaik.starters import PythonStarter

import flexmarket
from mosaik_components.flexmarket import connect_fleets

REQUEST = 0
SUCCESS = 1
PATIENCE_S = 120
FLEET_COMMAND = "%(python)s -m mosaik_components.flexmarket %(addr)s"


class Wire:
    """mosaik's messages on a socket: four bytes of length, then [type, number, content] in JSON."""

    def __init__(self, connection):
        connection.settimeout(PATIENCE_S)
        self.connection = connection

    def send(self, *message):
        data = json.dumps(message).encode()
        self.connection.sendall(len(data).to_bytes(4, "big") + data)

    def receive(self):
        """The next message, or None once the other side has closed."""
        size = int.from_bytes(self._read(4), "big")
        return json.loads(self._read(size)) if size else None

    def _read(self, size):
        data = b""
        while len(data) < size and (piece := self.connection.recv(size - len(data))):
            data += piece
        return data


def listen():
    """A listening socket on a free port of loopback."""
    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(PATIENCE_S)
    return server


class Pumps:
    """Pumps of 4 MW that have to draw 6 MWh in hourly slots. Half of their load is reserve."""

    def __init__(self):
        self.left_mwh = 6.0
        self.plan_mw = []
        self.reserve_share = 0.0

    def schedule(self, rule, slots):
        if "baseline" in rule:
            return np.full(slots, self.left_mwh / slots)
        net_price = np.array(rule["price"]) - 0.5 * np.array(rule["reserve_price"])
        rank = net_price.argsort(kind="stable").argsort()
        return np.clip(self.left_mwh - 4 * rank, 0, 4)

    def window(self, signal):
        return {}, {}

    def quote(self, signal):
        power_mw = self.schedule(signal["rule"], signal["slots"])
        return {"power_mw": power_mw, "reserve_mw": power_mw / 2}, {"discomfort": 0}

    def settle(self, signal):
        quotes = [self.schedule(rule, signal["slots"]) for rule in signal["rules"]]
        plan_mw = signal["weights"] @ np.array(quotes)
        self.plan_mw = list(plan_mw)
        self.reserve_share = 0.5 * signal["offers_reserve"]
        price = np.array(signal["price"])
        reserve_price = np.array(signal["reserve_price"])
        least = self.schedule(signal, signal["slots"]) @ (price - 0.5 * reserve_price)
        regret = max(plan_mw @ (price - self.reserve_share * reserve_price) - least, 0)
        plan = {"power_mw": plan_mw, "reserve_mw": self.reserve_share * plan_mw, "discomfort": 0}
        return {}, plan | {"devices": 1, "regret": regret, "max_regret": regret, "unmet_kwh": 0}

    def peek(self, signal):
        power_mw = self.plan_mw[0]
        return {"power_mw": power_mw, "reserve_mw": self.reserve_share * power_mw}, {}

    def draw(self, signal):
        answer, _ = self.peek(signal)
        answer["power_mw"] = self.plan_mw.pop(0) - signal["call"] * answer["reserve_mw"]
        self.left_mwh = max(self.left_mwh - answer["power_mw"], 0)
        return answer, {"discomfort": 0}


class Mill:
    """One customer for whom q MW cost q² an hour, and who always bids as a price taker."""

    def enrol(self, signal):
        needed_mw = np.array(signal["needed_mw"])
        return {"competitive": needed_mw, "strategic": needed_mw / 2}, {"devices": 1}

    def bid(self, signal):
        return {"offered_mw": signal["price"] / 2}, {"at_the_margin": 1}

    def idle(self, signal):
        return {}, {}

    def award(self, signal):
        mw = np.dot(signal["prices"], signal["weights"]) / 2
        answer = {"power_mw": -np.sign(signal["deficit_mw"]) * mw, "cost": mw**2}
        even_mw = abs(signal["deficit_mw"]) / signal["customers"]
        extra = {"max_regret": 0, "largest_mw": mw, "taking_part": 1, "at_limit": 0}
        extra["marginal_costs"] = [2 * even_mw] * 2
        return answer | ({"regret": 0} if signal["binding"] else {}), extra


class House:
    """One house for which drawing l kWh costs (l − 10)² / 2."""

    def at_rest(self, signal):
        return max(10 - signal["price"], 0) / (1 + signal.get("slope", 0))

    def open(self, signal):
        extra = {"devices": 1, "unbounded_kwh": 10 - signal["price"], "kwh_per_price": 1}
        return {"load_kwh": self.at_rest(signal)}, extra

    def load(self, signal):
        return {"load_kwh": self.at_rest(signal)}, {}

    def aim(self, signal):
        self.aim_kwh = sum(term["weight"] * self.at_rest(term) for term in signal["terms"])
        self.load_kwh = self.aim_kwh
        return {"load_kwh": self.aim_kwh}, {"unique": True}

    def start_play(self, signal):
        self.played_kwh = 10
        self.step = signal["step"] * 2 / (1 + (signal["houses"] + 1) * signal["slope"])
        return {"load_kwh": self.played_kwh}, {}

    def play(self, signal):
        gradient = 10 - (1 + signal["slope"]) * self.played_kwh - signal["price"]
        self.played_kwh += self.step * gradient
        distance_kwh = abs(self.played_kwh - self.aim_kwh)
        return {"load_kwh": self.played_kwh, "distance_kwh": distance_kwh}, {}

    def keep_play(self, signal):
        self.load_kwh = self.played_kwh
        return {}, {}

    def draw(self, signal):
        return {"load_kwh": self.load_kwh}, {}

    def bill(self, signal):
        extra = {"max_regret": 0, "error_c": 1, "max_error_c": 1}
        return {"cost": (self.load_kwh - 10) ** 2 / 2, "regret": 0}, extra


def _serve_fleet(server, device, optional_keys):
    """Act as a simulator that has no mosaik library. Returns the signals and answers.

    A device has a method for each kind of signal. It returns the keys that it has to send, and
    those that it may leave out.
    """
    model = {"public": True, "params": [], "attrs": ["signal", "answer"]}
    model |= {"trigger": ["signal"], "non-persistent": ["answer"]}
    devices = {}
    transcript = []
    outputs = {}
    with server.accept()[0] as connection:
        wire = Wire(connection)
        while (request := wire.receive()) and request[2][0] != "stop":
            _, number, (method, arguments, _) = request
            reply = None
            if method == "init":
                reply = {"api_version": "3.0", "type": "hybrid", "models": {"Own": model}}
            elif method == "create":
                reply = [{"eid": "own", "type": "Own", "extra_info": {"fleet": "own"}}]
            elif method == "step":
                reply = arguments[0] + 1
                outputs = {}
                for signal in arguments[1].get("own", {}).get("signal", {}).values():
                    own = devices.setdefault(signal.get("compared"), device())
                    answer, optional = getattr(own, signal["kind"])(signal)
                    answer |= optional if optional_keys else {}
                    outputs["answer"] = {key: np.array(x).tolist() for key, x in answer.items()}
                    transcript.append({"signal": signal, **outputs})
            elif method == "get_data":
                reply = {"own": outputs}
            wire.send(SUCCESS, number, reply)
    return transcript


def _world(simulators):
    quiet = {"skip_greetings": True, "configure_logging": False}
    limits = {"max_loop_iterations": 100_000, "mosaik_config": {"start_timeout": PATIENCE_S}}
    return mosaik.World(simulators, time_resolution=3600, **limits, **quiet)


def run_with_own_fleet(case, out, optional_keys):
    """Run our market with a user's fleet. Returns the results and the fleet's transcript."""
    device = {"pumps": Pumps, "mill": Mill, "house": House}[case["device"]]
    scenario = case["scenario"]
    simulators = {
        name: {"python": f"mosaik_components.flexmarket:{name}Simulator"}
        for name in ("Market", "Fleet", "Grid", "Results")
    }
    with listen() as server, ThreadPoolExecutor(1) as thread:
        transcript = thread.submit(_serve_fleet, server, device, optional_keys)
        simulators["Own"] = {"connect": "{}:{}".format(*server.getsockname())}
        with _world(simulators) as world:
            with world.group():
                market = world.start("Market", scenario=scenario)
                ours = world.start("Fleet", scenario=scenario).Fleets()
                own = world.start("Own").Own()
            results = world.start("Results", scenario=scenario).Results(out=str(out), report=False)
            connect_fleets(world, market, ours.children)
            connect_fleets(world, market, [own], bus=case["bus"], timeout_s=PATIENCE_S)
            recorded = [market.Market(), ours]
            if "grid" in scenario:
                recorded.append(world.start("Grid", scenario=scenario).Grid())
                for bus, grid_bus in zip(recorded[0].children, recorded[2].children, strict=True):
                    world.connect(bus, grid_bus, "P_load[MW]", "P_gen[MW]")
            for entity in recorded:
                world.connect(entity, results, "record")
            world.run(until=scenario["time"]["slots"], print_progress=False)
        return flexmarket.open_results(out), transcript.result()


class _OwnMarket(mosaik_api_v3.Simulator):
    """Sends each fleet a fixed list of signals, each in its slot, and notes the answers."""

    def __init__(self, signals, answers):
        model = {"public": True, "params": ["fleet"], "attrs": ["signal", "answer"]}
        model |= {"trigger": ["answer"], "non-persistent": ["signal"]}
        super().__init__({"type": "hybrid", "models": {"Desk": model}})
        self.signals = signals
        self.answers = answers

    def create(self, num, model, fleet):
        self.answers[fleet] = []
        return [{"eid": fleet, "type": model}]

    def step(self, time, inputs, max_advance):
        self.outputs = {}
        for fleet, answers in self.answers.items():
            answers += inputs.get(fleet, {}).get("answer", {}).values()
            if (left := self.signals[len(answers) :]) and left[0]["slot"] == time:
                self.outputs[fleet] = {"signal": left[0]}
        return time + 1

    def get_data(self, outputs):
        return self.outputs


def ask_our_fleets(scenario, signals):
    """Send signals to our fleets in another process. Returns each fleet's answers."""
    answers = {}
    with _world({"Fleets": {"cmd": FLEET_COMMAND}}) as world:
        with world.group():
            market = world.start(PythonStarter(_OwnMarket, args=(signals, answers)), "Own")
            fleets = world.start("Fleets", scenario=scenario).Fleets()
        for fleet in fleets.children:
            desk = market.Desk(fleet=fleet.extra_info["fleet"])
            world.connect(desk, fleet, "signal")
            world.connect(fleet, desk, "answer", weak=True)
        world.run(until=scenario["time"]["slots"], print_progress=False)
    return answers
