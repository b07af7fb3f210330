//! A bounded memory of past requests, from which features are made.
//!
//! It depends only on the requests, never on what the cache decided. So a batch can be scored before
//! any of it is decided, and the trainer computes each request's features once.

mod pace;
mod record;
mod returns;
mod saved;

pub use pace::{Pace, TURNOVER, Unit};
pub use record::{Fate, HALF_LIVES, Log, Record};
pub use returns::Cohort;

use super::{Key, Request, Settings};
use hashbrown::HashTable;
use pace::Meter;
use returns::Returns;

/// A record and its share of the index, which is at least 7/16 full.
const BYTES_PER_OBJECT: u64 = Record::BYTES as u64 + 12;

/// Everything that is known at one request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observation {
    pub record: Record,
    pub pace: Pace,
    /// The age of the history.
    pub uptime: f32,
    /// Second requests for each first request: on the whole site, and among objects of this size.
    pub site_return_rate: f32,
    pub return_rate: f32,
    /// The share of first requests among the last few.
    pub novelty: f32,
    /// What followed recent requests for objects with a past like this one's.
    pub cohort: Cohort,
}

impl Observation {
    /// The logarithm of a gap of the record, as an age.
    pub fn log_age(&self, gap: Log) -> f32 {
        match self.record.requests() {
            1 => 0.0,
            _ => self.pace.log_age(gap),
        }
    }
}

pub struct History {
    records: Vec<Record>,
    index: HashTable<u32>,
    limit: usize,
    /// Where the sweep for a record to forget goes on.
    hand: usize,
    clock: u64,
    meter: Meter,
    returns: Returns,
}

impl History {
    pub fn new(settings: &Settings) -> Self {
        let limit = (settings.history_bytes() / BYTES_PER_OBJECT).clamp(1, u32::MAX.into());
        Self {
            records: Vec::new(),
            index: HashTable::new(),
            limit: limit as usize,
            hand: 0,
            clock: 0,
            meter: Meter::new(settings),
            returns: Returns::default(),
        }
    }

    /// Counts that were kept in the other unit adapt as they decay.
    pub fn set_unit(&mut self, unit: Unit) {
        self.meter.set_unit(unit);
    }

    pub fn observe(&mut self, request: &Request) -> Observation {
        self.clock += 1;
        self.meter.count(request);
        let record = match self.position(request.key) {
            Some(position) => {
                let (size, meter) = (self.size_of(request), &self.meter);
                let record = &mut self.records[position];
                let before = *record;
                let (clock, stride) = (self.clock as u32, meter.pace.stride);
                record.repeat(size, request.time, clock, meter.thinning, stride);
                self.returns.count_return(&before, record.gap, meter.pace);
                *record
            }
            None => self.add(self.first_record(request)),
        };
        let observation = self.describe(record);
        self.returns.count_request(&record, self.meter.pace);
        observation
    }

    /// The object as of its last request, if it is remembered.
    pub fn recall(&self, key: Key) -> Option<Observation> {
        Some(self.describe(self.records[self.position(key)?]))
    }

    /// Like [`History::recall`], but an unknown object is described as new.
    pub fn recall_or_new(&self, request: &Request) -> Observation {
        self.recall(request.key)
            .unwrap_or_else(|| self.describe(self.first_record(request)))
    }

    pub fn set_fate(&mut self, key: Key, fate: Fate) {
        if let Some(position) = self.position(key) {
            self.records[position].fate = fate;
        }
    }

    /// How many objects are remembered.
    pub fn tracked(&self) -> usize {
        self.records.len()
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.records[..]) + self.index.allocation_size()
    }

    /// Models learn from whole objects, so a slice is described by the size of its whole. Those that
    /// count in requests were released without that.
    fn size_of(&self, request: &Request) -> Log {
        Log::of(match self.meter.unit {
            Unit::Turnovers => request.size as f32 / request.share(),
            Unit::Requests => request.size as f32,
        })
    }

    fn first_record(&self, request: &Request) -> Record {
        let size = self.size_of(request);
        Record::first(request.key, size, request.time, self.clock as u32)
    }

    fn describe(&self, record: Record) -> Observation {
        let (pace, site_return_rate) = (self.meter.pace, self.returns.of_site());
        Observation {
            record,
            pace,
            uptime: self.clock as f32 * pace.stride,
            site_return_rate,
            return_rate: self.returns.of_size(&record, site_return_rate),
            novelty: self.returns.novelty as f32,
            cohort: self.returns.cohort(&record, pace),
        }
    }

    fn position(&self, key: Key) -> Option<usize> {
        let found = self
            .index
            .find(key.spread(), |&at| self.records[at as usize].key == key);
        found.map(|&at| at as usize)
    }

    fn add(&mut self, record: Record) -> Record {
        let position = if self.records.len() < self.limit {
            self.records.push(record);
            self.records.len() - 1
        } else {
            let position = self.forget_one();
            self.records[position] = record;
            position
        };
        let rehash = |&at: &u32| self.records[at as usize].key.spread();
        self.index
            .insert_unique(record.key.spread(), position as u32, rehash);
        record
    }

    /// Frees a record by the CLOCK rule, so that a scan does not wipe out the regulars.
    fn forget_one(&mut self) -> usize {
        loop {
            let position = self.hand;
            self.hand = (position + 1) % self.records.len();
            let record = &mut self.records[position];
            if !record.take_reprieve() {
                if let Ok(entry) = self
                    .index
                    .find_entry(record.key.spread(), |&at| at as usize == position)
                {
                    entry.remove();
                }
                return position;
            }
        }
    }
}
