"""Run everything side by side, and print the tables of docs/performance.md.

python benchmarks/run.py [PART ...]     only those parts; the yardstick is always measured
"""

import json
import os
import platform
import subprocess
import sys
from functools import partial
from pathlib import Path
from time import perf_counter

import rts_gmlc
from commands import GROUPS, compile_kernels, measure, write_feeders

HERE = Path(__file__).parent
PATIENCE_S = 600
# The commands whose time is broken down, as a group and a position in it.
BROKEN_DOWN = {"cases": 0, "devices": 4, "long": 0}
FILE_ROWS = 100_000, 1_000_000
# Like the yardstick, the headline figures are medians, so that no slow spell sets one.
PASSES = {"long": 3}


def table(header, rows):
    """Print a Markdown table, with all columns but the first aligned to the right."""
    print(f"| {' | '.join(header)} |")
    print("|---|" + "---:|" * (len(header) - 1))
    for row in rows:
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def script(name, *arguments):
    words = [sys.executable, HERE / name, *map(str, arguments)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, text=True)


def result_of(name, *arguments):
    """Run a script to its end, and read the JSON in its last line."""
    output, _ = script(name, *arguments).communicate()
    return json.loads(output.splitlines()[-1])


def cells(*figures, style=".2f"):
    return [format(figure, style) for figure in figures]


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def show_commands(group, yardstick_s):
    rows = []
    commands = GROUPS[group]
    passes = [[measure(command) for command in commands] for _ in range(PASSES.get(group, 1))]
    for position, command in enumerate(commands):
        runs = sorted((each[position] for each in passes), key=lambda run: run.seconds)
        seconds, peak_gb, summary = runs[len(runs) // 2]
        figures = cells(seconds, seconds / yardstick_s, peak_gb, summary["seconds"]["clearing"])
        rows.append([command.name, *figures, f"{summary['rounds']:,}"])
    table([group.title(), "Seconds", "Yardsticks", "Peak GB", "Clearing, s", "Rounds"], rows)


def show_standalone(yardstick_s):
    """The whole script is timed, after a first run that compiles its kernels."""
    result_of("standalone.py")
    began = perf_counter()
    energy_kwh = result_of("standalone.py")
    seconds = perf_counter() - began
    figures = cells(seconds, seconds / yardstick_s, energy_kwh)
    table(["In mosaik", "Seconds", "Yardsticks", "kWh an EV"], [["100,000 EVs", *figures]])


def show_breakdown():
    names = [GROUPS[group][position].name for group, position in BROKEN_DOWN.items()]
    found = [result_of("breakdown.py", group, position) for group, position in BROKEN_DOWN.items()]
    rows = [[part, *(f"{each[part]:.2f}" for each in found)] for part in found[0]]
    shares = [each["mosaik"] / (sum(each.values()) - each["mosaik"]) for each in found]
    rows.append(["mosaik adds", *cells(*shares, style=".0%")])
    table(["Seconds", *names], rows)


def show_reading():
    rows = []
    for kind in ("series", "archive", "log"):
        for count in FILE_ROWS:
            seconds, added_gb = result_of("reading.py", kind, count)
            rows.append([f"{kind}, {count:,} rows", *cells(seconds, added_gb)])
    table(["Reading", "Seconds", "Added GB"], rows)


def show_shortcut():
    error, cost, power, reserve = result_of("shortcut.py")
    print(
        f"One big battery a fleet and bus puts the cost off by {error:,.0f} $ ({error / cost:.3%})"
        f". The real devices miss its power by at least {power:.1%} and lack {reserve:.1%} of its "
        "reserve.\n"
    )


def race(peer, kinds, sizes):
    """A row for each number of devices, up to the first that takes the peer too long."""
    rows = []
    for devices in sizes:
        with script("peers.py", peer, kinds, devices) as process:
            cost, our_s = json.loads(process.stdout.readline())
            ours = [peer, f"{devices:,}", f"{our_s:.2f}"]
            try:
                output, _ = process.communicate(timeout=PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()
                rows.append([*ours, f"over {PATIENCE_S}", f"over {PATIENCE_S / our_s:,.0f}", "–"])
                break
        their_cost, their_s = json.loads(output.splitlines()[-1])
        difference = cost / their_cost - 1
        rows.append([*ours, f"{their_s:.1f}", f"{their_s / our_s:,.0f}", f"{difference:.0e}"])
    return rows


def show_peers(kinds, *sizes):
    rows = [row for peer in ("Clarabel", "PyPSA with HiGHS") for row in race(peer, kinds, sizes)]
    table(["Peer", "Devices", "Our clearing, s", "Theirs, s", "Ratio", "Costs differ by"], rows)


def show_commitment(yardstick_s):
    if not rts_gmlc.FOLDER.is_dir():
        return
    seconds, peak_gb, summary = rts_gmlc.ours(rts_gmlc.TWO_WEEKS)
    cost = summary["total_cost"]
    row = cells(seconds, seconds / yardstick_s, peak_gb)
    row += [
        f"{cost:,.0f}",
        f"{cost / rts_gmlc.PLEXOS_COST - 1:.2%}",
        f"{summary['commitment_gap']:.2%}",
    ]
    header = ["RTS-GMLC", "Seconds", "Yardsticks", "Peak GB", "Cost, $", "Against PLEXOS", "Gap"]
    table(header, [["5 to 18 July 2020", *row]])
    rows = []
    for day in rts_gmlc.DAYS:
        summary = rts_gmlc.ours({"time.start": f"{day} 00:00"}).summary
        their_cost, their_s = result_of("rts_gmlc.py", day)
        our_s = summary["seconds"]["clearing"]
        difference = summary["total_cost"] / their_cost - 1
        times = cells(our_s, their_s, their_s / our_s, style=".1f")
        rows.append([day, *times, f"{difference:.2%}"])
    table(["Day", "Our clearing, s", "PyPSA, s", "Ratio", "Costs differ by"], rows)


OTHERS = {
    "reading": show_reading,
    "breakdown": show_breakdown,
    "shortcut": show_shortcut,
    "peers": partial(show_peers, "pjm5", 378, 3780),
    "two-way-peers": partial(show_peers, "stores", 378, 3780),
}
PARTS = [*GROUPS, "standalone", "commitment", *OTHERS]


def main(parts):
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}; choose from {', '.join(PARTS)}.")
    compile_kernels()
    write_feeders()
    yardstick_s, our_s, difference = result_of("yardstick.py")
    print(f"{os.cpu_count()} cores of {processor()}, Python {platform.python_version()}")
    print(
        f"Yardstick: {yardstick_s:.1f} s. We clear its devices in {our_s:.2f} s, "
        f"{yardstick_s / our_s:.0f} times as fast, at a cost that differs by {difference:.0e}.\n"
    )
    for part in parts or PARTS:
        if part in GROUPS:
            show_commands(part, yardstick_s)
        elif part == "standalone":
            show_standalone(yardstick_s)
        elif part == "commitment":
            show_commitment(yardstick_s)
        else:
            OTHERS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
