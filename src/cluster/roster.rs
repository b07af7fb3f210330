//! The nodes that a purge has to wait for. Redis lists them, but can lose the list or go back to an old
//! one, so each node keeps its own as well. Every word of a node lasts equally long, so the one that
//! ends last is the newest, and that one counts.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

use super::stream::{Presence, Stream, Word};

/// Redis counts in whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(2);
/// Readings are under a second apart while Redis answers.
const OUTAGE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Roster(Mutex<Known>);

#[derive(Default)]
struct Known {
    nodes: BTreeMap<SocketAddr, Entry>,
    last_read: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Entry {
    presence: Presence,
    until: Instant,
}

/// When Redis was read.
#[derive(Clone, Copy)]
struct Reading {
    previous: Instant,
    asked: Instant,
    answered: Instant,
}

impl Roster {
    /// Takes in what Redis knows, and gives back what it has lost, for the nodes that start later.
    /// Returns the nodes that may be serving.
    pub fn reconcile(&self, stream: &mut Stream) -> Result<BTreeSet<SocketAddr>> {
        let mut known = self.0.lock();
        let mut listed = stream.nodes()?;
        let all: BTreeSet<_> = known.nodes.keys().chain(&listed).copied().collect();
        let (asked, words) = (Instant::now(), stream.words(&all)?);
        let reading = Reading {
            previous: known.last_read.replace(asked).unwrap_or(asked),
            asked,
            answered: Instant::now(),
        };
        for (node, word) in all.into_iter().zip(words) {
            let entry = known.nodes.entry(node).or_insert(Entry {
                presence: Presence::Alive,
                until: asked,
            });
            if let Some(lost) = entry.take_in(word, reading) {
                stream.set_word(node, lost)?;
            }
            match entry.presence {
                Presence::Alive | Presence::CutOff if listed.insert(node) => stream.list(node)?,
                Presence::Left if word.is_none() && entry.until <= asked => {
                    stream.unlist(node)?;
                    listed.remove(&node);
                    known.nodes.remove(&node);
                }
                _ => {}
            }
        }
        Ok(listed)
    }

    /// The last word of it. One that has not been heard of lately has left.
    pub fn presence(&self, node: SocketAddr) -> Presence {
        let entry = self.0.lock().nodes.get(&node).copied();
        let recent = entry.filter(|it| it.until > Instant::now());
        recent.map_or(Presence::Left, |it| it.presence)
    }
}

impl Entry {
    /// Keeps the newer of its own word and Redis's, and returns its own if Redis lacks that.
    fn take_in(&mut self, word: Option<Word>, reading: Reading) -> Option<Word> {
        let is_newer = |word: &Word| reading.answered + word.lasts + ROUNDING >= self.until;
        if let Some(Word { presence, lasts }) = word.filter(is_newer) {
            (self.presence, self.until) = (presence, reading.asked + lasts);
            return None;
        }
        // No node could be heard in that time, so it does not count as silence.
        let gap = reading.asked - reading.previous;
        if gap > OUTAGE && self.presence != Presence::Left && self.until > reading.previous {
            self.until = (self.until + gap).min(reading.asked + Word::LIFETIME);
        }
        let lasts = self.until.saturating_duration_since(reading.answered);
        (lasts > ROUNDING).then_some(Word {
            presence: self.presence,
            lasts,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Presence::{Alive, Left};
    use super::*;

    /// Redis is read `gap` seconds after the previous time, when the node's own word had `own.1` seconds left.
    /// Returns the word that counts, and whether Redis is given it.
    fn after(
        own: (Presence, u64),
        gap: u64,
        redis: Option<(Presence, u64)>,
    ) -> ((Presence, u64), bool) {
        let (previous, seconds) = (Instant::now(), Duration::from_secs);
        let now = previous + seconds(gap);
        let mut entry = Entry {
            presence: own.0,
            until: previous + seconds(own.1),
        };
        let word = redis.map(|(presence, lasts)| Word {
            presence,
            lasts: seconds(lasts),
        });
        let lost = entry.take_in(
            word,
            Reading {
                previous,
                asked: now,
                answered: now,
            },
        );
        (
            (entry.presence, (entry.until - now).as_secs()),
            lost.is_some(),
        )
    }

    #[test]
    fn the_newest_word_counts() {
        for (one, other) in [(Alive, Left), (Left, Alive)] {
            assert_eq!(after((one, 50), 1, Some((other, 60))), ((other, 60), false));
            assert_eq!(after((one, 50), 1, Some((one, 49))), ((one, 49), false));
            assert_eq!(after((one, 50), 1, Some((other, 40))), ((one, 49), true));
            assert_eq!(after((one, 50), 1, None), ((one, 49), true));
            assert_eq!(after((one, 1), 1, None), ((one, 0), false));
        }
    }

    #[test]
    fn time_without_redis_is_not_silence() {
        assert_eq!(after((Alive, 59), 300, None), ((Alive, 59), true));
        assert_eq!(after((Alive, 0), 300, None), ((Alive, 0), false));
        assert_eq!(after((Left, 59), 300, None), ((Left, 0), false));
        assert_eq!(
            after((Alive, 59), 30, Some((Left, 40))),
            ((Left, 40), false)
        );
    }
}
