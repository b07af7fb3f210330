//! The part of a body that a fill holds.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use crate::store::budget::{Budget, Lease};
use crate::store::heap::Buffer;

/// The most that a reader copies out of the open segment at once.
const MAX_COPY: usize = 128 << 10;

#[derive(Default)]
pub struct Window {
    /// Closed segments, each with its offset.
    segments: VecDeque<(u64, Bytes)>,
    /// The segment being gathered for the store.
    open: Option<(Buffer, Lease)>,
    start: u64,
    end: u64,
}

impl Window {
    pub fn starting_at(offset: u64) -> Self {
        Self {
            start: offset,
            end: offset,
            ..Self::default()
        }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// Adds to the open segment, which is `expected` to reach that size. Says whether there was room.
    pub fn gather(&mut self, data: &[u8], expected: usize, budget: &Arc<Budget>) -> bool {
        if self.open.is_none() {
            self.open = budget
                .lease(expected)
                .and_then(|lease| Some((Buffer::with_capacity(expected)?, lease)));
        }
        let Some((gathered, lease)) = &mut self.open else {
            return false;
        };
        let needed = gathered.len() + data.len();
        if needed > gathered.capacity() {
            let capacity = needed.next_power_of_two();
            let larger = lease
                .resize(capacity)
                .then(|| Buffer::copy_of(gathered, capacity));
            let Some(larger) = larger.flatten() else {
                return false;
            };
            *gathered = larger;
        }
        gathered.extend(data);
        self.end += data.len() as u64;
        true
    }

    /// Closes the open segment, and returns it.
    pub fn close(&mut self) -> Option<Bytes> {
        let (mut gathered, mut lease) = self
            .open
            .take()
            .filter(|(gathered, _)| !gathered.is_empty())?;
        if gathered.capacity() > gathered.len()
            && let Some(exact) = Buffer::copy_of(&gathered, gathered.len())
        {
            gathered = exact;
            lease.resize(gathered.len());
        }
        let segment = lease.attach(gathered);
        self.segments
            .push_back((self.end - segment.len() as u64, segment.clone()));
        Some(segment)
    }

    /// Adds bytes that are only passing through.
    pub fn relay(&mut self, data: Bytes) {
        self.close();
        let length = data.len() as u64;
        self.segments.push_back((self.end, data));
        self.end += length;
    }

    /// Some bytes from `offset` on, if they are here.
    pub fn read(&self, offset: u64) -> Option<Bytes> {
        if !(self.start..self.end).contains(&offset) {
            return None;
        }
        let ahead = (self.end - offset) as usize;
        if let Some((gathered, _)) = self
            .open
            .as_ref()
            .filter(|(gathered, _)| ahead <= gathered.len())
        {
            let rest = &gathered[gathered.len() - ahead..];
            return Some(Bytes::copy_from_slice(&rest[..ahead.min(MAX_COPY)]));
        }
        let index = self
            .segments
            .partition_point(|(start, _)| *start <= offset)
            .checked_sub(1)?;
        let (start, segment) = &self.segments[index];
        Some(segment.slice((offset - start) as usize..))
    }

    /// Lets go of the segments that end at or before `offset`.
    pub fn release_to(&mut self, offset: u64) {
        while let Some((_, segment)) = self
            .segments
            .pop_front_if(|(start, s)| *start + s.len() as u64 <= offset)
        {
            self.start += segment.len() as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_window_gives_back_what_it_was_given_and_returns_its_leases(
            steps in prop::collection::vec((0..4, prop::collection::vec(any::<u8>(), 1..50)), 0..30),
        ) {
            let (budget, mut window, mut body) = (Budget::for_cache(0), Window::default(), Vec::new());
            for (action, data) in steps {
                match action {
                    0 => prop_assert!(window.gather(&data, 8, &budget)),
                    1 => window.relay(data.clone().into()),
                    2 => drop(window.close()),
                    _ => window.release_to(u64::from(data[0])),
                }
                body.extend(data.iter().filter(|_| action < 2));
                for offset in 0..=body.len() {
                    match window.read(offset as u64) {
                        Some(read) => prop_assert!(!read.is_empty() && body[offset..].starts_with(&read)),
                        None => prop_assert!(offset == body.len() || (offset as u64) < window.start()),
                    }
                }
            }
            drop(window);
            prop_assert!(budget.has_room(32 << 20));
        }
    }
}
