//! The paper's state (popularity, network, cached chunks, order, requested video) as one row for
//! each action.
//!
//! The paper feeds whole vectors over a fixed catalogue. A row holds only the entries that its
//! action touches, those of the requested video and of its victims, so any catalogue will do.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::line::Line;
use super::{Playback, Rates, Setup};
use crate::policy::{Key, Part};

pub const FEATURES: [&str; 10] = [
    "viewings",
    "cached_share",
    "added_share",
    "video_to_cache_size",
    "client_to_origin_rate",
    "play_to_origin_rate",
    "victim_viewings",
    "evicted_to_cache_size",
    "gain",
    "loss",
];

/// The action that keeps one more chunk. The one before it keeps none.
pub const ONE_CHUNK: usize = 1;

/// The length of the sliding window of equation 11, in viewings.
const WINDOW: usize = 1000;
/// The actions besides none and one chunk, as shares of the missing chunks.
const SHARES: [f64; 7] = [0.0625, 0.125, 0.25, 0.375, 0.5, 0.75, 1.0];
/// How far from the tail of the line an action's victims are looked up.
const MAX_VICTIMS: usize = 64;

#[derive(Default)]
pub struct Popularity {
    recent: VecDeque<Key>,
    counts: FxHashMap<Key, u32>,
}

impl Popularity {
    pub fn push(&mut self, video: Key) {
        self.recent.push_back(video);
        *self.counts.entry(video).or_default() += 1;
        if self.recent.len() > WINDOW
            && let Some(left) = self.recent.pop_front()
        {
            match self.counts.get_mut(&left) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.counts.remove(&left)),
            }
        }
    }

    fn viewings(&self, video: Key) -> f64 {
        self.counts.get(&video).map_or(0.0, |&count| count.into())
    }

    fn share(&self, video: Key) -> f64 {
        self.viewings(video) / self.recent.len().max(1) as f64
    }
}

#[derive(Clone, Copy)]
pub struct Situation {
    pub part: Part,
    pub cached: u32,
    /// The longest prefix that the cache could hold.
    pub longest: u32,
    pub free: u64,
    pub capacity: u64,
    pub setup: Setup,
}

/// What an action does to the reward of each later viewing of one video.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub video: Key,
    pub reward: f64,
}

impl Change {
    fn new(video: Key, before: u32, after: u32, count: u32, rates: Rates) -> Self {
        let reward = |cached| Playback::steady(cached, count, rates).reward();
        Self {
            video,
            reward: reward(after) - reward(before),
        }
    }
}

struct Action {
    extra_chunks: u32,
    /// The requested video, then the victims.
    changes: Vec<Change>,
}

#[derive(Default)]
pub struct State {
    actions: Vec<Action>,
    rows: Vec<f32>,
    /// A running mean of what keeping a whole video would gain. It scales gains and losses, which
    /// otherwise shrink as the catalogue grows.
    unit: Option<f64>,
}

impl State {
    pub fn unit(&self) -> f64 {
        self.unit.unwrap_or(1.0).max(1e-9)
    }

    pub fn extra_chunks(&self, action: usize) -> u32 {
        self.actions
            .get(action)
            .map_or(0, |action| action.extra_chunks)
    }

    pub fn changes(&self, action: usize) -> &[Change] {
        self.actions
            .get(action)
            .map_or(&[], |action| &action.changes)
    }

    pub fn describe(&mut self, now: Situation, line: &Line, popularity: &Popularity) -> &[f32] {
        let Situation { part, setup, .. } = now;
        let missing = f64::from(now.longest - now.cached);
        let mut extras = vec![0, 1];
        extras.extend(SHARES.map(|share| (share * missing).ceil() as u32));
        extras.dedup();
        self.actions = extras
            .into_iter()
            .map(|extra| act(now, extra, line))
            .collect();

        let expected = |change: &Change| popularity.share(change.video) * change.reward;
        let whole = expected(&Change::new(
            part.whole,
            0,
            now.longest,
            part.count,
            setup.rates,
        ));
        self.unit = Some(self.unit.map_or(whole, |unit| 0.99 * unit + 0.01 * whole));

        let (unit, count) = (self.unit(), f64::from(part.count));
        let chunk_share = setup.chunk_size as f64 / now.capacity as f64;
        let free_share = now.free as f64 / now.capacity as f64;
        self.rows.clear();
        for action in &self.actions {
            let extra = f64::from(action.extra_chunks);
            let (kept, victims) = action.changes.split_at(1);
            let viewings = victims
                .iter()
                .map(|victim| popularity.viewings(victim.video));
            let row = [
                popularity.viewings(part.whole).ln_1p() / 4.0,
                f64::from(now.cached) / count,
                extra / count,
                (count * chunk_share).ln() / 4.0,
                (setup.rates.client / setup.rates.origin).ln(),
                (setup.rates.play / setup.rates.origin).ln(),
                viewings.fold(0.0, f64::max).ln_1p() / 4.0,
                (extra * chunk_share - free_share).max(0.0),
                expected(&kept[0]) / unit,
                -victims.iter().map(expected).sum::<f64>() / unit,
            ];
            self.rows
                .extend(row.map(|value| value.clamp(-50.0, 50.0) as f32));
        }
        &self.rows
    }
}

fn act(now: Situation, extra_chunks: u32, line: &Line) -> Action {
    let Situation {
        part,
        cached,
        setup,
        ..
    } = now;
    let kept = Change::new(
        part.whole,
        cached,
        cached + extra_chunks,
        part.count,
        setup.rates,
    );
    let mut changes = vec![kept];
    let mut needed = (u64::from(extra_chunks) * setup.chunk_size).saturating_sub(now.free);
    for (key, victim) in line.videos().take(MAX_VICTIMS) {
        if needed == 0 || key == part.whole {
            break;
        }
        let lost = needed
            .div_ceil(setup.chunk_size)
            .min(victim.cached().into()) as u32;
        if lost > 0 {
            let rates = victim.rates.unwrap_or(setup.rates);
            changes.push(Change::new(
                key,
                victim.cached(),
                victim.cached() - lost,
                victim.count,
                rates,
            ));
        }
        needed = needed.saturating_sub(victim.bytes);
    }
    Action {
        extra_chunks,
        changes,
    }
}
