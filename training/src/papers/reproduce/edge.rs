//! The DeePref paper's edge node, which holds a number of items and is filled only by prefetches,
//! and the baselines that the paper runs on it.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};

use rlcache_core::policy::learned::agent::Agent;
use rlcache_core::policy::learned::deepref::{Contents, DeePref};
use rlcache_core::policy::{Key, Request};
use rustc_hash::FxHashMap;

/// The node starts empty after this many requests. The paper's tables imply it: top-k has an
/// aggressiveness of k / 200, and an item that is never hit has a timeliness of 200.
pub const EPISODE: usize = 200;

#[derive(Clone, Copy, Default)]
pub struct Measures {
    requests: u32,
    hits: u32,
    sent: u32,
    used: u32,
    /// For each item that left, the requests since its arrival or last hit, summed.
    idle: usize,
}

impl Measures {
    /// Accuracy, coverage and aggressiveness by the paper's equations 8 to 10, and timeliness.
    pub fn values(self) -> [f64; 4] {
        let (requests, sent) = (f64::from(self.requests.max(1)), f64::from(self.sent.max(1)));
        [
            f64::from(self.hits) / requests,
            f64::from(self.used) / sent,
            f64::from(self.sent) / requests,
            self.idle as f64 / sent,
        ]
    }
}

struct Item {
    /// When it arrived or was last hit.
    since: usize,
    /// The item with the lowest leaves first.
    priority: usize,
    used: bool,
}

pub struct Edge {
    capacity: usize,
    items: FxHashMap<Key, Item>,
    now: usize,
    measures: Measures,
}

impl Edge {
    fn prefetch(&mut self, key: Key) {
        if self.holds(key) {
            return;
        }
        if self.items.len() == self.capacity
            && let Some((&victim, item)) = self.items.iter().min_by_key(|(_, item)| item.priority)
        {
            self.measures.idle += self.now - item.since;
            self.items.remove(&victim);
        }
        self.measures.sent += 1;
        let item = Item {
            since: self.now,
            priority: self.now,
            used: false,
        };
        self.items.insert(key, item);
    }

    fn serve(&mut self, key: Key) -> bool {
        self.now += 1;
        self.measures.requests += 1;
        let Some(item) = self.items.get_mut(&key) else {
            return false;
        };
        self.measures.hits += 1;
        self.measures.used += u32::from(!item.used);
        (item.since, item.priority, item.used) = (self.now, self.now, true);
        true
    }

    /// Shows `history` to a prefetcher, then measures it on `scored`.
    pub fn run(
        capacity: usize,
        history: &[Request],
        scored: &[Request],
        policy: &mut dyn Prefetch,
    ) -> Measures {
        let mut edge = Self {
            capacity,
            items: FxHashMap::default(),
            now: 0,
            measures: Measures::default(),
        };
        history
            .iter()
            .for_each(|request| policy.observe(request, false));
        for episode in scored.chunks(EPISODE) {
            policy.start(episode, &mut edge);
            for request in episode {
                let hit = edge.serve(request.key);
                policy.observe(request, hit);
                policy.act(request, &mut edge);
            }
            edge.measures.idle += edge
                .items
                .drain()
                .map(|(_, item)| edge.now - item.since)
                .sum::<usize>();
        }
        edge.measures
    }
}

impl Contents for Edge {
    fn holds(&self, key: Key) -> bool {
        self.items.contains_key(&key)
    }

    fn used_bytes(&self) -> u64 {
        self.items.len() as u64
    }
}

pub trait Prefetch {
    /// Called on the empty node. Only the clairvoyant baseline may look at the episode.
    fn start(&mut self, _episode: &[Request], _edge: &mut Edge) {}
    fn observe(&mut self, _request: &Request, _hit: bool) {}
    /// Called after each request.
    fn act(&mut self, _request: &Request, _edge: &mut Edge) {}
}

impl Prefetch for DeePref<Agent> {
    fn observe(&mut self, request: &Request, hit: bool) {
        DeePref::observe(self, request, hit);
    }

    fn act(&mut self, request: &Request, edge: &mut Edge) {
        if let Some(key) = self.choose(request, edge) {
            self.loaded(key);
            edge.prefetch(key);
        }
    }
}

/// Fetches each item just before its request, and evicts the one that is needed last.
#[derive(Default)]
pub struct Belady {
    future: VecDeque<Key>,
}

impl Prefetch for Belady {
    fn start(&mut self, episode: &[Request], edge: &mut Edge) {
        self.future = episode.iter().map(|request| request.key).collect();
        self.act(&Request::default(), edge);
    }

    fn act(&mut self, _: &Request, edge: &mut Edge) {
        for (key, item) in &mut edge.items {
            let wait = self.future.iter().position(|wanted| wanted == key);
            item.priority = EPISODE - wait.unwrap_or(EPISODE);
        }
        if let Some(key) = self.future.pop_front() {
            edge.prefetch(key);
        }
    }
}

/// Fills the node at once from a ranking that the cloud provides.
pub struct TopK<'a>(pub &'a [Key]);

impl Prefetch for TopK<'_> {
    fn start(&mut self, _: &[Request], edge: &mut Edge) {
        self.0
            .iter()
            .take(edge.capacity)
            .for_each(|key| edge.prefetch(*key));
    }
}

/// Prefetches the most requested item that the node lacks, counting over a window of seconds.
pub struct Popular {
    window: f64,
    recent: VecDeque<Request>,
    counts: FxHashMap<Key, i32>,
    ranking: BTreeSet<(Reverse<i32>, Key)>,
}

impl Popular {
    pub fn new(window: f64) -> Self {
        Self {
            window,
            recent: VecDeque::new(),
            counts: FxHashMap::default(),
            ranking: BTreeSet::new(),
        }
    }

    fn count(&mut self, key: Key, change: i32) {
        let count = self.counts.entry(key).or_default();
        self.ranking.remove(&(Reverse(*count), key));
        *count += change;
        if *count > 0 {
            self.ranking.insert((Reverse(*count), key));
        }
    }
}

impl Prefetch for Popular {
    fn observe(&mut self, request: &Request, _: bool) {
        self.count(request.key, 1);
        self.recent.push_back(*request);
        while let Some(old) = self
            .recent
            .pop_front_if(|old| request.time.seconds_since(old.time) > self.window)
        {
            self.count(old.key, -1);
        }
    }

    fn act(&mut self, _: &Request, edge: &mut Edge) {
        if let Some(&(_, key)) = self.ranking.iter().find(|(_, key)| !edge.holds(*key)) {
            edge.prefetch(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn measures_follow_the_papers_equations() {
        let request = |index: u64| Request {
            key: Key(index % 4),
            ..Request::default()
        };
        let requests: Vec<Request> = (0..400).map(request).collect();
        let top = Edge::run(2, &[], &requests, &mut TopK(&[Key(3), Key(9), Key(0)]));
        assert_eq!(top.values(), [0.25, 0.5, 0.01, 100.0]);
        let [accuracy, coverage, ..] =
            Edge::run(2, &[], &requests, &mut Belady::default()).values();
        assert_eq!((accuracy, coverage), (1.0, 1.0));
    }
}
