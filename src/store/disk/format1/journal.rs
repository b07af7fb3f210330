//! The purges of disk format 1, which apply to its entries until the last has been migrated.
//!
//! The file is a run of 32-byte records, little-endian: hash (8), time (8), prefix length (4),
//! kind (4: hard, soft or floor) and the xxh3 of those (8). It opens with a floor record: everything
//! requested up to that time is purged.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use bytes::{Buf, BufMut};
use rlcache_core::policy::Time;
use xxhash_rust::xxh3::xxh3_64;

use crate::clock::{self, Sequence};
use crate::store::ledger::{Entry, Ledger};
use crate::store::purge::{PurgeState, Rule};

const RECORD: usize = 32;
const HARD: u32 = 0;
const SOFT: u32 = 1;
const FLOOR: u32 = 2;
/// The time of a purge that is made now. It is later than every entry's, whatever the clock says.
const LATEST: Sequence = Sequence(u64::MAX);

pub struct Journal {
    pub ledger: Ledger,
    file: File,
    is_synced: bool,
}

fn decode(mut record: &[u8]) -> Option<(Entry, u32)> {
    let checksum = xxh3_64(&record[..RECORD - 8]);
    let (hash, time, prefix_length, kind) = (
        record.get_u64_le(),
        record.get_u64_le(),
        record.get_u32_le(),
        record.get_u32_le(),
    );
    let effect = match kind {
        SOFT => PurgeState::Expired(Time(time).min(clock::now())),
        _ => PurgeState::Gone,
    };
    (record.get_u64_le() == checksum).then_some((
        Entry {
            hash,
            prefix_length,
            effect,
            sequence: Sequence(time),
        },
        kind,
    ))
}

impl Journal {
    /// `None` if it is missing or damaged, and so may have lost a purge.
    pub fn open(path: &Path) -> io::Result<Option<Self>> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let records: Option<Vec<_>> = bytes.chunks_exact(RECORD).map(decode).collect();
        let Some([(floor, FLOOR), purges @ ..]) = records.as_deref() else {
            return Ok(None);
        };
        let mut ledger = Ledger::new(usize::MAX);
        ledger.raise_floor(floor.sequence);
        purges.iter().for_each(|(entry, _)| ledger.add(*entry));
        // A part of a record at the end is an append that was never acknowledged.
        let file = File::options().append(true).open(path)?;
        file.set_len((bytes.len() / RECORD * RECORD) as u64)?;
        Ok(Some(Self {
            ledger,
            file,
            is_synced: true,
        }))
    }

    pub fn append(&mut self, rule: &Rule) -> io::Result<()> {
        let (entry, mut record) = (Entry::of(rule, LATEST), Vec::new());
        self.ledger.add(entry);
        record.put_u64_le(entry.hash);
        record.put_u64_le(entry.sequence.0);
        record.put_u32_le(entry.prefix_length);
        record.put_u32_le(if entry.effect == PurgeState::Gone {
            HARD
        } else {
            SOFT
        });
        record.put_u64_le(xxh3_64(&record));
        self.is_synced = false;
        self.file.write_all(&record)
    }

    pub fn sync(&mut self) -> io::Result<()> {
        if !self.is_synced {
            self.file.sync_data()?;
            self.is_synced = true;
        }
        Ok(())
    }
}
