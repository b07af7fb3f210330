//! Byte sizes as users write them: `1048576`, `512MB`, `2GiB`.

use anyhow::{Result, bail};
use bytesize::ByteSize;

pub fn parse(text: &str) -> Result<u64> {
    match text.trim().parse() {
        // The parser saturates, and sums of sizes need headroom.
        Ok(ByteSize(bytes)) if bytes >= 1 << 62 => bail!("{text:?} is too large a size"),
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => bail!("{text:?} is not a size; write bytes or a unit, as in 512MB or 2GiB"),
    }
}

/// The proxy's memory for objects, unless it is told otherwise.
pub const DEFAULT_CACHE: u64 = 256 << 20;

/// A size rounded for reading, such as `1.9 MiB`.
pub fn format(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_plain_decimal_and_binary_sizes() {
        assert_eq!(parse("1973638").unwrap(), 1_973_638);
        assert_eq!(parse("512MB").unwrap(), 512_000_000);
        assert_eq!(parse("1.5 gib").unwrap(), 3 << 29);
        assert_eq!(parse(&format(256 << 20)).unwrap(), 256 << 20);
    }

    #[test]
    fn refuses_what_is_not_a_size() {
        for text in ["", "2 gigs", "-1", "MiB", "99999999999EiB"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
