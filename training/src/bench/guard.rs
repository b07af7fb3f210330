//! How far behind LRU the guard lets a bad model fall.

use super::{Bench, Figure, cells::Cell, table};
use crate::{learn::Workload, log::Trace};
use anyhow::Result;
use rayon::prelude::*;
use rlcache_core::{
    model::graph::Graph,
    policy::{Key, Request},
};
use std::collections::VecDeque;

pub fn run(bench: &Bench) -> Result<()> {
    let cells = bench.cells.par_iter().with_max_len(1);
    let rows: Vec<_> = cells
        .map(|&cell| leads(bench, cell))
        .collect::<Result<_>>()?;
    table(
        "Guarded lead over LRU in the ratio where it is less, points",
        &[
            "Inverted rl-cache",
            "Changed traffic",
            "Inverted hit-density",
            "Changed traffic",
        ],
        &bench.cells,
        &rows,
    )
}

fn leads(bench: &Bench, cell: Cell) -> Result<Vec<Figure<'static>>> {
    let changed = changed(cell);
    let changed = Workload::new(changed.all(), cell.capacity, 0);
    let lead = |workload: &Workload, warmup: usize, model: &[u8]| -> Result<Figure> {
        let (ours, lru) = (
            workload.replay(model, warmup)?,
            workload.replay_lru(warmup)?,
        );
        Ok(Figure::Lead(
            (ours.objects - lru.objects).min(ours.bytes - lru.bytes),
        ))
    };
    let mut row = Vec::new();
    for model in &bench.built_in {
        let info = model.info();
        let inverted = inverted(Graph::of(model)).encode(info.policy, &info.facts);
        // A warm-up would hide what the inverted model loses before the guard acts.
        row.push(lead(&cell.workload(), 0, &inverted)?);
        row.push(lead(&changed, cell.warmup(), model.bytes())?);
    }
    Ok(row)
}

/// Turns every probability that the graph gives into its complement.
fn inverted(mut graph: Graph) -> Graph {
    let (one, probabilities) = (graph.constant(&[1], &[1.0]), graph.last());
    graph.node("Sub", &[&one, &probabilities]);
    graph
}

/// The first half of the trace, then the traffic that suits LRU best and a model of popularity
/// worst: every object is new, returns once while LRU still holds it, and never again.
fn changed(cell: Cell) -> Trace {
    const WAITING: usize = 100;
    let (before, after) = cell.site.span().split(0.5);
    let (mut rng, mut waiting) = (fastrand::Rng::with_seed(0), VecDeque::new());
    let largest = (cell.capacity / (2 * WAITING as u64)).max(1);
    let after = after.requests().map(|request| {
        let due = (waiting.len() > WAITING)
            .then(|| waiting.pop_front())
            .flatten();
        let (key, size) = due.unwrap_or_else(|| {
            let object = (Key(rng.u64(..)), rng.u64(largest / 2..=largest));
            waiting.push_back(object);
            object
        });
        Request {
            key,
            size,
            ..request
        }
    });
    Trace::from_requests(before.requests().chain(after))
}
