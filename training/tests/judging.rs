//! The trainer never writes a worse model than the built-in one or the one that is there.

use crate::{
    support::{Folder, Get, START, ratios, traffic, writers},
    train::BRIEFLY,
};

/// Traffic that the built-in models have not met: objects of one size return once, long after LRU has
/// lost them, and those of a size close by never do. Only a site's own model sees sizes.
pub fn peculiar(steps: std::ops::Range<u64>) -> Vec<Get> {
    let get = |step: u64| {
        let (id, size) = match step % 4 {
            0 => (step, 7000),
            1 if step > 400 => (step - 401, 7000),
            _ => (step, 7400),
        };
        Get {
            time: START + step,
            id,
            size,
        }
    };
    steps.map(get).collect()
}

fn score(folder: &Folder, flags: &str) -> (f64, f64) {
    ratios(&folder.json(&format!(
        "simulate --log whole --warmup 0.5 --cache-size 1MB {flags}"
    )))
}

#[test]
fn a_log_too_short_to_judge_by_gives_the_built_in_model_and_says_so() {
    let folder = Folder::with("whole", writers::TRACE.write(&traffic(0..12_000)));
    folder.write("short", writers::TRACE.write(&traffic(0..600)));
    for (policy, built_in) in [("rl-cache", ""), ("hit-density", "--eviction hit-density")] {
        let text = folder.run(&format!("--log short --cache-size 1MB --policy {policy}"));
        assert!(
            text.contains("too few to judge a model by, so this is the built-in"),
            "{text}"
        );
        assert_eq!(
            score(&folder, "--model model.onnx"),
            score(&folder, built_in)
        );
    }
}

#[test]
fn a_log_that_does_not_fill_the_cache_is_trained_for_a_smaller_one() {
    let folder = Folder::with("whole", writers::TRACE.write(&traffic(0..12_000)));
    let text = folder.run(&format!("--log whole --cache-size 100GB {BRIEFLY}"));
    assert!(
        text.contains("too short to turn over a cache of 93.1 GiB"),
        "{text}"
    );
    assert!(score(&folder, "--model model.onnx").0 > score(&folder, "").0 - 0.01);
}

#[test]
fn training_learns_what_the_built_in_model_cannot_know_and_says_what_each_stage_adds() {
    let folder = Folder::with("whole", writers::TRACE.write(&peculiar(0..16_000)));
    folder.write("first", writers::TRACE.write(&peculiar(0..8000)));
    let json = folder.json("--log first --cache-size 1MB --samples 10");
    let stages = json["stages"].as_array().unwrap();
    let names: Vec<_> = stages.iter().map(|stage| &stage["stage"]).collect();
    assert_eq!(names, ["built-in", "fit", "search"]);
    assert!(
        json["notes"][0]
            .as_str()
            .unwrap()
            .contains("The cross-entropy search adds")
    );
    let (trained, built_in) = (score(&folder, "--model model.onnx").0, score(&folder, "").0);
    assert!(trained > built_in + 0.05, "{trained} {built_in}");
}

#[test]
fn a_better_file_is_kept_unless_another_policy_or_force_is_asked_for() {
    let folder = Folder::with("first", writers::TRACE.write(&peculiar(0..8000)));
    folder.write("short", writers::TRACE.write(&peculiar(9000..9600)));
    folder.write("later", writers::TRACE.write(&peculiar(9000..15_000)));
    folder.run("--log first --cache-size 1MB --samples 10");
    let good = folder.read("model.onnx");
    for flags in ["--log short", "--log later --steps 1 --iterations 0"] {
        let text = folder.run(&format!("{flags} --cache-size 1MB"));
        assert!(text.contains("Kept the model at model.onnx"), "{text}");
        assert!(folder.read("model.onnx") == good);
    }
    for flags in ["--force", "--policy hit-density", "--objective bytes"] {
        folder.write("model.onnx", &good);
        let json = folder.json(&format!("--log short --cache-size 1MB {flags}"));
        assert!(
            json["written"] == true && folder.read("model.onnx") != good,
            "{flags}"
        );
    }
}

#[test]
fn the_proxys_configuration_names_the_log_the_model_and_the_cache() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("etc")).unwrap();
    folder.write("etc/log", writers::COMBINED.write(&traffic(0..1000)));
    let settings = "origin = 'http://127.0.0.1:1'\ncache_size = '1MB'\ndisk_size = 2000000\n\
                    eviction = 'hit-density'\nobjective = 'bytes'\n";
    folder.write("etc/proxy.toml", settings);
    assert!(
        folder
            .error("--config etc/proxy.toml")
            .contains("set access_log")
    );
    folder.write(
        "etc/proxy.toml",
        format!("\u{feff}{settings}access_log = 'log'\nmodels = ['m.onnx']"),
    );
    let json = folder.json("--config etc/proxy.toml");
    assert_eq!(
        (&json["policy"], &json["objective"]),
        (&"hit-density".into(), &"bytes".into())
    );
    assert!(json["cache_bytes"] == 2_000_000 && folder.path("etc/m.onnx").exists());
    assert_eq!(
        folder.json("--config etc/proxy.toml --cache-size 5000")["cache_bytes"],
        5000
    );
}

#[test]
fn a_better_model_of_another_policy_is_kept_and_a_configuration_goes_on_with_that_policy() {
    let folder = Folder::with("log", writers::TRACE.write(&traffic(0..6000)));
    folder.run("--log log --cache-size 1MB --policy hit-density --steps 100");
    assert_eq!(
        folder.json(&format!("--log log --cache-size 1MB {BRIEFLY}"))["written"],
        false
    );
    folder.write("proxy.toml", "access_log = 'log'\nmodels = ['model.onnx']");
    assert_eq!(
        folder.json("--config proxy.toml --steps 100")["policy"],
        "hit-density"
    );
}
