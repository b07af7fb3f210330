"""The disk tier: what it learns, what its objects cost, and how purges and cold reads scale."""

import gzip
import json
import os
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from .client import HOST, Client, fetch
from .load import Origin, Traffic, fast_origin
from .replay import FETCHES, HIT_RATIO, ORIGIN_MB, Request, replay, sized_body, unique_bytes
from .results import Options, Row, Sample, Samples, columns_of, interleave, median, met, ratio
from .scripted import ScriptedOrigin
from .servers import PEERS, Nginx, Rlcache, Server, Setup, StrictNginx
from .system import GIB, KIB, MIB, BenchError, folder_bytes, output, scratch, wait_until

TRACE = "cran.tr.gz"
# One object in SAMPLE is replayed, at one part in SCALE of its size.
SAMPLE, SCALE = 16, 8
# Traffic Server takes no disk under 128 MiB, so against the peers objects have their real sizes.
PEERS_SAMPLE, PEERS_DISK, PEERS_MEMORY = 32, 160 * MIB, 8 * MIB
POLICIES = {"hit-density": ["--eviction", "hit-density"], "rl-cache": []}
SIMULATED, WRITTEN, PEAK = "simulate %", "MB written", "MB held at the end"
MANY = 3_000_000
BYTES_EACH, SERVING, ALL_HITS, FILES = "bytes each", "s until serving", "s until all hit", "files"
HOT_P99, PURGE_MS = "p99 of memory hits, ms", "ms"


def sampled_lines(path: Path, sample: int, scale: int) -> Iterator[tuple[str, Request]]:
    with gzip.open(path, "rt") as lines:
        for seconds, name, size in map(str.split, lines):
            if zlib.crc32(name.encode()) % sample == 0:
                yield seconds, Request(name, max(1, int(size) // scale))


def written_bytes(server: Server) -> int:
    """What its processes have handed to the file system, in whole pages."""
    counters = (Path(f"/proc/{pid}/io").read_text() for pid in server.processes[0].family())
    return sum(int(text.split("\nwrite_bytes:")[1].split()[0]) for text in counters)


def learning(options: Options) -> Samples:
    lines = list(sampled_lines(options.trace(TRACE), SAMPLE, SCALE))
    trace = [request for _, request in lines]
    disk, samples = unique_bytes(trace) // 20, Samples()
    with ScriptedOrigin(sized_body) as origin, scratch() as folder:
        sample = folder / "sample.tr"
        sample.write_text("".join(f"{at} {name} {size}\n" for at, (name, size) in lines))
        setup = Setup(origin.address, disk // 32, disk)
        servers: dict[str, Server] = {
            name: Rlcache(setup, options.binaries, flags) for name, flags in POLICIES.items()
        }
        for name, server in (servers | {"nginx": StrictNginx(setup)}).items():
            with server:
                if isinstance(server, Nginx):
                    server.enforce_size()
                origin.requests, before = 0, written_bytes(server)
                origin.run(replay(server.address, trace, 1))
                samples[name] = [
                    {
                        HIT_RATIO: 100 * (1 - origin.requests / len(trace)),
                        WRITTEN: (written_bytes(server) - before) / 1e6,
                        PEAK: folder_bytes(server.store) / 1e6,
                        "disk size MB": disk / 1e6,
                    }
                ]
        for name, flags in POLICIES.items():
            command = [options.binaries / "rlcache-train", "simulate", "--log", sample, *flags]
            report = json.loads(output([*command, "--cache-size", disk, "--warmup", 0, "--json"]))
            samples[name][0][SIMULATED] = 100 * report["results"][0]["object_hit_ratio"]
    return samples


def learning_verdict(samples: Samples) -> str:
    gaps = {n: median(samples, n, HIT_RATIO) - median(samples, n, SIMULATED) for n in POLICIES}
    return " ".join(
        f"{name} is {gap:+.2f} points from the simulator: {met(abs(gap) <= 2)}."
        for name, gap in gaps.items()
    )


def against_peers(options: Options) -> Samples:
    trace = [request for _, request in sampled_lines(options.trace(TRACE), PEERS_SAMPLE, 1)]
    samples = Samples()
    with ScriptedOrigin(sized_body) as origin:
        setup = Setup(origin.address, PEERS_MEMORY, PEERS_DISK)
        servers: dict[str, Server] = {
            name: Rlcache(setup, options.binaries, flags) for name, flags in POLICIES.items()
        }
        servers |= {name: (PEERS | {"nginx": StrictNginx})[name](setup) for name in options.peers}
        for name, server in servers.items():
            with server:
                if isinstance(server, Nginx):
                    server.enforce_size()
                origin.requests = origin.body_bytes = 0
                origin.run(replay(server.address, trace, 1))
                held = folder_bytes(server.store) / 1e6
            samples[name] = [
                {FETCHES: origin.requests, ORIGIN_MB: origin.body_bytes / 1e6, PEAK: held}
            ]
    return samples


def against_peers_verdict(samples: Samples) -> str:
    def share(name: str, column: str) -> float:
        return max(
            (ratio(samples, name, peer, column) for peer in samples if peer in PEERS), default=0
        )

    shares = {name: (share(name, FETCHES), share(name, ORIGIN_MB)) for name in POLICIES}
    return " ".join(
        f"{name} needs {requests:.2f} x the requests and {size:.2f} x the bytes of the best peer: "
        f"{met(max(requests, size) < 1)}."
        for name, (requests, size) in shares.items()
    )


def fill(server: Rlcache, traffic: Traffic) -> None:
    """Asks for the objects until the disk has them all."""
    for _ in range(3):
        traffic.visit_all(server)
        time.sleep(1)
        if server.metric("rlcache_disk_objects") >= traffic.count:
            return
    raise BenchError(f"the disk does not keep {traffic.count} objects")


def is_open(server: Rlcache) -> bool:
    return bool(json.loads(fetch(server.admin, "/status"))["disk"]["open"])


def many(options: Options) -> Samples:
    with fast_origin() as origin:
        setup, traffic = Setup(origin.address, 16 * MIB, 1024 * GIB), Traffic(origin, 200, MANY)
        with Rlcache(setup, options.binaries) as server:
            # A full memory tier, with a full history, is no cost of the disk's.
            with Rlcache(Setup(origin.address, setup.memory), options.binaries) as plain:
                Traffic(origin, 200, MANY // 6).visit_all(plain)
                base = plain.processes[0].resident_bytes()
            fill(server, traffic)
            sample = {BYTES_EACH: (server.processes[0].resident_bytes() - base) / MANY}
            server.kill()
            started = time.monotonic()
            server.start()
            fetch(server.address, f"{traffic.prefix}new")
            sample[SERVING] = time.monotonic() - started
            wait_until("the disk tier is open", partial(is_open, server))
            sample[ALL_HITS] = time.monotonic() - started
            fetched = origin.requests()
            traffic.visit_all(server)
            sample["misses after the start"] = origin.requests() - fetched
            sample[FILES] = len(os.listdir(f"/proc/{server.processes[0].child.pid}/fd"))
            sample["bytes each after the start"] = (
                server.processes[0].resident_bytes() - base
            ) / MANY
    return {"rlcache": [sample]}


def many_verdict(samples: Samples) -> str:
    [run] = samples["rlcache"]
    memory = max(run[BYTES_EACH], run["bytes each after the start"]) <= 160
    start = run[SERVING] <= 2 and run[ALL_HITS] <= 30 and not run["misses after the start"]
    return f"Memory {met(memory)}. Start {met(start)}. Files {met(run[FILES] < 1000)}."


def forget_pages(folder: Path) -> None:
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cold(options: Options) -> Samples:
    with (
        fast_origin() as origin,
        Rlcache(Setup(origin.address, 16 * MIB, 4 * GIB), options.binaries) as server,
        ThreadPoolExecutor() as pool,
    ):
        hot, rest = Traffic(origin, KIB, 100), Traffic(origin, 4 * KIB, 200_000)
        fill(server, rest)
        hot.warm(server.address)

        def run(is_cold: bool) -> Sample:
            if is_cold:
                forget_pages(server.store)
            else:
                output(["cksum", server.store / "bodies"])
            reads = pool.submit(rest.run, server, options.seconds)
            p99 = hot.run(server, options.seconds).p99_ms or 0
            return {HOT_P99: p99, "disk hits/s": reads.result().requests / options.seconds}

        return interleave({"warm": partial(run, False), "cold": partial(run, True)}, options.rounds)


def cold_verdict(samples: Samples) -> str:
    cost = ratio(samples, "cold", "warm", HOT_P99)
    return f"{cost:.2f} x the p99 with a cold page cache: {met(cost <= 2)}."


def time_purges(server: Rlcache, origin: Origin) -> Sample:
    """The median time of purges that each remove one object, which both tiers have."""
    sample, prefix = {}, origin.prefix(200)
    with server.thawed(), closing(Client(server.address)) as client:
        for kind in "tag", "prefix":
            times = []
            for number in range(15):
                path = f"{prefix}{kind}/{number}/a"
                client.fetch(path)
                time.sleep(0.05)
                target = path if kind == "tag" else HOST + path[:-1]
                started = time.perf_counter()
                answer = fetch(server.admin, f"/purge?{kind}={target}", "POST")
                times.append(1e3 * (time.perf_counter() - started))
                if json.loads(answer)["purged"] != 1:
                    raise BenchError(f"a purge by {kind} answered {answer!r}")
            sample[f"by {kind}, {PURGE_MS}"] = sorted(times)[len(times) // 2]
    return sample


def purges(options: Options) -> Samples:
    with ExitStack() as stack:
        origin, runs = stack.enter_context(fast_origin(tags=True)), {}
        for count in 3000, 300_000:
            server = Rlcache(Setup(origin.address, GIB, 4 * GIB), options.binaries)
            fill(stack.enter_context(server), Traffic(origin, 200, count))
            server.freeze()
            runs[f"{count:,} objects"] = partial(time_purges, server, origin)
        return interleave(runs, options.rounds)


def purges_verdict(samples: Samples) -> str:
    few, more = samples
    cost = max(ratio(samples, more, few, column) for column in columns_of(samples))
    return f"At most {cost:.2f} x the time among a hundred times as many: {met(cost <= 3)}."


ROWS = [
    Row("disk-learning", "cran through both tiers", learning, learning_verdict, needs_traces=True),
    Row("cran", "cran from a disk of equal size", against_peers, against_peers_verdict, True),
    Row("disk-many", "3 million small objects on disk", many, many_verdict),
    Row("disk-cold", "Memory hits beside reads from disk", cold, cold_verdict),
    Row("purge", "A purge that removes one object", purges, purges_verdict),
]
