"""Requests a second and CPU time a request: against the peers, and against rlcache itself."""

import socket
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

from .client import Client
from .load import CONNECTIONS, Protocol, Traffic, fast_origin
from .results import Options, Row, Sample, Samples, interleave, median, met, ratio, round_by_round
from .servers import PEERS, Rlcache, Server, Setup
from .system import GIB, KIB, MIB, BenchError

RATE, P99, CPU = "requests/s", "p99 ms", "CPU µs a request"
BUSY, POLICY = "core busy %", "of which policy thread µs"
ADMIT_ALL = "rlcache --admission all"
HIT_DENSITY = "rlcache --eviction hit-density"


def measure(
    server: Server, traffic: Traffic, seconds: int, protocol: Protocol = Protocol.PLAIN
) -> Sample:
    """One run, checked at the origin: hits have to be hits, and misses misses."""
    with server.thawed():
        fetched = traffic.origin.requests()
        cpu, policy_cpu = server.cpu_seconds(), server.cpu_seconds("policy")
        run = traffic.run(server, seconds, protocol)
        cpu, policy_cpu = server.cpu_seconds() - cpu, server.cpu_seconds("policy") - policy_cpu
    fetched = traffic.origin.requests() - fetched
    are_fetched = traffic.count == Traffic.ENDLESS or server.setup.bypasses
    if fetched < run.requests if are_fetched else fetched > 0:
        raise BenchError(f"{type(server).__name__}: {fetched} fetches in {run.requests} requests")
    sample = {RATE: run.requests / run.seconds}
    if run.p99_ms is not None:
        sample[P99] = run.p99_ms
    sample |= {BUSY: 100 * cpu / run.seconds, CPU: 1e6 * cpu / run.requests}
    return sample | ({POLICY: 1e6 * policy_cpu / run.requests} if policy_cpu else {})


@dataclass(frozen=True)
class Work:
    """A row against the peers."""

    size: int
    count: int
    target: float = 1.0
    protocol: Protocol = Protocol.PLAIN
    memory: int = 256 * MIB
    disk: int = 0
    p99_target: float | None = None
    learning_may_cost: float | None = None
    hit_density_target: float | None = None
    cpu_target: float | None = None
    logs: bool = False
    bypasses: bool = False

    def measure(self, options: Options) -> Samples:
        with ExitStack() as stack:
            origin = stack.enter_context(fast_origin())
            setup = Setup(
                origin.address, self.memory, self.disk, logs=self.logs, bypasses=self.bypasses
            )
            servers: dict[str, Server] = {"rlcache": Rlcache(setup, options.binaries)}
            if self.learning_may_cost is not None:
                servers[ADMIT_ALL] = Rlcache(setup, options.binaries, ["--admission", "all"])
            if self.hit_density_target is not None:
                servers[HIT_DENSITY] = Rlcache(setup, options.binaries, HIT_DENSITY.split()[1:])
            servers |= {name: PEERS[name](setup) for name in options.peers}
            runs: dict[str, Callable[[], Sample]] = {}
            for name, server in servers.items():
                traffic = Traffic(origin, self.size, self.count)
                self.warm(stack.enter_context(server), traffic)
                server.freeze()
                runs[name] = partial(measure, server, traffic, options.seconds, self.protocol)
            return interleave(runs, options.rounds)

    def warm(self, server: Server, traffic: Traffic) -> None:
        if self.count == Traffic.ENDLESS:
            # Misses are measured in a full cache, where each needs a decision or a victim.
            while traffic.step * self.size < self.memory:
                traffic.run(server, 1)
        elif not self.bypasses:
            traffic.warm(server.address)
            if self.protocol is not Protocol.PLAIN:
                # Some servers key on the scheme.
                traffic.run(server, 1, self.protocol)

    def verdict(self, samples: Samples) -> str:
        lines = []
        if peers := [name for name in samples if name in PEERS]:
            best = max(peers, key=lambda name: median(samples, name, RATE))
            cheapest = min(peers, key=lambda name: median(samples, name, CPU))
            rate, cpu = (
                ratio(samples, "rlcache", best, RATE),
                ratio(samples, "rlcache", cheapest, CPU),
            )
            lines.append(f"{rate:.2f} x the requests of {best}: {met(rate >= self.target)}.")
            lines += round_by_round(samples, "rlcache", best, RATE)
            judged = "" if self.cpu_target is None else f": {met(cpu <= self.cpu_target)}"
            lines.append(f"{cpu:.2f} x the CPU a request of {cheapest}{judged}.")
            if self.hit_density_target is not None:
                rate = ratio(samples, HIT_DENSITY, best, RATE)
                lines.append(
                    f"With hit-density, {rate:.2f} x: {met(rate >= self.hit_density_target)}."
                )
                lines += round_by_round(samples, HIT_DENSITY, best, RATE)
            if self.p99_target is not None:
                p99 = ratio(samples, "rlcache", best, P99)
                lines.append(f"{p99:.2f} x the p99 of {best}: {met(p99 <= self.p99_target)}.")
        if self.learning_may_cost is not None:
            cost = 1 - ratio(samples, "rlcache", ADMIT_ALL, RATE)
            lines.append(f"Learning costs {cost:.1%}: {met(cost <= self.learning_may_cost)}.")
            if POLICY in samples["rlcache"][0]:
                policy, total = median(samples, "rlcache", POLICY), median(samples, "rlcache", CPU)
                lines.append(f"The policy thread would saturate at {1e6 / policy:,.0f} requests/s,")
                lines.append(f"the work of {(total - policy) / policy:.0f} serving cores.")
        return " ".join(lines)

    def row(self, name: str, title: str) -> Row:
        return Row(name, title, self.measure, self.verdict)


def many_objects(options: Options) -> Samples:
    with ExitStack() as stack:
        origin = stack.enter_context(fast_origin())
        runs = {}
        for name, count in {"a thousand": 1000, "a million": 1_000_000}.items():
            server = stack.enter_context(Rlcache(Setup(origin.address, 4 * GIB), options.binaries))
            traffic = Traffic(origin, KIB, count)
            for _ in range(3):
                if server.metric("rlcache_store_objects") < count:
                    traffic.visit_all(server)
            server.freeze()
            runs[name] = partial(measure, server, traffic, options.seconds)
        return interleave(runs, options.rounds)


def many_objects_verdict(samples: Samples) -> str:
    cost = ratio(samples, "a million", "a thousand", CPU)
    return f"A hit costs {cost:.2f} x as much with a million: {met(cost <= 1.3)}."


def idle_connections(options: Options) -> Samples:
    with ExitStack() as stack:
        origin = stack.enter_context(fast_origin())
        runs, idlers = {}, []
        for name, count in {"none": 0, "10,000 idle": 10_000}.items():
            server = stack.enter_context(Rlcache(Setup(origin.address), options.binaries))
            traffic = Traffic(origin, KIB, 1000)
            traffic.warm(server.address)
            for _ in range(count):
                idlers.append(stack.enter_context(closing(Client(server.address))))
                idlers[-1].fetch(f"{traffic.prefix}0")
            server.freeze()
            runs[name] = partial(measure, server, traffic, options.seconds)
        samples = interleave(runs, options.rounds)
        if not all(is_open(idler.connection.sock) for idler in idlers):
            raise BenchError("idle connections were closed before the end")
        return samples


def is_open(connection: socket.socket) -> bool:
    connection.setblocking(False)
    try:
        return connection.recv(1) != b""
    except BlockingIOError:
        return True


def idle_connections_verdict(samples: Samples) -> str:
    return (
        f"{ratio(samples, '10,000 idle', 'none', RATE):.2f} x the requests with idle connections."
    )


ROWS = [
    Work(KIB, 1000, 1.5, p99_target=1.0, learning_may_cost=0.05, hit_density_target=1.35).row(
        "1k", "1 KiB hits"
    ),
    Work(KIB, 1000, 1.35, logs=True).row("log", "1 KiB hits, with access logs"),
    Work(100 * KIB, 256, cpu_target=1.0).row("100k", "100 KiB hits"),
    Work(100 * KIB, 1, cpu_target=1.0).row("100k-one", "100 KiB hits of one object"),
    Work(MIB, 32, cpu_target=1.0).row("1m", "1 MiB hits"),
    Work(MIB, 1, cpu_target=1.0).row("1m-one", "1 MiB hits of one object"),
    Work(KIB, 1000, protocol=Protocol.TLS).row("tls", "1 KiB hits over TLS"),
    Work(100 * KIB, 256, protocol=Protocol.TLS).row("tls-100k", "100 KiB hits over TLS"),
    Work(KIB, 1000, protocol=Protocol.HTTP2).row("h2", "1 KiB hits over HTTP/2 and TLS"),
    Work(100 * KIB, 2000, 0.95, memory=8 * MIB, disk=GIB).row("disk", "100 KiB hits from disk"),
    Work(4 * KIB, 20_000, memory=2 * MIB, disk=GIB).row("disk-4k", "4 KiB hits from disk"),
    Work(10 * KIB, Traffic.ENDLESS, learning_may_cost=0.10).row("miss", "All misses, 10 KiB"),
    Work(KIB, 1000, bypasses=True).row("bypass", "1 KiB responses that bypass the cache"),
    Row("million", "1 KiB hits, by objects cached", many_objects, many_objects_verdict),
    Row("idle", f"{CONNECTIONS} active connections", idle_connections, idle_connections_verdict),
]
