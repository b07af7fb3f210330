//! The nodes that a purge has to wait for. Redis lists them, but can lose the list or go back to an old
//! one, so each node keeps its own as well. A node leaves it only on a word that it has left.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Instant;

use anyhow::Result;
use parking_lot::Mutex;

use super::stream::{Sign, Stream};

/// Each node, and until when it is not taken to have left for being silent.
#[derive(Default)]
pub struct Roster(Mutex<BTreeMap<SocketAddr, Instant>>);

impl Roster {
    /// Takes in what Redis knows, and gives back what it has lost, for the nodes that start later.
    pub fn reconcile(&self, stream: &mut Stream) -> Result<()> {
        let (now, in_redis) = (Instant::now(), stream.nodes()?);
        let all = &self.nodes() | &in_redis;
        for (&node, sign) in all.iter().zip(stream.signs(&all)?) {
            let is_lost = !in_redis.contains(&node);
            let mut known = self.0.lock();
            if is_lost && sign == Sign::Left {
                known.remove(&node);
                continue;
            }
            let until = known.entry(node).or_insert(now);
            match sign {
                Sign::Alive(patience) => *until = (now + patience).max(*until),
                Sign::Left => *until = now,
                Sign::None => {}
            }
            let patience = until.saturating_duration_since(Instant::now());
            drop(known);
            if is_lost || sign == Sign::None && !patience.is_zero() {
                stream.restore(node, patience)?;
            }
        }
        Ok(())
    }

    pub fn nodes(&self) -> BTreeSet<SocketAddr> {
        self.0.lock().keys().copied().collect()
    }

    /// Whether it has shown life too lately to have left without signing off.
    pub fn expects(&self, node: SocketAddr) -> bool {
        let known = self.0.lock();
        known
            .get(&node)
            .is_some_and(|&until| until > Instant::now())
    }
}
