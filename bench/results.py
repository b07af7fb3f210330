"""What a benchmark is given and gives back, and the tables made from that."""

import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from .system import BenchError

Sample = dict[str, float]
"""The figures of one run, by the heading of their column."""

Samples = dict[str, list[Sample]]
"""The runs of one row, by contender."""

ROUND = "round"
"""Not a column: when a run's round began, which tells the runs that belong together."""


@dataclass(frozen=True)
class Options:
    binaries: Path
    traces: Path | None
    peers: list[str]
    seconds: int
    rounds: int
    minutes: int

    def trace(self, name: str) -> Path:
        if self.traces is None or not (self.traces / name).exists():
            raise BenchError(f"this row needs {name}; pass its folder as --traces")
        return self.traces / name


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    measure: Callable[[Options], Samples]
    verdict: Callable[[Samples], str]
    needs_traces: bool = False


def interleave(contenders: Mapping[str, Callable[[], Sample]], rounds: int) -> Samples:
    """Runs each contender once a round, starting each round with the next one."""
    names = list(contenders)
    samples: Samples = {name: [] for name in names}
    for number in range(rounds):
        first, began = number % len(names), time.time()
        for name in names[first:] + names[:first]:
            samples[name].append(contenders[name]() | {ROUND: began})
            print(".", end="", file=sys.stderr, flush=True)
    return samples


def columns_of(samples: Samples) -> list[str]:
    keys = dict.fromkeys(key for runs in samples.values() for key in runs[0])
    return [key for key in keys if key != ROUND]


def median(samples: Samples, contender: str, column: str) -> float:
    return statistics.median(sample[column] for sample in samples[contender])


def ratio(samples: Samples, contender: str, base: str, column: str) -> float:
    return median(samples, contender, column) / median(samples, base, column)


def round_by_round(samples: Samples, contender: str, base: str, column: str) -> list[str]:
    """A line with the median of each round's own ratio, which a drift in speed moves less.

    There is none for contenders that were measured apart and merged.
    """
    bases = {run[ROUND]: run[column] for run in samples[base] if ROUND in run}
    ratios = [
        run[column] / bases[run[ROUND]] for run in samples[contender] if run.get(ROUND) in bases
    ]
    return [f"{statistics.median(ratios):.2f} x round by round."] if ratios else []


def met(condition: bool) -> str:
    return "met" if condition else "NOT MET"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def cell(values: list[float]) -> str:
    if not values:
        return ""
    spread = f" ({figure(min(values))} to {figure(max(values))})" if len(set(values)) > 1 else ""
    return figure(statistics.median(values)) + spread


def table(row: Row, samples: Samples) -> str:
    """Markdown: each cell is the median, then the lowest and the highest run."""
    columns = columns_of(samples)
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    for name, runs in samples.items():
        lines.append([name, *(cell([run[c] for run in runs if c in run]) for c in columns)])
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"### {row.title}\n\n{body}\n\n{row.verdict(samples)}\n"
