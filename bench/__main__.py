"""Runs the chosen rows and prints their tables as Markdown."""

import argparse
import json
import os
import resource
import signal
import sys
from pathlib import Path

from . import crash, disk, http3, memory, replay, routes, shifting, soak, throughput, trainer
from .results import Options, Samples, table
from .servers import PEERS
from .system import LOAD_CORE, BenchError

SPEED = [*throughput.ROWS, *routes.ROWS, *http3.ROWS, replay.AGAINST_PEERS, *trainer.ROWS]
LIMITS = [memory.ROW, shifting.ROW, crash.ROW, soak.ROW]
ROWS = {row.name: row for row in [*SPEED, replay.LOOP, *LIMITS, *disk.ROWS]}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="*", choices=ROWS, help="default: the rows on speed")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="default: all")
    add("--seconds", type=int, default=2, help="length of a run (default: 2)")
    add("--rounds", type=int, default=5, help="runs of each server (default: 5)")
    add("--minutes", type=int, default=30, help="length of the soak (default: 30)")
    add("--traces", type=Path, help="folder with calgary-winter, cran and twitter.tr.gz")
    add("--binaries", type=Path, default=Path("target/release"), help="folder with rlcache")
    add("--save", type=Path, help="write every run to this JSON file")
    add("--merge", type=Path, nargs="+", default=[], help="start from saved runs; new ones win")
    arguments = parser.parse_args()
    if min(arguments.seconds, arguments.rounds, arguments.minutes) < 1:
        parser.error("--seconds, --rounds and --minutes must be at least 1")
    return arguments


def main() -> int:
    arguments = parse()
    traces = arguments.traces and arguments.traces.resolve()
    options = Options(
        arguments.binaries.resolve(),
        traces,
        arguments.peers,
        arguments.seconds,
        arguments.rounds,
        arguments.minutes,
    )
    names = arguments.rows
    if names is None:
        names = [row.name for row in SPEED if traces or not row.needs_traces]
        if not traces:
            print("Without --traces, the rows that need them are left out.", file=sys.stderr)

    results: dict[str, Samples] = {}
    for path in arguments.merge:
        for name, samples in json.loads(path.read_text())["rows"].items():
            results.setdefault(name, {}).update(samples)

    # Servers are stopped as the stack unwinds, so a request to end has to unwind it.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    os.sched_setaffinity(0, {LOAD_CORE})

    failures = 0
    for name, row in ROWS.items():
        if name in names:
            print(name, end=" ", file=sys.stderr, flush=True)
            try:
                results.setdefault(name, {}).update(row.measure(options))
                print(file=sys.stderr)
            except BenchError as error:
                print(f"failed: {error}", file=sys.stderr)
                failures += 1
                continue
            if arguments.save:
                arguments.save.write_text(json.dumps({"version": 1, "rows": results}))
        if results.get(name):
            print(table(row, results[name]), flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
