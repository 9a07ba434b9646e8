"""Colours and labels. The palette is Okabe and Ito's, which colour-blind readers can tell apart."""

from __future__ import annotations

import html
import re

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED)
YELLOW = "#F0E442"
INDIGO = "#332288"
BLACK = "#1a1a1a"
GREY = "#767676"
PALE = "#d4d4d4"
DASHES = ("dash", "dot", "dashdot", "longdash", "longdashdot")
SYMBOLS = ("circle", "diamond", "square", "triangle-up", "cross", "star", "x")
LONGEST_NAME = 44
MOST_LINES = 12
"""So many lines or rows of one figure can still be told apart."""


def colour(position: int) -> str:
    """The colour of the series at this position."""
    return PALETTE[position % len(PALETTE)]


def dash(position: int) -> str:
    """The dash pattern of the broken line at this position."""
    return DASHES[position % len(DASHES)]


def symbol(position: int) -> str:
    """The marker of the series at this position."""
    return SYMBOLS[position % len(SYMBOLS)]


def pen(position: int) -> dict[str, str]:
    """The line of the series at this position. Dashes take over where the colours run out."""
    lap = position // len(PALETTE)
    return {"color": colour(position), "dash": dash(lap - 1) if lap else "solid"}


def faint(hex_colour: str, opacity: float = 0.2) -> str:
    """A colour made partly transparent."""
    red, green, blue = bytes.fromhex(hex_colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def shortened(text: object, longest: int = LONGEST_NAME) -> str:
    """Cut in the middle, since names often differ only at their ends."""
    line = re.sub(r"[\x00-\x1f\x7f]", " ", str(text))
    half = longest // 2
    return line if len(line) <= longest else f"{line[: half - 1]}…{line[-half:]}"


def label(text: object, longest: int = LONGEST_NAME) -> str:
    """Text in which plotly finds no tag, no template and no formula."""
    plain = html.escape(shortened(text, longest), quote=False).replace("%{", "%&#123;")
    return plain.replace("$", "&#36;") if plain.count("$") > 1 else plain


def amount(value: float) -> str:
    """Four digits or more, and no exponent for a large number."""
    # Adding 0.0 turns −0.0 into 0.0.
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"
