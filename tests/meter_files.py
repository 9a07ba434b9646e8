"""Small files as meters write them, and the keys that a message advises."""

import re
import tomllib

import numpy as np
import pandas as pd

ENERGY_KWH = np.round(np.random.default_rng(0).uniform(0.05, 0.9, 500), 3)


def rows_of(header, values, start="2024-01-15", minutes=60, form="{t:%Y-%m-%d %H:%M},{v}"):
    """A row for each value but None. `form` may use its start `t`, its `end` and its value `v`."""
    step = pd.Timedelta(minutes=minutes)
    times = pd.date_range(start, periods=len(values), freq=step)
    pairs = [(t, v) for t, v in zip(times, values, strict=True) if v is not None]
    return "\n".join([header, *(form.format(t=t, end=t + step, v=v) for t, v in pairs)]) + "\n"


def advised(error):
    """The first value that the error's first fault gives for each key."""
    value = r'\{.*?\}|"[^"]*"|true|false|\d+|\[.*?\]'
    settings = re.findall(rf"\b([a-z_]+ = (?:{value}))", error.faults[0])
    return {
        key: found
        for setting in reversed(settings)
        for key, found in tomllib.loads(setting).items()
    }


def nem12_day(values, date="20240115", quality="A", updated="20240116010000"):
    return f"300,{date},{','.join(map(str, values))},{quality},,,{updated},\n"


def nem12_channel(suffix="E1", unit="kWh", minutes=30, meter="4000000017"):
    return f"200,{meter},E1B1,1,{suffix},N1,SERIAL,{unit},{minutes},\n"


NEM12_HEAD = "100,NEM12,202401160100,SENDER,TAKER\n"


def green_button_stream(number, values, direction=1, power=0, uom=72, seconds=3600):
    """The entries of one meter reading, which begins on 15 January 2024 in UTC."""
    own = f"https://utility.example/UsagePoint/7/MeterReading/{number}"
    readings = "\n".join(
        f"<espi:IntervalReading><espi:timePeriod><espi:duration>{seconds}</espi:duration>"
        f"<espi:start>{1705276800 + n * seconds}</espi:start></espi:timePeriod>"
        f"<espi:value>{value}</espi:value></espi:IntervalReading>"
        for n, value in enumerate(values)
    )
    return [
        f'<entry><link rel="self" href="{own}"/><link rel="related" href="{own}/IntervalBlock"/>'
        f'<link rel="related" href="ReadingType/{number}"/>'
        "<content><espi:MeterReading/></content></entry>",
        f'<entry><link rel="self" href="ReadingType/{number}"/><content><espi:ReadingType>'
        f"<espi:flowDirection>{direction}</espi:flowDirection><espi:uom>{uom}</espi:uom>"
        f"<espi:powerOfTenMultiplier>{power}</espi:powerOfTenMultiplier>"
        "</espi:ReadingType></content></entry>",
        f'<entry><link rel="self" href="{own}/IntervalBlock/1"/>'
        f"<content><espi:IntervalBlock>{readings}</espi:IntervalBlock></content></entry>",
    ]


def green_button(*entries):
    feed = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">'
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', feed, *entries, "</feed>"])
