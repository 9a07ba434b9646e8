"""With placement = "random", seeds move the devices, and a larger fleet extends a smaller one."""

import numpy as np
import pandas as pd
import pytest

from flexmarket.scenario.build import RunBuilder


def evs(count, seed=0, **keys):
    # Some of these draws are impossible, and so are drawn again.
    keys = {"count": count, "placement": "random", "energy_kwh": {"mean": 8, "sd": 8}} | keys
    overrides = {f"fleet.evs.{key}": value for key, value in keys.items()}
    overrides |= {"seed": seed, "time.slot_minutes": 60, "time.slots": 72}
    return RunBuilder("feeder-cigre-lv", overrides).fleet(0)


@pytest.mark.parametrize("from_file", [False, True])
def test_more_devices_keep_the_buses_and_values_of_fewer(from_file, tmp_path):
    keys = {}
    if from_file:
        pd.DataFrame({"power_kw": np.arange(4, 30)}).to_csv(tmp_path / "evs.csv", index=False)
        keys = {"file": tmp_path / "evs.csv", "power_kw": None}
    few = evs(17, **keys)
    many = evs(60, **keys)
    assert few.counts["redrawn"] and few.days.count == 3
    assert (few.bus == many.bus[:17]).all()
    for day in range(3):
        for name, values in few.days[day].items():
            assert (values == many.days[day][name][:17]).all(), (day, name)
    assert not np.allclose(few.days[0]["energy_kwh"], few.days[1]["energy_kwh"])


def test_seeds_move_devices_which_follow_the_loads_on_average():
    assert sorted(evs(40, seed=1).bus) != sorted(evs(40, seed=2).bus)
    random, even = (np.bincount(evs(20_000, placement=x).bus) for x in ("random", "even"))
    assert (np.abs(random - even) <= 4 * np.sqrt(even)).all()
