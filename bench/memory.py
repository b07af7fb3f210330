"""Peak memory and disk use under the loads that make other caches outgrow their limits."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

from .client import Client
from .load import Origin, Traffic, fast_origin
from .results import Options, Row, Samples, met
from .servers import Rlcache, Setup
from .system import KIB, MIB, BenchError, folder_bytes

CACHE, DISK = 64 * MIB, 256 * MIB
RESIDENT, ON_DISK = "peak resident MB", "peak on disk MB"

Load = Callable[[Rlcache, Origin], Iterator[None]]
"""Yields whenever the disk should be measured."""


def memory_verdict(peak: float, cache: int) -> str:
    """Whether a peak of resident bytes is what the manual allows a cache of this size."""
    limit = 1.2 * cache + 100e6
    return f"Memory under {limit / 1e6:.0f} MB: {met(peak < limit)}."


def distinct_objects(size: int, count: int, server: Rlcache, origin: Origin) -> Iterator[None]:
    traffic, served = Traffic(origin, size, Traffic.ENDLESS), 0
    while served < count:
        served += traffic.run(server, 1).requests
        yield


def huge_object(server: Rlcache, origin: Origin) -> Iterator[None]:
    """Stalls, then reads 4 MiB a second, then reads the rest at full speed."""
    size, received = 10**10, 0
    with closing(Client(server.address)) as client:
        response = client.open(f"{origin.prefix(size)}0")
        time.sleep(3)
        while piece := response.read(4 * MIB):
            received += len(piece)
            if received <= 20 * MIB:
                time.sleep(1)
            yield
    if received != size:
        raise BenchError(f"got {received} of {size} bytes")


LOADS: dict[str, Load] = {
    "10 times what fits": partial(distinct_objects, 100 * KIB, 10 * (CACHE + DISK) // (100 * KIB)),
    "a million tiny objects": partial(distinct_objects, 16, 1_000_000),
    "10 GB to a slow client": huge_object,
}


def measure(options: Options) -> Samples:
    samples: Samples = {}
    with fast_origin() as origin:
        for name, load in LOADS.items():
            with Rlcache(Setup(origin.address, CACHE, DISK), options.binaries) as server:
                on_disk = max(folder_bytes(server.store) for _ in load(server, origin))
                resident = server.processes[0].peak_resident_bytes()
            samples[name] = [{RESIDENT: resident / 1e6, ON_DISK: on_disk / 1e6}]
    return samples


def verdict(samples: Samples) -> str:
    resident, on_disk = (
        1e6 * max(runs[0][column] for runs in samples.values()) for column in (RESIDENT, ON_DISK)
    )
    disk = f"Disk under {DISK / 1e6:.0f} MB: {met(on_disk <= DISK)}."
    return f"{memory_verdict(resident, CACHE)} {disk}"


ROW = Row("memory", "Limits, with 64 MiB of memory and 256 MiB of disk", measure, verdict)
