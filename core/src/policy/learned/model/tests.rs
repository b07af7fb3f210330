//! Model files are checked before they are trusted.

use super::{
    graph::{Graph, INPUT},
    *,
};
use crate::policy::features::WIDTH;
use proptest::prelude::*;
use std::collections::BTreeMap;
use tract_onnx::pb::tensor_proto::DataType;

fn admit_everything() -> Graph {
    let mut graph = Graph::new(WIDTH, 2);
    let logits = graph.dense(INPUT, &[0.0; WIDTH * 2], &[-8.0, 8.0]);
    graph.node("Softmax", &[&logits]);
    graph
}

fn encoded(graph: Graph) -> Vec<u8> {
    graph.encode(
        PolicyName::RlCache,
        &BTreeMap::from([("seed".into(), "7".into())]),
    )
}

fn refusal(bytes: &[u8]) -> String {
    format!(
        "{:#}",
        Model::from_bytes(bytes)
            .err()
            .expect("the model should be refused")
    )
}

fn replaced(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let at = bytes
        .windows(from.len())
        .rposition(|window| window == from)
        .unwrap();
    [&bytes[..at], to, &bytes[at + from.len()..]].concat()
}

#[test]
fn a_written_model_loads_with_its_facts_and_scores() {
    let mut model = Model::from_bytes(&encoded(admit_everything())).unwrap();
    assert_eq!(model.info().policy, PolicyName::RlCache);
    assert_eq!(model.info().parameter::<u64>("seed").unwrap(), 7);
    let scores = model.run(&[1.0; 3 * WIDTH]).unwrap();
    assert_eq!(scores.len(), 6);
    assert!(scores.chunks(2).all(|row| row[1] > 0.999));
}

#[test]
fn every_truncation_is_refused() {
    let bytes = encoded(admit_everything());
    for length in 0..bytes.len() {
        assert!(refusal(&bytes[..length]).contains("truncated"), "{length}");
    }
}

#[test]
fn foreign_models_and_other_feature_versions_are_refused() {
    let bytes = encoded(admit_everything());
    assert!(refusal(b"<html>404</html>").contains("not an ONNX file"));
    assert!(refusal(&replaced(&bytes, b"policy", b"author")).contains("names no policy"));
    assert!(refusal(&replaced(&bytes, b"rl-cache", b"resnet50")).contains("not a learned policy"));
    let newer = replaced(
        &bytes,
        b"feature_version\x12\x012",
        b"feature_version\x12\x019",
    );
    assert!(refusal(&newer).contains("feature version is \"9\""));
}

#[test]
fn a_model_that_declares_floats_and_gives_integers_is_refused() {
    let mut graph = Graph::new(WIDTH, 2);
    let logits = graph.dense(INPUT, &[0.0; WIDTH * 2], &[-8.0, 8.0]);
    graph.node_with("Cast", &[&logits], &[("to", DataType::Int64 as i64)]);
    assert!(refusal(&encoded(graph)).contains("its graph does not"));
}

/// It looks its scores up in a table of two, by its first input times this factor.
fn looks_up(factor: f32) -> Vec<u8> {
    let (mut graph, mut weights) = (Graph::new(WIDTH, 2), [0.0; WIDTH * 2]);
    weights[0] = factor;
    let place = graph.dense(INPUT, &weights, &[0.0; 2]);
    let index = graph.node_with("Cast", &[&place], &[("to", DataType::Int64 as i64)]);
    let table = graph.constant(&[2], &[0.5; 2]);
    graph.node("Gather", &[&table, &index]);
    encoded(graph)
}

#[test]
fn a_panic_of_the_back_end_is_an_error() {
    assert!(refusal(&looks_up(1000.0)).contains("does not run"));
    let mut passes_its_check = Model::from_bytes(&looks_up(1e-6)).unwrap();
    assert!(passes_its_check.run(&[1e9; WIDTH]).is_err());
}

#[test]
fn a_model_of_the_wrong_shape_is_refused() {
    let mut graph = Graph::new(3, 2);
    graph.dense(INPUT, &[0.0; 6], &[0.0; 2]);
    assert!(refusal(&encoded(graph)).contains("maps 3 values to 2"));
}

#[test]
fn a_model_that_gives_nan_on_only_some_requests_is_refused() {
    let mut graph = Graph::new(WIDTH, 2);
    let mut weights = [0.0; WIDTH * 2];
    weights[0] = -1.0;
    let negative_for_large_objects = graph.dense(INPUT, &weights, &[20.0, 1.0]);
    graph.node("Sqrt", &[&negative_for_large_objects]);
    assert!(refusal(&encoded(graph)).contains("NaN"));
}

#[test]
fn the_watcher_reports_each_new_file_once() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.onnx");
    let mut watcher = Watcher::new([path.clone()]);
    let mut poll = || {
        watcher
            .poll()
            .iter()
            .map(|(_, model)| model.is_ok())
            .collect::<Vec<_>>()
    };
    assert!(poll().is_empty());
    write_atomically(&path, &encoded(admit_everything())).unwrap();
    assert_eq!((poll(), poll()), (vec![true], vec![]));
    std::fs::write(&path, "cut").unwrap();
    assert_eq!((poll(), poll()), (vec![false], vec![]));
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_is_refused_or_runs(at: prop::sample::Index, byte: u8) {
        let mut bytes = encoded(admit_everything());
        *at.get_mut(&mut bytes) = byte;
        if let Ok(mut model) = Model::from_bytes(&bytes) {
            prop_assert_eq!(model.run(&[0.0; WIDTH]).unwrap().len(), 2);
        }
    }
}
