"""NEM12 and Green Button XML."""

import itertools
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

from flexmarket.errors import InputError
from meter_files import (
    NEM12_HEAD,
    advised,
    green_button,
    green_button_stream,
    nem12_channel,
    nem12_day,
)

DAY = [0.6, 0.2, 0.9] + [0.3] * 45
IMPORT = nem12_channel() + nem12_day(DAY)
EXPORT = nem12_channel("B1", "WH", 15) + nem12_day([100] * 96)
NEM12 = NEM12_HEAD + IMPORT + EXPORT + "900\n"
IN_BRISBANE = {"run_zone": "Australia/Brisbane", "minutes": 30, "slots": 3}


@pytest.mark.parametrize(
    "text",
    [
        NEM12,
        "\n" + IMPORT,
        NEM12.replace("\n", ",,,\n"),
        NEM12.replace(",", ";").replace(".", ","),
        NEM12.replace(",0.", ",."),
        NEM12 + NEM12,
        "Data for your home\n\n" + NEM12 + "Thank you\n",
    ],
    ids=["whole", "no head", "padded", "semicolons", "no zeros", "twice", "titles"],
)
def test_a_channel_of_nem12(load_kw, text):
    assert load_kw(text, column="E1", **IN_BRISBANE) == approx([1.2, 0.4, 1.8])


def test_each_channel_has_its_own_unit_and_step(load_kw):
    assert load_kw(NEM12, column="B1", **IN_BRISBANE) == approx([0.4] * 3)


def test_nem12_that_misses_the_run_names_its_clock_and_advises_no_zone(load_kw):
    with pytest.raises(InputError, match=r"was read in UTC\+10:00") as refusal:
        load_kw(NEM12, column="E1", run_zone="Australia/Sydney")
    assert "zone" not in str(refusal.value).partition("the data starts")[2]


def test_nem12_keeps_market_time_all_year(load_kw):
    in_sydney = IN_BRISBANE | {"run_zone": "Australia/Sydney", "start": "2024-01-15 01:00"}
    assert load_kw(NEM12, column="E1", **in_sydney) == approx([1.2, 0.4, 1.8])
    in_perth = IN_BRISBANE | {"run_zone": "Australia/Perth", "column": "E1"}
    assert load_kw(NEM12, zone="Australia/Perth", **in_perth) == approx([1.2, 0.4, 1.8])
    assert load_kw(NEM12.replace("SENDER", "WPNTKS"), **in_perth) == approx([1.2, 0.4, 1.8])


def test_intervals_without_data_are_gaps_and_not_zeros(load_kw):
    text = nem12_channel() + nem12_day([1, 0, *[2] * 46], quality="V")
    text += "400,1,1,A,,\n400,2,2,N,,\n400,3,48,S14,1,\n"
    with pytest.raises(InputError, match=r"line 2.*fill"):
        load_kw(text, column="E1", **IN_BRISBANE)
    assert load_kw(text, column="E1", fill="linear", **IN_BRISBANE) == approx([2, 3, 4])


@pytest.mark.parametrize("order", [1, -1])
def test_the_later_update_of_a_day_counts(load_kw, order):
    days = [nem12_day([1] * 48), nem12_day([2] * 48, updated="20240201000000")]
    text = nem12_channel() + "".join(days[::order])
    assert load_kw(text, column="E1", **IN_BRISBANE) == approx([4] * 3)


def test_one_of_several_meters_is_chosen_as_advised(load_kw):
    text = NEM12 + nem12_channel(meter="4000000018") + nem12_day([5] * 48)
    with pytest.raises(InputError) as refusal:
        load_kw(text, column="E1", **IN_BRISBANE)
    found = load_kw(text, column="E1", **advised(refusal.value), **IN_BRISBANE)
    assert found == approx([1.2, 0.4, 1.8])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (NEM12.replace("0.2,", "", 1), "line 3: the day has 47 readings"),
        (NEM12.replace("20240115", "20241315", 1), "line 3: '20241315' is no date"),
        (NEM12.replace("kWh,30", "kWh,7"), "line 2: a row 200 needs"),
        (NEM12.replace("kWh", "kVArh"), "'kVArh' is not a unit"),
        (NEM12.replace("0.2,", "0.2.1,", 1), r"line 3.*'0\.2\.1' is not a number"),
        (NEM12_HEAD + nem12_day(DAY), "line 2: a row 300 cannot stand here"),
        (IMPORT + "400,40,49,N\n", "no intervals '40' to '49'"),
        (NEM12_HEAD + EXPORT, "no channel 'E1'; set column to one of 'B1'"),
        (NEM12_HEAD + "900\n", "no readings"),
        (NEM12_HEAD.replace("NEM12", "NEM13"), "ask for the detailed data"),
    ],
    ids=range(10),
)
def test_nem12_that_is_refused(load_kw, text, cause):
    with pytest.raises(InputError, match=cause):
        load_kw(text, column="E1", **IN_BRISBANE)


def test_channels_do_not_become_sites(run_site):
    with pytest.raises(InputError, match="several channels; set column to one of 'E1', 'B1'"):
        run_site(NEM12)
    results = run_site(IMPORT, "2024-01-14 14:00", minutes=30)
    assert results.buses.inflexible_mw.tolist() == approx([0.0012, 0.0004])


DELIVERED = green_button_stream(1, [600, 1234])
RECEIVED = green_button_stream(2, [50_000, 70_000], direction=19, power=-3)
GAS = green_button_stream(3, [9, 9], uom=169)
FEED = green_button(*DELIVERED, *RECEIVED, *GAS)


@pytest.mark.parametrize("seed", range(3))
def test_links_give_each_block_its_unit_and_direction(load_kw, seed):
    text = green_button(*np.random.default_rng(seed).permutation([*DELIVERED, *RECEIVED, *GAS]))
    assert load_kw(text, column="delivered") == approx([0.6, 1.234])
    assert load_kw(text, column="received") == approx([0.05, 0.07])


def test_the_only_channel_needs_no_links_and_is_also_called_value(load_kw):
    text = green_button(*DELIVERED[1:]).replace("espi:", "")
    in_berlin = {"start": "2024-01-15 01:00", "run_zone": "Europe/Berlin"}
    assert load_kw(text, column="value", **in_berlin) == approx([0.6, 1.234])


def test_readings_of_power_are_not_taken_for_energy(load_kw):
    text = green_button(*green_button_stream(1, [500] * 8, uom=38, seconds=900))
    assert load_kw(text, column="delivered demand") == approx([0.5, 0.5])


def test_hours_are_told_from_days_as_advised(load_kw):
    text = green_button(*DELIVERED, *green_button_stream(2, [24_000], seconds=86_400))
    with pytest.raises(InputError) as refusal:
        load_kw(text, column="delivered")
    assert load_kw(text, column="delivered", **advised(refusal.value)) == approx([0.6, 1.234])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (green_button(*RECEIVED), "no channel 'delivered'; set column to one of 'received'"),
        (green_button(*GAS), "no readings of electricity"),
        (green_button(*DELIVERED[1:], *RECEIVED[1:]), "no link says which ReadingType"),
        (green_button(DELIVERED[2]), "no link says which ReadingType"),
        (FEED[:-200], "not valid XML"),
        (FEED.replace(">1234<", ">12x<"), "line 6.*is not a number"),
        (FEED.replace(">1705276800<", ">soon<"), "line 5: the reading's start is 'soon'"),
        (FEED.replace(">-3<", ">400<"), "no power of ten"),
        (FEED.replace(">600<", ">&more;<"), "undefined entity"),
        (green_button("<a>" * 40, *DELIVERED, "</a>" * 40), "more than 32 levels"),
        ("<html><body>1</body></html>", "no Green Button file"),
    ],
    ids=range(11),
)
def test_xml_that_is_refused(load_kw, text, cause):
    with pytest.raises(InputError, match=cause):
        load_kw(text, column="delivered")


def test_no_entity_is_resolved(load_kw, tmp_path):
    (tmp_path / "number").write_text("600")
    for meaning in ('"600"', f'SYSTEM "{(tmp_path / "number").as_uri()}"'):
        text = FEED.replace("<feed", f"<!DOCTYPE feed [<!ENTITY n {meaning}>]><feed")
        with pytest.raises(InputError, match="DOCTYPE"):
            load_kw(text.replace(">600<", ">&n;<"), column="delivered")


PIECES = [*',;\n<>/"&-.0N²٣', "", "200", "300", "400", "9" * 12, "1e308", "nan", "00010101", "kW"]
PIECES += ["<entry>", "</entry>", "<espi:IntervalBlock/>", "<espi:IntervalReading/>", "&#0;"]
SHORT_NEM12 = NEM12_HEAD + nem12_channel(minutes=720) + nem12_day([1, 2], "20240115", "V")
SHORT_NEM12 += "400,1,1,A,,\n400,2,2,N,,\n" + nem12_day([3, 4], "20240116") + "900\n"


@st.composite
def damaged(draw, text):
    """The text with some of its words and signs replaced."""
    parts = ["".join(run) for _, run in itertools.groupby(text, str.isalnum)]
    numbers = [index for index, part in enumerate(parts) if part.isdecimal()]
    for _ in range(draw(st.integers(1, 3))):
        index = draw(st.sampled_from(numbers) | st.integers(0, len(parts) - 1))
        parts[index] = draw(st.sampled_from(PIECES) | st.text(max_size=3))
    return "".join(parts)


@settings(
    max_examples=250,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.tuples(damaged(SHORT_NEM12), st.just("E1")) | st.tuples(damaged(FEED), st.just("delivered")),
    st.sampled_from([{}, {"fill": "zero"}, {"running_total": True}, {"year": 2024}]),
)
def test_any_damage_gives_a_series_or_an_input_error(load_kw, file, keys):
    text, column = file
    with suppress(InputError):
        assert np.isfinite(load_kw(text, column=column, **keys)).all()
