"""Charging logs as fleets: every row is accounted for."""

import pytest

import flexmarket

LOG = """Day;From;Until;kWh
14.05.2024;18:00;15.05.2024 07:00;20,5
14.05.2024;09:00;14.05.2024 15:00;6
13.05.2024;18:00;14.05.2024 06:00;9
14.05.2024;19:00;14.05.2024 23:00;0
14.05.2024;19:00;NA;3
14.05.2024;20:00
14.05.2024;20:00;14.05.2024 19:00;4
20.05.2024;20:00;20.05.2024 23:00;7
"""
WHOLE = "14.05.2024;21:00;15.05.2024 06:00;10\n"
COLUMNS = {"arrival": ["Day", "From"], "departure": "Until", "energy_kwh": "kWh"}


def scenario(file, columns, start="2024-05-14 12:00", slots=24, zone="Europe/Oslo", **fleet):
    fleet = {"name": "log", "kind": "ev", "file": file, "columns": columns, "power_kw": 22, **fleet}
    return {
        "time": {"start": start, "zone": zone, "slot_minutes": 60, "slots": slots},
        "market": {"kind": "tariff", "price": 50},
        "fleet": [fleet],
    }


def accounts(results):
    rows = results.summary["fleets"]["log"]["file_rows"]
    return {fate: (each["rows"], round(each["energy_kwh"], 3)) for fate, each in rows.items()}


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.csv").write_text(LOG + 30 * WHOLE)
    return tmp_path / "log.csv"


def test_every_row_is_accounted_for(log):
    results = flexmarket.run(scenario(log, COLUMNS), schedules=True)
    assert accounts(results) == {
        "used": (31, 320.5),
        "crossing_an_end": (1, 6),
        "outside_the_run": (2, 16),
        "empty": (1, 0),
        "broken": (3, 7),
    }
    assert results.devices.device.tolist() == [0, 1, *range(8, 38)]
    by_device = results.schedules.groupby("device").power_kw.sum()
    # The stay that crosses the start had its energy before the run began.
    assert by_device.reindex([0, 1, 8], fill_value=0).tolist() == pytest.approx([20.5, 0, 10])
    assert sorted(results.broken_rows.place.str.extract(r"line (\d+)")[0]) == ["6", "7", "8"]


def test_too_many_broken_rows_are_faults(log):
    log.write_text(LOG)
    with pytest.raises(flexmarket.InputError, match=r"(?s)line 8.*3 of 8 rows are broken"):
        flexmarket.run(scenario(log, COLUMNS))
    assert len(flexmarket.run(scenario(log, COLUMNS, broken_share=0.5)).devices) == 2


def test_a_count_makes_a_large_fleet_with_the_same_statistics(log):
    small, large = (flexmarket.run(scenario(log, COLUMNS, count=n)) for n in (None, 32_010))
    assert len(large.devices) == 32_010 and set(large.devices.file_row) == set(small.devices.device)
    assert set(large.devices.file_row.value_counts()) == {1000, 1001}
    assert large.buses.flexible_mw.to_numpy() == pytest.approx(
        1000.5 * small.buses.flexible_mw, 6e-4
    )


def test_the_days_before_the_run_are_a_forecast_for_its_first(log):
    receding = {"window_slots": 24, "every_slots": 24, "foresight": "forecast"}
    buses = flexmarket.run(scenario(log, COLUMNS) | {"receding": receding}).buses
    # The 9 kWh of the evening before, and this morning's stay: its rest, and its repeat.
    assert 1000 * buses.planned_flexible_mw.sum() == pytest.approx(9 + 3 + 3)


def test_the_norwegian_log(shared):
    columns = {"arrival": "Start_plugin", "departure": "End_plugout", "energy_kwh": "El_kWh"}
    file = shared / "data/sessions/ev_norway.csv"
    found = accounts(flexmarket.run(scenario(file, columns, "2020-01-13 12:00", 168)))
    assert found["used"] == (294, 3671.95) and found["crossing_an_end"][0] == 15
    assert found["broken"][0] == 34
    assert tuple(map(sum, zip(*found.values(), strict=True))) == pytest.approx((6878, 87_493.28))


def test_the_acn_log(shared):
    columns = {"arrival": "connectionTime", "departure": "disconnectTime"}
    columns["energy_kwh"] = "kWhDelivered"
    made = scenario(
        shared / "data/sessions/ev_acn_office.json", columns, "2019-03-25", 48, "US/Pacific"
    )
    results = flexmarket.run(made)
    assert f"{results.devices.arrival[0]:%H:%M}" == "09:24"
    totals = tuple(map(sum, zip(*accounts(results).values(), strict=True)))
    assert totals == pytest.approx((1481, 25_099.697))


def test_the_boulder_log(shared):
    columns = {"arrival": "Start_Date___Time", "departure": "End_Date___Time"}
    columns["energy_kwh"] = "Energy__kWh_"
    made = scenario(
        shared / "data/sessions/ev_boulder.csv", columns, "2018-01-12", 48, "US/Mountain"
    )
    found = accounts(flexmarket.run(made))
    assert 784 <= found["empty"][0] <= 784 + 74
    assert tuple(map(sum, zip(*found.values(), strict=True))) == pytest.approx((10_000, 73_276.83))


@pytest.mark.parametrize("name", ["El K Wh", "el_k_wh", "kilo-Wh"])
def test_a_prefix_that_stands_apart_still_counts(name, log):
    log.write_text(log.read_text().replace("kWh", name))
    results = flexmarket.run(scenario(log, COLUMNS | {"energy_kwh": name}))
    assert accounts(results)["used"] == (31, 320.5)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("d,a,b,e\n2024-10-26,22:00,06:00,9", {"arrival": ["d", "a"], "departure": ["d", "b"]}),
        (
            "d,a,f,b,e\n2024-10-26T00:00:00.000Z,22:00,2024-10-27T00:00:00.000Z,06:00,9",
            {"arrival": ["d", "a"], "departure": ["f", "b"]},
        ),
        *(
            (
                f"UTCStart,{name},e\n2024-10-26 20:00,{length},9",
                {"arrival": "UTCStart", "stay_h": name},
            )
            for name, length in (("StayMinutes", 540), ("t (min.)", 540), ("t (days)", 0.375))
        ),
    ],
)
def test_forms_of_a_stay_over_the_long_night(log, text, columns):
    log.write_text(text)
    results = flexmarket.run(scenario(log, columns | {"energy_kwh": "e"}, "2024-10-26 12:00"))
    (device,) = results.devices.itertuples()
    assert (device.arrival.hour, device.departure.hour, device.stay_h) == (22, 6, pytest.approx(9))


def test_a_stay_with_neither_energy_nor_power_is_empty(log):
    log.write_text("a,h,e,p\n2024-05-14 18:00,5,0,0\n2024-05-14 18:00,5,6,3")
    given = scenario(log, {"arrival": "a", "stay_h": "h", "energy_kwh": "e", "power_kw": "p"})
    del given["fleet"][0]["power_kw"]
    assert accounts(flexmarket.run(given)).items() >= {"empty": (1, 0), "broken": (0, 0)}.items()


@pytest.mark.parametrize(("head", "tail"), [("Energy in Wh\na,h,e", ""), ("a,h,e,unit", ",Wh")])
def test_a_unit_apart_from_its_column_is_not_overlooked(log, head, tail):
    log.write_text(f"{head}\n2024-05-14 18:00,5,6500{tail}")
    with pytest.raises(flexmarket.InputError, match=r"mentions Wh; add its unit"):
        flexmarket.run(scenario(log, {"arrival": "a", "stay_h": "h", "energy_kwh": "e"}))


@pytest.mark.parametrize("path", [r'"Users\new.csv"', r'"Users\\new.csv"', r"'Users\new.csv'"])
def test_a_path_from_windows(tmp_path, path):
    (tmp_path / "Users").mkdir()
    (tmp_path / "Users/new.csv").write_text("arrival,stay_h,energy_kwh\n2024-05-14 18:00,5,6")
    time = 'time = { start = "2024-05-14 12:00", slot_minutes = 60, slots = 24 }'
    fleet = f'fleet = [{{ name = "log", kind = "ev", file = {path}, power_kw = 3 }}]'
    (tmp_path / "s.toml").write_text(f'{time}\n{fleet}\nmarket = {{ kind = "tariff", price = 5 }}')
    assert flexmarket.run(tmp_path / "s.toml").devices.energy_kwh.tolist() == [6]
