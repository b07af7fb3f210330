//! libCacheSim's binary oracleGeneral traces. A record is 24 bytes, little-endian: the time in
//! seconds (u32), the object (u64), its size (u32) and the index of its next request (i64).

use std::io::{self, BufRead, BufReader, Read};

use rlcache_core::policy::Time;

use super::{Collector, Skip, record::Record};

const RECORD: usize = 24;

fn field(record: &[u8], bytes: std::ops::Range<usize>) -> u64 {
    record[bytes]
        .iter()
        .rev()
        .fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// The format has no magic number, but no text has a plausible index in every record.
pub fn looks_like(head: &[u8]) -> bool {
    let plausible =
        |record: &[u8]| matches!(field(record, 16..24) as i64, -2..0x100_0000_0000 | i64::MAX);
    let records = head.chunks_exact(RECORD);
    records.clone().all(plausible) && records.into_iter().any(|record| field(record, 12..16) > 0)
}

pub fn read(stream: impl Read, collector: &mut Collector) -> io::Result<()> {
    collector.note_format("oracleGeneral", false);
    let mut stream = BufReader::with_capacity(1 << 16, stream);
    let (mut bytes, mut record) = ([0; RECORD], Record::default());
    for number in 1.. {
        let outcome = match stream.fill_buf() {
            Ok([]) => break,
            Ok(_) => stream.read_exact(&mut bytes),
            Err(error) => Err(error),
        };
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
        {
            collector.skip(Skip::Cut, number);
            break;
        }
        outcome?;
        let time = Time(field(&bytes, 0..4) * 1_000_000);
        record.set(
            time,
            &field(&bytes, 4..12).to_string(),
            field(&bytes, 12..16),
        );
        collector.add(&record, number);
    }
    Ok(())
}
