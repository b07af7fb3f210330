//! The requests of a log in time order, in 40 bytes each.

use std::ops::Range;

use rlcache_core::policy::{Key, Lifetime, Request, Time};
use rustc_hash::FxHashMap;

use super::{Sample, Summary, sample::is_sampled};

/// The lifetime of a response whose log does not give one.
pub const FOREVER: u32 = Lifetime::UNLIMITED;
/// The next use of an object that is not requested again.
pub const NEVER: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    pub time: Time,
    /// The whole object's bytes.
    pub size: u64,
    /// The bytes that the client got: fewer for a range, a 304 or an aborted transfer.
    pub sent: u64,
    /// Objects are numbered from zero, in the order of their first requests.
    pub object: u32,
    pub client: u32,
    /// Seconds, or [`FOREVER`].
    pub lifetime: u32,
    /// The response is known to have a validator.
    pub renewable: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub(super) rows: Vec<Row>,
    pub(super) keys: Vec<Key>,
    /// The keys are the ones that a running proxy used.
    pub(super) keys_logged: bool,
    /// The bytes that the proxy would add to each body. A research trace has none.
    pub(super) overhead: u32,
    pub(super) names: FxHashMap<Key, String>,
    pub(super) sample: Option<Sample>,
    pub(super) summary: Summary,
}

impl Trace {
    /// A trace of generated requests.
    pub fn from_requests(requests: impl IntoIterator<Item = Request>) -> Self {
        let mut trace = Self::default();
        let mut objects = FxHashMap::default();
        for Request {
            key,
            size,
            client,
            time,
            lifetime,
            ..
        } in requests
        {
            let object = *objects.entry(key).or_insert_with(|| {
                trace.keys.push(key);
                trace.keys.len() as u32 - 1
            });
            trace.rows.push(Row {
                time,
                size,
                sent: size,
                object,
                client,
                lifetime: lifetime.seconds,
                renewable: lifetime.renewable,
            });
        }
        trace.summary.used = trace.rows.len() as u64;
        trace
    }

    pub fn all(&self) -> Span<'_> {
        Span {
            rows: &self.rows,
            trace: self,
        }
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Keys objects by their numbers. Policies hash keys, so this makes their results the same
    /// however a log spells its URLs. It does not suit models that remember keys.
    pub fn key_by_number(&mut self) {
        if self.keys_logged {
            return;
        }
        let mut names = FxHashMap::default();
        for (number, key) in (0u32..).zip(&mut self.keys) {
            let old = std::mem::replace(key, Key::of(&number.to_le_bytes()));
            names.extend(self.names.remove(&old).map(|name| (*key, name)));
        }
        self.names = names;
    }
}

/// A run of consecutive requests of a trace.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    rows: &'a [Row],
    trace: &'a Trace,
}

impl<'a> Span<'a> {
    pub fn len(self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(self) -> bool {
        self.rows.is_empty()
    }

    pub fn rows(self) -> &'a [Row] {
        self.rows
    }

    pub fn get(self, index: usize) -> Request {
        let Row {
            time,
            size,
            object,
            client,
            lifetime,
            renewable,
            ..
        } = self.rows[index];
        Request {
            key: self.trace.keys[object as usize],
            size,
            client,
            time,
            overhead: self.trace.overhead,
            part: None,
            lifetime: Lifetime {
                seconds: lifetime,
                left: None,
                renewable,
            },
        }
    }

    pub fn requests(self) -> impl ExactSizeIterator<Item = Request> + Clone + 'a {
        (0..self.len()).map(move |index| self.get(index))
    }

    pub fn slice(self, range: Range<usize>) -> Self {
        Self {
            rows: &self.rows[range],
            ..self
        }
    }

    /// The first `share` of the requests, rounded down, and the rest.
    pub fn split(self, share: f64) -> (Self, Self) {
        let middle = (self.len() as f64 * share) as usize;
        (self.slice(0..middle), self.slice(middle..self.len()))
    }

    /// The number of objects in the whole trace, which every [`Row::object`] is below.
    pub fn object_count(self) -> usize {
        self.trace.keys.len()
    }

    pub fn sample(self) -> Sample {
        self.trace.sample.unwrap_or(Sample::WHOLE)
    }

    /// The URL of an object. It is known for the most requested ones.
    pub fn name(self, object: u32) -> Option<&'a str> {
        self.trace
            .names
            .get(&self.trace.keys[object as usize])
            .map(String::as_str)
    }

    /// The total size of the distinct objects requested.
    pub fn unique_bytes(self) -> u64 {
        let mut seen = vec![false; self.object_count()];
        let firsts = self
            .rows
            .iter()
            .filter(|row| !std::mem::replace(&mut seen[row.object as usize], true));
        firsts.fold(0, |total, row| total.saturating_add(row.size))
    }

    /// A sample by object with about `requests` requests, or nothing if there are no more, or
    /// too few objects to sample.
    pub fn thinned(self, requests: usize) -> Option<Trace> {
        if self.rows.len() <= requests {
            return None;
        }
        let rate = requests as f64 / self.rows.len() as f64;
        let mut thin = Trace {
            keys_logged: self.trace.keys_logged,
            overhead: self.trace.overhead,
            summary: self.trace.summary.clone(),
            ..Trace::default()
        };
        let mut renumber = |&key: &Key| {
            // Another hash than the one that sampled the log itself.
            is_sampled(key.slice(0), rate).then(|| {
                thin.keys.push(key);
                thin.keys.len() as u32 - 1
            })
        };
        let numbers: Vec<_> = self.trace.keys.iter().map(&mut renumber).collect();
        let kept = |row: &Row| {
            Some(Row {
                object: numbers[row.object as usize]?,
                ..*row
            })
        };
        thin.rows = self.rows.iter().filter_map(kept).collect();
        let totals = |rows: &[Row]| {
            (
                rows.len() as f64,
                rows.iter().map(|row| row.sent as f64).sum(),
            )
        };
        let (outer, inner) = (
            self.sample(),
            Sample::new(rate, totals(&thin.rows), totals(self.rows)),
        );
        thin.sample = Some(Sample {
            rate: outer.rate * inner.rate,
            request_excess: outer.request_excess * inner.request_excess,
            byte_excess: outer.byte_excess * inner.byte_excess,
        });
        (thin.rows.len() > requests / 100).then_some(thin)
    }

    /// Where, in this sample of `whole`, the requests from `index` of that one start.
    pub fn position_of(self, whole: Self, index: usize) -> usize {
        if self.len() == whole.len() || index == 0 {
            return index;
        }
        let (time, in_proportion) = (whole.rows[index - 1].time, self.len() * index / whole.len());
        // Times may be too coarse to tell.
        let earliest = self.rows.partition_point(|row| row.time < time);
        in_proportion.clamp(
            earliest,
            self.rows
                .partition_point(|row| row.time <= time)
                .max(earliest),
        )
    }

    /// A busier site: copies of these requests in turn, each for objects of its own. Each copy starts
    /// `offset` requests further in than the last, and goes round.
    pub fn copies(self, count: usize, offset: usize) -> impl Iterator<Item = Request> + 'a {
        (0..self.len() * count).map(move |number| {
            let (index, copy) = (number / count, number % count);
            let request = self.get((index + copy * offset) % self.len());
            Request {
                key: request.key.slice(copy as u32),
                time: self.rows[index].time,
                ..request
            }
        })
    }

    /// For each request, the index of the next one for the same object, or [`NEVER`].
    pub fn next_uses(self) -> Vec<u32> {
        let mut upcoming = vec![NEVER; self.object_count()];
        let mut next_uses = vec![NEVER; self.len()];
        for (index, row) in self.rows.iter().enumerate().rev() {
            next_uses[index] = std::mem::replace(&mut upcoming[row.object as usize], index as u32);
        }
        next_uses
    }
}
