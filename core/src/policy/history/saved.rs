//! The history as bytes, so that it outlives a restart: a versioned header, the site's counters, the
//! records and a checksum.

use super::{History, Record, record::take};
use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::xxh3_64;

const HEADER: &[u8] = b"rlcache history 2\n";
/// Version 1 has only the first of the site's counters, in 32 bits each.
const HEADER_1: &[u8] = b"rlcache history 1\n";

impl History {
    pub fn save(&mut self) -> Vec<u8> {
        let mut out = Vec::with_capacity(8192 + self.records.len() * Record::BYTES);
        // So that the restored history has the same pace as this one.
        self.meter.update();
        out.extend(HEADER);
        out.extend(self.clock.to_le_bytes());
        let counters = self.returns.counters().chain(self.meter.counters());
        out.extend(counters.flat_map(|counter| counter.to_le_bytes()));
        let (newer, older) = self.records.split_at(self.hand);
        older
            .iter()
            .chain(newer)
            .for_each(|record| record.write(&mut out));
        out.extend(xxh3_64(&out).to_le_bytes());
        out
    }

    /// Fills a new history from saved bytes. If it has less room than the saved one, it forgets.
    pub fn restore(self, bytes: &[u8]) -> Result<Self> {
        const DAMAGED: &str = "the saved history is damaged";
        ensure!(
            bytes.starts_with(HEADER) || bytes.starts_with(HEADER_1),
            "the saved history is not in this release's format"
        );
        let (content, checksum) = bytes.split_last_chunk().context(DAMAGED)?;
        ensure!(xxh3_64(content).to_le_bytes() == *checksum, DAMAGED);
        self.read(content).context(DAMAGED)
    }

    fn read(mut self, content: &[u8]) -> Option<Self> {
        let (header, mut input) = content.split_at_checked(HEADER.len())?;
        self.clock = u64::from_le_bytes(take(&mut input)?);
        if header == HEADER {
            for counter in self.returns.counters().chain(self.meter.counters()) {
                *counter = f64::from_le_bytes(take(&mut input)?);
            }
        } else {
            for counter in self.returns.counters_of_version_1() {
                *counter = f32::from_le_bytes(take(&mut input)?).into();
            }
        }
        while !input.is_empty() {
            self.add(Record::read(&mut input)?);
        }
        if header == HEADER_1 {
            self.meter.estimate(&self.records);
        }
        self.meter.update();
        Some(self)
    }
}
