//! What traffic has shown about each object: how popular it is, and what clients ask for next.

use crate::policy::prefetch::Recent;
use crate::policy::{Key, Request};

const MAX_OBJECTS: usize = 1 << 15;
const MAX_SUCCESSORS: usize = 16;
const MAX_POPULAR: usize = 128;
/// Popularity fades by a factor of e over this many requests.
const MEMORY: f64 = 4096.0;
/// An object's counts are halved at this many visits, so that they follow changes to a site.
const MAX_VISITS: u16 = 512;

#[derive(Clone, Copy)]
pub struct Successor {
    pub key: Key,
    /// How often it was the same client's very next request.
    pub next: u16,
    /// How often it was among that client's next few.
    pub soon: u16,
}

pub struct Object {
    pub size: u64,
    pub visits: u16,
    pub successors: Vec<Successor>,
    /// The number of the last request for it.
    pub requested: u64,
    /// The logarithm of a sum to which later requests add more, so that scores need no decay.
    score: f64,
}

impl Object {
    /// The chances that a client goes on to `key` next, and that it does so soon.
    pub fn chances(&self, key: Key) -> [f32; 2] {
        let found = self
            .successors
            .iter()
            .find(|successor| successor.key == key);
        let counts = found.map_or([0; 2], |successor| [successor.next, successor.soon]);
        counts.map(|count| f32::from(count) / (f32::from(self.visits) + 1.0))
    }

    fn visit(&mut self) {
        self.visits += 1;
        if self.visits == MAX_VISITS {
            self.visits /= 2;
            for successor in &mut self.successors {
                successor.next /= 2;
                successor.soon /= 2;
            }
        }
    }

    /// Counts a request for `key` that came `distance` requests after one for this object.
    pub fn followed_by(&mut self, key: Key, distance: usize) {
        let next = u16::from(distance == 1);
        let new = Successor { key, next, soon: 1 };
        if let Some(known) = self.successors.iter_mut().find(|known| known.key == key) {
            known.next = known.next.saturating_add(next);
            known.soon = known.soon.saturating_add(1);
        } else if self.successors.len() < MAX_SUCCESSORS {
            self.successors.push(new);
        } else if let Some(weakest) = self.successors.iter_mut().min_by_key(|known| known.soon) {
            // A newcomer wears the weakest down, and takes its place once it is worn out.
            match weakest.soon {
                0 | 1 => *weakest = new,
                _ => weakest.soon -= 1,
            }
        }
    }
}

pub struct Objects {
    pub known: Recent<Key, Object>,
    /// The most popular first, with their scores.
    popular: Vec<(Key, f64)>,
    pub requests: u64,
}

impl Default for Objects {
    fn default() -> Self {
        Self {
            known: Recent::new(MAX_OBJECTS),
            popular: Vec::new(),
            requests: 0,
        }
    }
}

impl Objects {
    pub fn count(&mut self, request: &Request) {
        self.requests += 1;
        let now = self.requests as f64 / MEMORY;
        let object = self.known.touch(request.key, || Object {
            size: 0,
            visits: 0,
            successors: Vec::new(),
            requested: 0,
            score: f64::NEG_INFINITY,
        });
        object.size = request.size;
        object.requested = self.requests;
        object.score = now + (object.score - now).exp().ln_1p();
        object.visit();

        self.popular.retain(|(key, _)| *key != request.key);
        let rank = self
            .popular
            .partition_point(|(_, score)| *score > object.score);
        self.popular.insert(rank, (request.key, object.score));
        self.popular.truncate(MAX_POPULAR);
    }

    pub fn popular(&self) -> impl Iterator<Item = Key> {
        self.popular.iter().map(|(key, _)| *key)
    }

    /// An object's share of recent requests.
    pub fn popularity(&self, object: &Object) -> f32 {
        let now = self.requests as f64 / MEMORY;
        ((object.score - now).exp() / (MEMORY * -(-now).exp_m1())) as f32
    }
}
