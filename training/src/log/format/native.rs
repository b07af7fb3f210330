//! rlcache's own access log. It states what other logs leave to be guessed: the cache key, the
//! whole size, the lifetime and whether the response could be stored.

use std::borrow::Cow;

use rlcache_core::policy::{Key, Time};
use serde::Deserialize;

use super::Format;
use crate::log::{
    FOREVER, Skip,
    record::{Measure, Record},
};

const VERSION: u32 = 1;

pub struct Native;

#[derive(Deserialize)]
struct Line<'a> {
    rlcache: u32,
    time: f64,
    client: Option<&'a str>,
    #[serde(borrow)]
    method: Cow<'a, str>,
    #[serde(borrow)]
    host: Cow<'a, str>,
    #[serde(borrow)]
    url: Cow<'a, str>,
    status: u16,
    sent: u64,
    size: Option<u64>,
    lifetime: Option<f64>,
    #[serde(default)]
    grace: f64,
    storable: bool,
    #[serde(default)]
    validator: bool,
    cache: &'a str,
    key: Option<&'a str>,
}

impl Format for Native {
    fn name(&self) -> &'static str {
        "rlcache"
    }

    fn parse(&mut self, line: &str, record: &mut Record) -> Result<(), Skip> {
        let line: Line = serde_json::from_str(line).map_err(|_| Skip::Unreadable)?;
        let size = line.size.unwrap_or(line.sent);
        if line.rlcache != VERSION || size > Record::LARGEST {
            return Err(Skip::Unreadable);
        } else if line.method != "GET" {
            return Err(Skip::Method);
        } else if line.cache == "peer" {
            return Err(Skip::OtherNode);
        } else if !line.storable {
            return Err(Skip::NotStorable);
        }
        record.set(Time::from_seconds(line.time), &line.host, size);
        record.name.push_str(&line.url);
        record.key = line
            .key
            .and_then(|hex| u64::from_str_radix(hex, 16).ok())
            .map(Key);
        record.sent = line.sent.min(size);
        record.lifetime = line
            .lifetime
            .map_or(FOREVER, |seconds| (seconds + line.grace) as u32);
        record.renewable = line.validator;
        record.measure = match (line.size, line.status) {
            (Some(_), _) => Measure::Stated,
            (None, 304) => Measure::NotModified,
            (None, _) => Measure::AtLeast,
        };
        if let Some(client) = line.client {
            record.set_client(client);
        }
        Ok(())
    }

    /// JSON that parses is complete.
    fn width(&mut self, _: &str) -> usize {
        0
    }
}
