"""Random MATPOWER cases give the voltages of MATPOWER's own equations, which are solved here."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import flexmarket
from matpower_cases import branch, bus, gen, linear, scenario

BASE_MVA = 100
PQ = 1
PV = 2
REF = 3
ISOLATED = 4


def random_tables(seed):
    """A ring of six buses with chords, and a seventh bus that is isolated."""
    rng = np.random.default_rng(seed)
    kinds = [REF, *rng.choice([PQ, PQ, PV, REF], 5), ISOLATED]
    buses = []
    units = []
    for number, kind in enumerate(kinds, 1):
        row = bus(number, rng.uniform(-10, 40), kind, kv=rng.choice([110, 230]))
        row[3:6] = rng.uniform(-5, 10, 3)
        row[8] = rng.uniform(-2, 2)
        buses.append(row)
        vm_pu = rng.uniform(0.99, 1.03)
        for place in range(rng.integers(kind == REF, 3)):
            unit = gen(number, set_mw=rng.uniform(0, 20), vm_pu=vm_pu)
            unit[2] = rng.uniform(-5, 5)
            unit[7] = int(rng.random() < 0.7 or (number == 1 and place == 0))
            units.append(unit)
    ring = [(number, number % 6 + 1) for number in range(1, 7)]
    chords = [rng.choice(range(1, 7), 2, replace=False) for _ in range(3)]
    branches = []
    for position, (one, other) in enumerate([*ring, (3, 7), *chords]):
        row = branch(one, other, r=rng.uniform(0, 0.02), x=rng.uniform(0.03, 0.1))
        row[4] = rng.uniform(0, 0.1)
        row[8] = rng.choice([0, 0, 1, 0.97, 1.04])
        row[9] = rng.choice([0, 0, 3])
        row[10] = int(position < 7 or rng.random() < 0.5)
        branches.append(row)
    return {"bus": buses, "gen": units, "branch": branches, "gencost": [linear(10)] * len(units)}


def matpower_voltages_pu(tables):
    """As `ext2int`, `makeYbus` and `bustypes` define them."""
    buses = np.array(tables["bus"][:-1], float)
    admittance = np.diag((buses[:, 4] + 1j * buses[:, 5]) / BASE_MVA)
    for one, other, r, x, b, _, _, _, tap, shift, status, *_ in tables["branch"]:
        if status and other <= len(buses):
            series = 1 / (r + 1j * x)
            ratio = (tap or 1) * np.exp(1j * np.radians(shift))
            admittance[one - 1, one - 1] += (series + 0.5j * b) / abs(ratio) ** 2
            admittance[other - 1, other - 1] += series + 0.5j * b
            admittance[one - 1, other - 1] -= series / ratio.conjugate()
            admittance[other - 1, one - 1] -= series / ratio
    power = -(buses[:, 2] + 1j * buses[:, 3]) / BASE_MVA
    held_pu = np.full(len(buses), np.nan)
    for at, active_mw, reactive_mvar, _, _, vm_pu, _, status, *_ in tables["gen"]:
        if status and at <= len(buses):
            power[at - 1] += (active_mw + 1j * reactive_mvar) / BASE_MVA
            held_pu[at - 1] = vm_pu
    kinds = np.where(np.isnan(held_pu), PQ, buses[:, 1])

    def mismatch(state):
        size, angle = np.split(state, 2)
        voltage = size * np.exp(1j * angle)
        off = voltage * (admittance @ voltage).conj() - power
        first = np.where(kinds == PQ, off.imag, size - held_pu)
        second = np.where(kinds == REF, angle - np.radians(buses[:, 8]), off.real)
        return np.concatenate([first, second])

    return fsolve(mismatch, np.repeat([1.0, 0.0], len(buses)), xtol=1e-11)[: len(buses)]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 25))]
)
def test_voltages(seed, tmp_path):
    tables = random_tables(seed)
    study = scenario(tmp_path, **tables) | {"market": {"kind": "tariff", "price": 1}}
    results = flexmarket.run(study, overrides={"grid.power_flow": "ac"}, report=False)
    assert results.buses.vm_pu.tolist() == pytest.approx(matpower_voltages_pu(tables), abs=1e-6)
