"""Time whole commands against the yardstick, in one run on this machine.

python benchmarks/run.py [WORD ...]     only the rows whose names hold one of the words
"""

import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

BARE = ("--no-report", "--quiet", "--set", "market.compare=[]")
LOSSES = [
    ("charge_efficiency", 0.88, 0.98),
    ("discharge_efficiency", 0.88, 0.98),
    ("discharge_kw", 2, 3),
]


class Command(NamedTuple):
    name: str
    scenario: str
    assignments: tuple[str, ...] = ()


COMMANDS = [
    Command("pjm5, equilibrium", "pjm5"),
    Command("pjm5, one-shot", "pjm5", ("market.coordination=one-shot",)),
    Command("pjm5, swaps", "pjm5", ("market.coordination=swaps",)),
    Command(
        "pjm5, lossy batteries",
        "pjm5",
        tuple(f"fleet.batteries.{key}={{low={low}, high={high}}}" for key, low, high in LOSSES),
    ),
    Command("33-bus feeder, with AC", "feeder-33"),
    Command("200,000 EVs, one-shot", "two-million-evs", ("fleet.evs.count=200_000",)),
    Command("2,000,000 EVs, one-shot", "two-million-evs"),
    Command("2,000,000 EVs, equilibrium", "two-million-evs", ("market.coordination=equilibrium",)),
    Command("2,000,000 EVs, swaps", "two-million-evs", ("market.coordination=swaps",)),
    Command("pjm5, a receding week", "pjm5-week"),
    Command("pjm5, ten receding weeks", "pjm5-week", ("time.slots=3360",)),
    *(
        Command(f"{count:,} {what}", scenario, (f"fleet.0.count={count}", *assignments))
        for count in (100_000, 1_000_000)
        for what, scenario, assignments in (
            ("strategic bidders, a slot", "bidders-300", ["market.behaviour=strategic"]),
            (
                "houses, a day",
                "hot-day",
                [f"market.supply_mw={1.5e-3 * count}", "market.compare=flat"],
            ),
        )
    ),
]


def measure(command):
    """Seconds and peak GB of the second of two runs: the first compiles the kernels."""
    sets = [word for assignment in command.assignments for word in ("--set", assignment)]
    for _ in range(2):
        with tempfile.TemporaryDirectory() as out:
            words = [sys.executable, "-m", "flexmarket", "run", command.scenario, "--out", out]
            began = perf_counter()
            process = subprocess.Popen([*words, *BARE, *sets])
            _, status, usage = os.wait4(process.pid, 0)
            seconds = perf_counter() - began
        if status:
            sys.exit(f"{command.name} failed")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main(words):
    chosen = [each for each in COMMANDS if not words or any(word in each.name for word in words)]
    measured = [measure(command) for command in chosen]
    # Only now: a child's peak memory would count what this process had loaded before it.
    import yardstick

    yardstick_s, difference = yardstick.measure()
    print(f"{os.cpu_count()} cores of {processor()}, Python {platform.python_version()}")
    print(f"Yardstick: {yardstick_s:.1f} s. Our cost on its devices differs by {difference:.0e}.\n")
    print("| Command | Seconds | Yardsticks | Peak GB |\n|---|---:|---:|---:|")
    for command, (seconds, peak_gb) in zip(chosen, measured, strict=True):
        print(f"| {command.name} | {seconds:.1f} | {seconds / yardstick_s:.2f} | {peak_gb:.2f} |")


if __name__ == "__main__":
    main(sys.argv[1:])
