"""A remedy names a key only if changing that key can remove the shortage."""

import pytest

import flexmarket
from small_systems import Plant, one_bus_study


def message_of(scenario):
    with pytest.raises(flexmarket.NoSolutionError) as failure:
        flexmarket.run(scenario)
    return str(failure.value)


@pytest.mark.parametrize(
    ("reserve_mw", "reserve_share", "advice"),
    [
        (0, 0.5, ["Lower market.reserve_share."]),
        (40, 0, ["Lower market.reserve_mw."]),
        ([1, 0], 0.5, ["Lower market.reserve_share."]),
        (1, 0.5, ["Lower market.reserve_share."]),
        (40, 0.01, ["Lower market.reserve_mw."]),
        (16, 0.2, ["Lower market.reserve_mw.", "Lower market.reserve_share."]),
        (32, 0.4, ["Lower both market.reserve_mw and market.reserve_share."]),
    ],
)
def test_reserve(reserve_mw, reserve_share, advice, tmp_path):
    """The plant has 20 MW of room in the second slot."""
    keys = {"reserve_mw": reserve_mw, "reserve_share": reserve_share, "reserve_offer": [{}]}
    message = message_of(one_bus_study(tmp_path, [10, 80], [Plant(10, 100)], **keys))
    lines = [line.strip(" -") for line in message.splitlines()]
    assert [line for line in lines if line.startswith("Lower") and "market." in line] == advice


@pytest.mark.parametrize("min_up_h", [0, 3])
def test_minimum_times(min_up_h, tmp_path):
    """The large plant is needed in slot 1, and gives too much there or in the slot after it."""
    plants = [Plant(10, 100, min_mw=60), Plant(20, 20)]
    demand_mw = [10, 70, 10] if min_up_h else [10, 50, 10]
    entries = [{"generator": 1, "min_up_h": min_up_h}]
    message = message_of(one_bus_study(tmp_path, demand_mw, plants, entries, commitment="optimal"))
    assert ("a shorter min_up_h." in message) == (min_up_h > 0)
    assert "min_down_h" not in message
    assert "windows" not in message


def test_perfect_foresight_is_advised_without_any_forecast_key(tmp_path):
    scenario = one_bus_study(tmp_path, [50, 50], [Plant(10, 100)])
    forecasts = {"demand_forecast_mw": 110, "outdoor_error_c": 1}
    scenario["receding"] = {"window_slots": 2, "foresight": "forecast", **forecasts}
    advice = 'has a solution if you replace the forecasts: set receding.foresight = "perfect"'
    assert f"{advice} and take out demand_forecast_mw, outdoor_error_c." in message_of(scenario)
