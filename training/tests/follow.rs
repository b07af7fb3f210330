//! `--follow` on a log that grows, is renamed and is truncated.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    process::{Child, Stdio},
    sync::mpsc::{Receiver, channel},
    time::Duration,
};

use serde_json::Value;

use crate::{
    support::{Folder, Get, START, traffic, writers},
    train::BRIEFLY,
};

struct Follower {
    child: Child,
    rounds: Receiver<Value>,
}

impl Follower {
    fn start(folder: &Folder, flags: &str) -> Self {
        let mut command = folder.command(&format!(
            "--follow --log log --cache-size 700000 --json {BRIEFLY} {flags}"
        ));
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let (sender, rounds) = channel();
        std::thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(serde_json::from_str(&line).unwrap()))
        });
        Self { child, rounds }
    }

    fn round(&self) -> Value {
        self.rounds
            .recv_timeout(Duration::from_secs(120))
            .expect("no round of training")
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn append(folder: &Folder, name: &str, requests: &[Get]) {
    let mut file = File::options()
        .create(true)
        .append(true)
        .open(folder.path(name))
        .unwrap();
    file.write_all(writers::COMBINED.write(requests).as_bytes())
        .unwrap();
}

#[test]
fn no_request_is_lost_or_repeated_across_rotations() {
    let folder = Folder::new();
    let follower = Follower::start(&folder, "--recent 3500");
    append(&folder, "log", &traffic(0..1000));
    assert_eq!(follower.round()["requests"], 1000);

    fs::rename(folder.path("log"), folder.path("log.1")).unwrap();
    append(&folder, "log", &traffic(1500..2000));
    append(&folder, "log.1", &traffic(1000..1500));
    assert_eq!(follower.round()["requests"], 2000);

    // Truncated, and already longer than it was.
    folder.write("log", writers::COMBINED.write(&traffic(2000..3000)));
    assert_eq!(follower.round()["requests"], 3000);

    append(&folder, "log", &traffic(3000..4000));
    assert_eq!(follower.round()["requests"], 3500, "memory is bounded");
}

#[test]
fn a_better_model_is_published_and_the_old_one_kept() {
    let folder = Folder::with("old", writers::COMBINED.write(&traffic(0..9000)));
    folder.run("--log old --cache-size 700000 --steps 0 --iterations 0 --force");
    let old = folder.read("model.onnx");
    append(&folder, "log", &traffic(0..8000));
    let round = Follower::start(&folder, "").round();
    assert_eq!(round["published"], true, "{round}");
    assert!(round["hit_ratio"].as_f64() > round["current_hit_ratio"].as_f64());
    assert_eq!(
        round["scored_requests"],
        8000 - 7200,
        "the old model trained on 80% of 9000"
    );
    assert_eq!(folder.read("model.onnx.previous"), old);
    assert_ne!(folder.read("model.onnx"), old);
}

#[test]
fn the_window_is_sampled_by_object_until_it_spans_several_turnovers() {
    // The newest 2,000 requests are for 200 KB, in a cache of 700 KB.
    let get = |step| Get {
        time: START + step,
        id: step / 2,
        size: 200,
    };
    let folder = Folder::new();
    append(&folder, "log", &(0..100_000).map(get).collect::<Vec<_>>());
    let round = Follower::start(&folder, "--recent 2000").round();
    assert_eq!(round["sample_rate"], 1.0 / 32.0, "{round}");
    assert_eq!(round["requests"], 2000);
    assert!(!round["notes"].to_string().contains("too short"), "{round}");
}

#[test]
fn a_model_that_is_no_better_is_not_published() {
    let folder = Folder::with("log", writers::COMBINED.write(&traffic(0..2500)));
    folder.run(&format!("--log log --cache-size 700000 {BRIEFLY}"));
    let current = folder.read("model.onnx");
    let round = Follower::start(&folder, "").round();
    assert_eq!(round["published"], false, "{round}");
    assert_eq!(folder.read("model.onnx"), current);
    assert!(!folder.path("model.onnx.previous").exists());
}
