"""Writes rlcache.json with Grafana's Foundation SDK. With --check, fails if it is out of date."""

import json
import sys
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DataSourceRef,
    FieldColorModeId,
    VariableRefresh,
)

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
RATIO, BYTES, BYTE_RATE, PER_SECOND = "percentunit", "bytes", "Bps", "ops"


def series(metric: str, labels: str = "") -> str:
    return f'rlcache_{metric}{{instance=~"$instance"{labels and "," + labels}}}'


def total(metric: str) -> str:
    return f"sum({series(metric)})"


def rate(metric: str, labels: str = "", by: str = "") -> str:
    return f"sum{by and f' by ({by}) '}(rate({series(metric, labels)}[$__rate_interval]))"


def increase(metric: str, labels: str = "") -> str:
    """Over the dashboard's whole time range."""
    return f"sum(increase({series(metric, labels)}[$__range]))"


def quantiles(histogram: str) -> dict[str, str]:
    buckets = rate(f"{histogram}_bucket", by="le")
    return {f"p{q}": f"histogram_quantile({q / 100}, {buckets})" for q in (50, 99)}


def split(metric: str, label: str) -> dict[str, str]:
    return {f"{{{{{label}}}}}": rate(metric, by=label)}


def against_shadow(hits: str, requests: str) -> dict[str, str]:
    caches = {"rlcache": 'cache="live"', "shadow LRU": 'cache="shadow_lru"'}
    return {
        name: f"{rate(hits, cache)} / {rate(requests, cache)}" for name, cache in caches.items()
    }


def gain(hits: str, requests: str) -> str:
    live, shadow = (
        f"{increase(hits, cache)} / {increase(requests, cache)}"
        for cache in ('cache="live"', 'cache="shadow_lru"')
    )
    return f"100 * ({live} - {shadow})"


def number(title: str, unit: str, query: str, description: str) -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .unit(unit)
        .color_scheme(dashboard.FieldColor().mode(FieldColorModeId.FIXED).fixed_color("text"))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .span(6)
        .height(4)
        .with_target(prometheus.Dataquery().expr(query).instant().ref_id("A"))
    )


def graph(title: str, unit: str, queries: dict[str, str], description: str) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).description(description).datasource(SOURCE)
    panel.unit(unit).span(8).height(8).legend(common.VizLegendOptions().show_legend(True))
    for letter, (legend, query) in zip("ABCD", queries.items(), strict=False):
        panel.with_target(prometheus.Dataquery().expr(query).legend_format(legend).ref_id(letter))
    return panel


# A request that one node hands to another is counted by both.
NOT_FORWARDED = 'outcome!="peer"'
SAMPLED = "Both caches are measured on the same sample of objects."

SECTIONS: dict[str, list[stat.Panel | timeseries.Panel]] = {
    "What the cache gains": [
        number(
            "Object hit ratio above LRU",
            "suffix: points",
            gain("sample_hits_total", "sample_requests_total"),
            SAMPLED,
        ),
        number(
            "Byte hit ratio above LRU",
            "suffix: points",
            gain("sample_hit_bytes_total", "sample_bytes_total"),
            SAMPLED,
        ),
        number(
            "Origin bytes saved",
            BYTES,
            f"{increase('response_bytes_total', NOT_FORWARDED)} - {increase('origin_bytes_total')}",
            "Bytes sent to clients, less bytes fetched from origins, prefetches included.",
        ),
        number(
            "Nodes fallen back to LRU",
            "none",
            total("guard_active"),
            "The guard sets a model aside while it does worse than the shadow LRU.",
        ),
        graph(
            "Object hit ratio",
            RATIO,
            against_shadow("sample_hits_total", "sample_requests_total"),
            SAMPLED,
        ),
        graph(
            "Byte hit ratio",
            RATIO,
            against_shadow("sample_hit_bytes_total", "sample_bytes_total"),
            SAMPLED,
        ),
        graph(
            "Bytes to clients and from origins",
            BYTE_RATE,
            {
                "to clients": rate("response_bytes_total", NOT_FORWARDED),
                "from origins": rate("origin_bytes_total"),
            },
            "The gap is what the cache saves.",
        ),
    ],
    "Traffic and origins": [
        graph(
            "Requests", "reqps", split("requests_total", "outcome"), "By how they were answered."
        ),
        graph("Origin latency", "s", quantiles("origin_latency_seconds"), "Time to the head."),
        graph("Origin errors", PER_SECOND, split("origin_errors_total", "kind"), "By kind."),
    ],
    "Memory": [
        graph(
            "Size",
            BYTES,
            {"used": total("store_bytes"), "limit": total("store_capacity_bytes")},
            "Bytes that count against the cache size.",
        ),
        graph(
            "Objects",
            "short",
            {"stored": total("store_objects"), "in the history": total("tracked_objects")},
            "The history also remembers objects that are not stored.",
        ),
        graph(
            "Decisions",
            PER_SECOND,
            split("admissions_total", "decision") | {"evict": rate("evictions_total")},
            "Everything is admitted while there is room.",
        ),
    ],
    "Models": [
        graph(
            "Models in use",
            "none",
            {"{{policy}} {{id}}": f"sum by (policy, id) ({series('model_info')})"},
            "The number of nodes that run each model file.",
        ),
        graph("Inference time", "s", quantiles("inference_seconds"), "For one batch."),
        graph("Batch size", "short", quantiles("inference_batch_size"), "It grows with the load."),
    ],
    "Disk": [
        graph(
            "Disk writes",
            BYTE_RATE,
            split("disk_write_bytes_total", "result"),
            "Saved: rejected by admission. Dropped: the disk was behind.",
        ),
        graph(
            "Disk use",
            "bytes",
            {
                "used": f"sum({series('disk_bytes')})",
                "size": f"sum({series('disk_capacity_bytes')})",
            },
            "The catalogue, the histories and some free space take the difference.",
        ),
        graph(
            "Disk objects", "short", {"objects": f"sum({series('disk_objects')})"}, "And slices."
        ),
        graph(
            "Disk evictions", PER_SECOND, {"evictions": rate("disk_evictions_total")}, "Victims."
        ),
        graph(
            "Disk guard",
            "none",
            {"fallen back": f"sum({series('disk_guard_active')})"},
            "The number of nodes whose disk tier has set its model aside for LRU.",
        ),
        graph("Disk hits", PER_SECOND, {"hits": rate("disk_hits_total")}, "Objects and slices."),
        graph(
            "Disk errors", PER_SECOND, {"errors": rate("disk_errors_total")}, "Reads and writes."
        ),
    ],
    "Prefetching": [
        graph(
            "Prefetches",
            PER_SECOND,
            split("prefetches_total", "result"),
            "Used: a client asked for it. Wasted: it left the cache first.",
        ),
        graph(
            "Prefetched bytes",
            BYTE_RATE,
            split("prefetch_bytes_total", "result"),
            "Sent is all that prefetching fetched. Wasted is pure extra origin traffic.",
        ),
        graph(
            "Prefetches skipped",
            PER_SECOND,
            split("prefetches_skipped_total", "reason"),
            "By the limit that held them back.",
        ),
    ],
}


def build() -> str:
    board = (
        dashboard.Dashboard("rlcache")
        .uid("rlcache")
        .refresh("30s")
        .time("now-6h", "now")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
        .with_variable(
            dashboard.QueryVariable("instance")
            .datasource(SOURCE)
            .query("label_values(rlcache_store_bytes, instance)")
            .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
            .multi(True)
            .include_all(True)
            .all_value(".+")
        )
    )
    for title, panels in SECTIONS.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    model = json.loads(JSONEncoder().encode(board.build()))
    for panel_id, panel_model in enumerate(model["panels"], start=1):
        panel_model["id"] = panel_id
    return json.dumps(model, indent=2, sort_keys=True) + "\n"


if __name__ == "__main__":
    path = Path(__file__).with_name("rlcache.json")
    if sys.argv[1:] != ["--check"]:
        path.write_text(build())
    elif path.read_text() != build():
        sys.exit(f"{path} is out of date; run `make dashboard`")
