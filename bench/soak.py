"""Mixed traffic with purges, reloads and new models, to see that memory and files level off."""

import itertools
import os
import random
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from .client import HOST, Client, fetch
from .http3 import WithHttp3, gtlsclient
from .load import Origin, Protocol, Traffic, fast_origin
from .results import Options, Row, Sample, Samples, met, ratio
from .routes import BROWSER, long_page
from .servers import Rlcache, Setup
from .system import KIB, MIB, BenchError, output, wait_until

RESIDENT, FILES = "resident MB", "open files"
PARTS = 6
# The most that the last part may exceed the middle one by.
GROWTH = 1.05
ROUTES = """
[[routes]]
bypass_cookies = ["session"]
keep_cookies = []
default_lifetime = "20s"
compress = true
"""


class Soaked(WithHttp3):
    def settings(self) -> list[object]:
        settings = super().settings()
        with (self.folder / "rlcache.toml").open("a") as conf:
            conf.write(ROUTES)
        return settings


def train_models(server: Rlcache, binaries: Path) -> list[Path]:
    """One of each policy, so that a swap changes the eviction order too."""
    rng, trace = random.Random(1), server.folder / "made-up.tr"
    names = (int(5000 * rng.random() ** 3) for _ in range(30_000))
    trace.write_text("".join(f"{at} {name} {1000 + name}\n" for at, name in enumerate(names)))
    models = [server.folder / f"{policy}.onnx" for policy in ("rl-cache", "hit-density")]
    for model in models:
        command = [binaries / "rlcache-train", "--log", trace, "--cache-size", MIB]
        output([*command, "--policy", model.stem, "--out", model])
    return models


def visit(server: Rlcache, origin: Origin, rng: random.Random) -> None:
    """Ranges of large files, downloads that are given up, and uploads."""
    large = origin.prefix(20 * MIB)
    for _ in range(10):
        with closing(Client(server.address)) as client:
            start = rng.randrange(19 * MIB)
            part = client.open(
                f"{large}{rng.randrange(50)}", Range=f"bytes={start}-{start + MIB - 1}"
            )
            if len(part.read()) != MIB:
                raise BenchError("a range was cut")
            client.connection.request("POST", f"{large}0", b"form", {"Host": HOST})
            client.connection.getresponse().read()
            client.open(f"{large}{rng.randrange(50)}").read(KIB)


def disturb(server: Rlcache, turn: int, prefix: str, model: Path) -> None:
    for query in (
        f"url={HOST}{prefix}{turn}",
        f"tag={prefix}{turn + 1}",
        f"prefix={prefix}1&soft={turn % 2}",
    ):
        fetch(server.admin, f"/purge?{query}", "POST")
    loaded = 'rlcache_model_reloads_total{result="loaded"}'
    before = server.metric(loaded)
    Path(shutil.copy(model, server.folder / "next.onnx")).replace(server.folder / "model.onnx")
    (server.folder / "access.log").unlink()
    server.processes[0].signal(signal.SIGHUP)
    wait_until("the model is loaded", lambda: server.metric(loaded) > before)


def soak(options: Options) -> Samples:
    with fast_origin(tags=True, media_type="text/html") as origin, ThreadPoolExecutor() as pool:
        setup = Setup(origin.address, 64 * MIB, 256 * MIB, logs=True)
        origin.publish(long_page(50 * KIB))
        small, pages = Traffic(origin, KIB, 1000), Traffic(origin, 50 * KIB, 200, BROWSER)
        pages.sent_size = KIB
        work = [
            (small, Protocol.HTTP2),
            (Traffic(origin, 10 * KIB, Traffic.ENDLESS), Protocol.PLAIN),
            (pages, Protocol.TLS),
            (Traffic(origin, 200 * KIB, 3000), Protocol.PLAIN),
            (Traffic(origin, KIB, 1000, {"Cookie": "session=1"}), Protocol.PLAIN),
        ]
        with Soaked(setup, options.binaries, ["--model", "model.onnx"]) as server:
            models, rng = train_models(server, options.binaries), random.Random(1)
            process, started, samples = server.processes[0], time.monotonic(), Samples()
            for turn in itertools.count():
                part = int(PARTS * (time.monotonic() - started) / (60 * options.minutes))
                if part >= PARTS:
                    return samples
                disturbance = pool.submit(disturb, server, turn, small.prefix, models[turn % 2])
                for traffic, protocol in work:
                    traffic.run(server, 2, protocol)
                gtlsclient(server, small, "--nstreams=5000")
                visit(server, origin, rng)
                disturbance.result()
                sample: Sample = {
                    RESIDENT: process.resident_bytes() / 1e6,
                    FILES: len(os.listdir(f"/proc/{process.child.pid}/fd")),
                    "thousand objects remembered": server.metric("rlcache_tracked_objects") / 1e3,
                    "million requests so far": server.metric("rlcache_requests_total") / 1e6,
                }
                samples.setdefault(f"part {part + 1} of {PARTS}", []).append(sample)
    return samples


def verdict(samples: Samples) -> str:
    parts = list(samples)
    growth = {
        c: ratio(samples, parts[-1], parts[len(parts) // 2 - 1], c) for c in (RESIDENT, FILES)
    }
    rounds = sum(map(len, samples.values()))
    return f"{rounds} reloads and swaps. " + " ".join(
        f"From the middle to the end, {column} x {times:.2f}: {met(times <= GROWTH)}."
        for column, times in growth.items()
    )


ROW = Row("soak", "Mixed traffic, purges, reloads and new models", soak, verdict)
