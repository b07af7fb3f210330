"""Peak memory while the usual size of objects shifts, and a few of each size stay popular."""

import math
import random
from collections import deque
from contextlib import closing

from .client import Client
from .load import fast_origin
from .memory import memory_verdict
from .results import Options, Row, Samples
from .servers import Rlcache, Setup
from .system import KIB, MIB

CACHE = 256 * MIB
PEAK = "peak resident MB so far"
# The median size in KiB, and the standard deviation of its logarithm.
PHASES = [
    *((median, 0.2) for median in (100, 180, 300, 450, 60, 25, 70)),
    (100, 1.0),
    (1000, 0.5),
    (8, 0.5),
]
# Each phase sends this many times the cache's size.
TURNOVERS = 1.6
POPULAR = 0.03


def measure(options: Options) -> Samples:
    samples, rng = Samples(), random.Random(1)
    popular: deque[str] = deque()
    with (
        fast_origin() as origin,
        Rlcache(Setup(origin.address, CACHE), options.binaries, ["--admission", "all"]) as server,
        closing(Client(server.address)) as client,
    ):
        for number, (median, spread) in enumerate(PHASES, 1):
            sent = 0
            while sent < TURNOVERS * CACHE:
                # The origin needs a file for each size, so they are 5% apart.
                size = int(median * KIB * math.exp(round(rng.gauss(0, spread) * 20) / 20))
                target = f"{origin.prefix(size)}{number}-{sent}"
                sent += len(client.fetch(target))
                if rng.random() < POPULAR:
                    popular.append(target)
                # Often enough that LRU keeps each of them.
                if rng.random() < 2.5 * len(popular) * median * KIB / CACHE:
                    popular.rotate()
                    client.fetch(popular[0])
            peak = server.processes[0].peak_resident_bytes()
            samples[f"phase {number}, about {median} KiB"] = [{PEAK: peak / 1e6}]
    return samples


def verdict(samples: Samples) -> str:
    return memory_verdict(1e6 * max(runs[0][PEAK] for runs in samples.values()), CACHE)


ROW = Row("shifting", "Sizes that shift, with 256 MiB of memory", measure, verdict)
