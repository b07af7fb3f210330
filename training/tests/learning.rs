//! What rl-cache and hit-density learn, and the files that they are written to.

use crate::{
    support::{Folder, Get, START, ratios, succeed, traffic, writers},
    train::BRIEFLY,
};
use rlcache_core::{
    model::Model,
    policy::{
        Key, Request, Settings, Time,
        features::{Extractor, Row},
        history::History,
    },
};
use std::process::Command;

const LRU: &str = "--admission all --eviction lru";

fn trace(requests: &[Get]) -> String {
    writers::lines("{unix} {id} {size}", requests)
}

/// `first.tr` is the first half of `whole.tr`.
fn halves() -> Folder {
    let folder = Folder::with("first.tr", trace(&traffic(0..6000)));
    folder.write("whole.tr", trace(&traffic(0..12_000)));
    folder
}

/// The object and byte hit ratios on the second half.
fn score(folder: &Folder, cache_size: &str, flags: &str) -> (f64, f64) {
    ratios(&folder.json(&format!(
        "simulate --log whole.tr --warmup 0.5 --cache-size {cache_size} {flags}"
    )))
}

fn train(folder: &Folder, flags: &str) -> Vec<u8> {
    folder.run(&format!("--log first.tr --cache-size 700KB {flags}"));
    folder.read("model.onnx")
}

#[test]
fn a_seed_gives_the_same_model_on_any_number_of_cores() {
    let folder = halves();
    for policy in ["rl-cache", "hit-density"] {
        let flags =
            format!("--log first.tr --cache-size 700KB --policy {policy} {BRIEFLY} --force --seed");
        let model = |seed: u64, cores: &str| {
            succeed(
                folder
                    .command(&format!("{flags} {seed}"))
                    .env("RAYON_NUM_THREADS", cores),
            );
            folder.read("model.onnx")
        };
        let first = model(1, "1");
        assert!(first == model(1, "3") && first != model(2, "1"), "{policy}");
    }
}

#[test]
fn models_beat_their_rivals_at_the_trained_size_and_at_others() {
    let folder = halves();
    for (policy, rival) in [
        ("rl-cache", "--admission adaptsize"),
        ("hit-density", "--admission all --eviction gdsf"),
    ] {
        train(
            &folder,
            &format!("--policy {policy} --objective objects --steps 400 --samples 10"),
        );
        for size in ["150KB", "700KB", "3MB"] {
            let [ours, rival, lru] =
                ["--model model.onnx", rival, LRU].map(|flags| score(&folder, size, flags).0);
            assert!(
                ours > rival - 0.01 && ours > lru + 0.1,
                "{policy} at {size}: {ours} {rival} {lru}"
            );
        }
    }
}

#[test]
fn a_model_gives_the_same_hits_at_any_request_rate() {
    let folder = halves();
    train(&folder, BRIEFLY);
    let as_trained = score(&folder, "700KB", "--model model.onnx");
    let faster = |get: Get| Get {
        time: START + (get.time - START) / 1000,
        ..get
    };
    folder.write(
        "whole.tr",
        trace(
            &traffic(0..12_000)
                .into_iter()
                .map(faster)
                .collect::<Vec<_>>(),
        ),
    );
    assert_eq!(score(&folder, "700KB", "--model model.onnx"), as_trained);
}

#[test]
fn the_built_in_models_help_on_traffic_that_they_have_never_seen() {
    let folder = halves();
    for flags in ["", "--eviction hit-density"] {
        assert!(
            score(&folder, "700KB", flags).0 > score(&folder, "700KB", LRU).0 + 0.15,
            "{flags}"
        );
    }
}

/// Many small objects, and a few large ones that are each wanted more often.
fn small_and_large() -> Folder {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut get = |step| {
        let (id, size) = if rng.bool() {
            (rng.u64(..300), 2000)
        } else {
            (1000 + rng.u64(..20), 30_000)
        };
        Get {
            time: START + step,
            id,
            size,
        }
    };
    let requests: Vec<Get> = (0..12_000).map(&mut get).collect();
    let folder = Folder::with("first.tr", trace(&requests[..6000]));
    folder.write("whole.tr", trace(&requests));
    folder
}

#[test]
fn the_objective_decides_between_many_small_objects_and_a_few_large_ones() {
    let folder = small_and_large();
    for policy in ["rl-cache", "hit-density"] {
        let [objects, bytes] = ["objects", "bytes"].map(|objective| {
            folder.run(&format!("--log first.tr --cache-size 300KB --policy {policy} --objective {objective} {BRIEFLY}"));
            score(&folder, "300KB", "--model model.onnx")
        });
        assert!(
            bytes.1 > objects.1 + 0.03,
            "{policy}: {objects:?} {bytes:?}"
        );
    }
}

#[test]
fn the_built_in_models_serve_each_objective_without_training() {
    let folder = small_and_large();
    let lru = score(&folder, "300KB", LRU);
    for policy in ["", "--eviction hit-density"] {
        let [default, balanced, objects, bytes] =
            ["", "balanced", "objects", "bytes"].map(|name| {
                let flag = if name.is_empty() { "" } else { "--objective" };
                score(&folder, "300KB", &format!("{policy} {flag} {name}"))
            });
        assert_eq!(default, balanced);
        // Both kinds earn as many hits for their space, so the objectives differ only in bytes.
        assert!(
            objects.0.min(balanced.0) > lru.0 - 0.01,
            "{objects:?} {balanced:?} {bytes:?}"
        );
        assert!(
            bytes.1 > balanced.1 && balanced.1 > (lru.1 - 0.01).max(objects.1 + 0.03),
            "{objects:?} {balanced:?} {bytes:?}"
        );
    }
    let error = folder.error(&format!("simulate --log whole.tr {LRU} --objective bytes"));
    assert!(error.contains("--objective is for learned"), "{error}");
}

#[test]
fn the_search_alone_teaches_the_papers_network() {
    let folder = halves();
    train(
        &folder,
        "--network paper --steps 0 --window 200 --lookahead 300 --samples 40 --elite 0.2 --refill 2 --discount 0.1 --iterations 2 --force",
    );
    assert!(
        score(&folder, "700KB", "--model model.onnx").0 > score(&folder, "700KB", LRU).0 + 0.05
    );
}

#[test]
fn hyperparameters_out_of_range_are_refused() {
    let folder = halves();
    for flag in [
        "--elite 0",
        "--discount NaN",
        "--samples 0",
        "--window 0",
        "--hidden 0",
        "--features colour",
        "--features cache_share",
    ] {
        let error = folder.error(&format!("--log first.tr {flag}"));
        assert!(error.contains(flag.split(' ').next().unwrap()), "{error}");
    }
    assert!(!folder.path("model.onnx").exists());
}

const CHECK_AND_RUN: &str = "
import json, numpy, onnx, onnxruntime
onnx.checker.check_model('model.onnx', full_check=True)
session = onnxruntime.InferenceSession('model.onnx')
rows = numpy.array(json.load(open('rows.json')), dtype=numpy.float32)
scores = session.run(None, {'features': rows})[0].flatten().tolist()
print(json.dumps([session.get_modelmeta().custom_metadata_map, scores]))
";

#[test]
fn onnx_accepts_the_files_and_onnx_runtime_gives_the_same_scores() {
    let settings = Settings::new(700_000);
    let (mut history, extractor) = (History::new(&settings), Extractor::new(&settings));
    let row = |get: &Get| {
        let request = Request {
            key: Key(get.id),
            size: get.size,
            time: Time(get.time * 1_000_000),
            ..Request::default()
        };
        extractor.row(&history.observe(&request))
    };
    let rows: Vec<Row> = traffic(0..500).iter().map(row).collect();
    let folder = halves();
    folder.write("rows.json", serde_json::to_vec(&rows).unwrap());

    for (policy, network) in [
        ("rl-cache", "small"),
        ("rl-cache", "paper"),
        ("hit-density", "small"),
    ] {
        let model = train(
            &folder,
            &format!(
                "--policy {policy} --network {network} --steps 40 --iterations 0 --seed 5 --force"
            ),
        );
        let ours = Model::from_bytes(&model)
            .unwrap()
            .run(rows.as_flattened())
            .unwrap();
        let mut python = Command::new("python3");
        python
            .args(["-c", CHECK_AND_RUN])
            .current_dir(folder.path(""))
            .env("ORT_DISABLE_TELEMETRY", "1");
        let (facts, theirs): (serde_json::Value, Vec<f32>) =
            serde_json::from_str(&succeed(&mut python)).unwrap();
        for (key, value) in [
            ("policy", policy),
            ("feature_version", "2"),
            ("cache_bytes", "700000"),
            ("seed", "5"),
        ] {
            assert_eq!(facts[key], value);
        }
        assert!(
            facts.get("built_in").is_none() && ours.len() == theirs.len(),
            "{policy} {network}"
        );
        assert!(
            ours.iter()
                .zip(theirs)
                .all(|(ours, theirs)| (ours - theirs).abs() < 1e-4),
            "{policy} {network}"
        );
    }
}

#[test]
fn the_built_in_models_can_be_rebuilt_from_logs() {
    let folder = halves();
    folder.run("builtin --log first.tr whole.tr --out .");
    for model in ["--model rl-cache.onnx", "--model hit-density.onnx"] {
        assert!(
            score(&folder, "700KB", model).0 > score(&folder, "700KB", LRU).0 + 0.15,
            "{model}"
        );
    }
}

#[test]
fn the_benchmark_reports_what_training_and_simulating_give() {
    let folder = halves();
    folder.write("site.tr.gz", writers::gzip(&folder.read("whole.tr")));
    let peers = "trace cache_bytes policy object_hit_ratio byte_hit_ratio\nsite 700000 gdsf 0.5 0.1\nsite 700000 belady 0.9 0.9\n";
    folder.write("peers.tsv", peers.replace(' ', "\t"));
    let table = folder.run(&format!("bench . --only objects --seeds 1 {BRIEFLY}"));
    train(
        &folder,
        &format!("--policy hit-density --objective objects {BRIEFLY}"),
    );
    let row = format!(
        "| 50.00 gdsf | {:.2} |",
        100.0 * score(&folder, "700KB", "--model model.onnx").0
    );
    assert!(table.contains(&row), "{row} is not in {table}");
}
