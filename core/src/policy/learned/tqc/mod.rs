//! `tqc`: a Q-table over time slots says which objects will be wanted, and they are loaded ahead
//! of time into a reserved share of the cache (Chen and Tan, "A Q-learning-based network content
//! caching method").
//!
//! The reserve is a set of objects pinned in the ordinary cache, so room that a plan does not need
//! is not idle.

mod table;

use anyhow::Result;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Context, Role, Spec};
use crate::model::Model;
use crate::policy::prefetch::{Ledger, Prefetch};
use crate::policy::{Cache, Decision, Event, Key, Request, Time};
use table::Table;
pub use table::{Calendar, MAX_SLOTS, MIN_SLOT_SECONDS, Setup};

/// Loading starts this share of a slot before the slot does.
const LEAD: f64 = 0.1;
/// How often in a slot the plan is gone through for objects that are missing.
const PASSES: f64 = 20.0;
/// The most prefetches that one tick asks for.
const BURST: usize = 64;

pub(super) const SPEC: Spec = Spec {
    role: Role::Prefetch(build),
    built_in: None,
    on_shared_features: None,
};

fn build(model: Model, context: &Context) -> Result<Box<dyn Prefetch>> {
    let capacity = context.settings.capacity;
    Ok(Box::new(Tqc::new(Table::read(model, capacity)?, capacity)))
}

struct Tqc {
    table: Table,
    capacity: u64,
    /// The number of the slot whose plan is in force.
    slot: Option<u64>,
    pass: u32,
    /// How far the current pass has come in the plan.
    cursor: usize,
    /// That slot's objects, the best first.
    plan: Vec<Key>,
    /// Those of them that are still wanted.
    planned: FxHashSet<Key>,
    aliases: FxHashMap<Key, Key>,
    /// How many aliases there were when the plan was drawn up.
    aliases_applied: usize,
    pinned: FxHashMap<Key, u64>,
    pinned_bytes: u64,
    /// Pinned for an earlier plan. They are the first to go, which spares the rest of the cache.
    leftovers: Vec<Key>,
}

impl Tqc {
    fn new(table: Table, capacity: u64) -> Self {
        Self {
            table,
            capacity,
            slot: None,
            pass: 0,
            cursor: 0,
            plan: Vec::new(),
            planned: FxHashSet::default(),
            aliases: FxHashMap::default(),
            aliases_applied: 0,
            pinned: FxHashMap::default(),
            pinned_bytes: 0,
            leftovers: Vec::new(),
        }
    }

    /// Starts another pass, unless one is under way.
    fn rewind(&mut self) {
        if self.cursor == self.plan.len() {
            self.cursor = 0;
        }
    }

    fn adopt(&mut self, slot: u64, cache: &mut Cache) {
        self.slot = Some(slot);
        self.aliases_applied = self.aliases.len();
        let actual = |named: &Key| *self.aliases.get(named).unwrap_or(named);
        let plan: Vec<Key> = self.table.plan(slot).iter().map(actual).collect();
        self.planned = plan.iter().copied().collect();
        self.find_leftovers();
        plan.iter().for_each(|key| self.update(*key, cache));
        self.plan = plan;
    }

    fn find_leftovers(&mut self) {
        self.leftovers = self.pinned.keys().copied().collect();
        self.leftovers.retain(|key| !self.planned.contains(key));
    }

    fn release_leftovers(&mut self, cache: &mut Cache) {
        while let Some(key) = self.next_leftover() {
            cache.unpin(key);
        }
    }

    fn next_leftover(&mut self) -> Option<Key> {
        loop {
            let key = self.leftovers.pop()?;
            if let Some(size) = self.pinned.remove(&key) {
                self.pinned_bytes -= size;
                return Some(key);
            }
        }
    }

    /// Brings the reserve up to date after something happened to an object.
    fn update(&mut self, key: Key, cache: &mut Cache) {
        let size = cache.size_of(key);
        if let Some(&pinned) = self.pinned.get(&key) {
            if size == Some(pinned) {
                return;
            }
            self.pinned.remove(&key);
            self.pinned_bytes -= pinned;
        }
        let Some(size) = size.filter(|_| self.planned.contains(&key)) else {
            return;
        };
        while self.pinned_bytes + size > self.table.reserve_bytes {
            let Some(leftover) = self.next_leftover() else {
                // It has grown since training. Without this it would be fetched in every pass.
                self.planned.remove(&key);
                return;
            };
            cache.unpin(leftover);
        }
        if cache.pin(key) {
            self.pinned.insert(key, size);
            self.pinned_bytes += size;
        }
    }
}

impl Prefetch for Tqc {
    /// Returns the whole reserve to the ordinary cache.
    fn retire(&mut self, cache: &mut Cache) {
        self.planned.clear();
        self.find_leftovers();
        self.release_leftovers(cache);
    }

    fn tick(
        &mut self,
        now: Time,
        cache: &mut Cache,
        ledger: &mut Ledger,
        decisions: &mut Vec<Decision>,
    ) {
        let position = self.table.calendar.position(now) + LEAD;
        let (slot, pass) = (position as u64, (position.fract() * PASSES) as u32);
        // The clock may step back a little; it must not bring the last plan back.
        if self
            .slot
            .is_none_or(|current| slot > current || slot + 1 < current)
        {
            ledger.end_round();
            self.adopt(slot, cache);
            (self.pass, self.cursor) = (pass, 0);
        } else if self.slot == Some(slot) && pass > self.pass {
            if f64::from(pass) >= LEAD * PASSES {
                self.release_leftovers(cache);
            }
            self.pass = pass;
            self.rewind();
        }
        if let Some(slot) = self
            .slot
            .filter(|_| self.aliases.len() > self.aliases_applied)
        {
            self.adopt(slot, cache);
            self.rewind();
        }
        if !ledger.paused() {
            let rest = self.plan[self.cursor..]
                .iter()
                .inspect(|_| self.cursor += 1);
            let missing = rest.filter(|key| self.planned.contains(key) && !cache.contains(**key));
            decisions.extend(missing.take(BURST).map(|key| Decision::Prefetch(*key)));
        }
    }

    /// Evicts leftovers until a prefetched object fits in the cache.
    fn before_load(&mut self, loaded: &Request, cache: &mut Cache, decisions: &mut Vec<Decision>) {
        while cache.used_bytes() + loaded.size > self.capacity
            && !cache.contains(loaded.key)
            && let Some(key) = self.next_leftover()
        {
            cache.process(&[Event::Remove(key)], decisions);
            decisions.push(Decision::Evict(key));
        }
    }

    fn after(&mut self, event: &Event, _: bool, cache: &mut Cache, _: &mut Ledger) -> Option<Key> {
        let key = event.key();
        // The cache would not take it, so it is given up for this slot.
        if matches!(event, Event::Loaded(_)) && !cache.contains(key) {
            self.planned.remove(&key);
        }
        self.update(key, cache);
        None
    }

    fn scheduled(&self) -> &[Key] {
        &self.table.objects
    }

    fn alias(&mut self, named: Key, actual: Key) {
        self.aliases.insert(named, actual);
    }

    fn alias_of(&self, named: Key) -> Option<Key> {
        self.aliases.get(&named).copied()
    }
}
