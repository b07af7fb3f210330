//! How sizes, durations, addresses and names are spelled, in flags and in the file alike.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use rlcache_core::policy::{AdmissionName, EvictionName, Objective, PrefetchName};
use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// Keeps every sum of a time and a configured duration far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A setting that is read from text. The error quotes the text and says what to write instead.
pub trait Value: Sized {
    fn parse(text: &str) -> Result<Self, String>;
}

/// A size in bytes.
impl Value for u64 {
    fn parse(text: &str) -> Result<Self, String> {
        rlcache_core::size::parse(text).map_err(|error| error.to_string())
    }
}

impl Value for usize {
    fn parse(text: &str) -> Result<Self, String> {
        usize::try_from(u64::parse(text)?).map_err(|_| format!("{text:?} is too large"))
    }
}

impl Value for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        let seconds = text.parse().map(Duration::from_secs);
        match seconds.or_else(|_| humantime::parse_duration(text)) {
            Ok(duration) if duration <= LONGEST => Ok(duration),
            Ok(_) => Err(format!("{text:?} is longer than 100 years")),
            Err(_) => Err(format!(
                "{text:?} is not a duration; write 500ms, 30s, 5m, 2h or 7d"
            )),
        }
    }
}

impl Value for SocketAddr {
    fn parse(text: &str) -> Result<Self, String> {
        let any = if text.starts_with(':') { "0.0.0.0" } else { "" };
        let found = format!("{any}{text}")
            .to_socket_addrs()
            .into_iter()
            .flatten();
        // The least is an IPv4 address if the name has one, and the same on every machine.
        found.min().ok_or_else(|| {
            format!("{text:?} is not an address; write 127.0.0.1:8080, [::1]:8080 or :8080")
        })
    }
}

impl Value for IpNet {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| format!("{text:?} is not a network; write 10.0.0.0/8 or 192.0.2.1"))
    }
}

impl Value for HeaderName {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
            .map_err(|_| format!("{text:?} is not a header name"))
    }
}

impl Value for HeaderValue {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
            .map_err(|_| format!("{text:?} has a character that a header cannot hold"))
    }
}

macro_rules! policy_names {
    ($($name:ty),*) => {$(
        impl Value for $name {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse::<Self>().map_err(|error| error.to_string())
            }
        }
    )*};
}
policy_names!(AdmissionName, EvictionName, Objective, PrefetchName);

/// Reads a [`Value`] from a TOML string or number.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Parsed<T>(pub T);

impl<'de, T: Value> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Text(PhantomData)).map(Parsed)
    }
}

struct Text<T>(PhantomData<T>);

impl<T: Value> Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        T::parse(text.trim()).map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

pub(super) fn one<'de, D: Deserializer<'de>, T: Value>(input: D) -> Result<T, D::Error> {
    Parsed::deserialize(input).map(|Parsed(value)| value)
}

pub(super) fn some<'de, D: Deserializer<'de>, T: Value>(input: D) -> Result<Option<T>, D::Error> {
    one(input).map(Some)
}

pub(super) fn list<'de, D: Deserializer<'de>, T: Value>(input: D) -> Result<Vec<T>, D::Error> {
    let values = Vec::<Parsed<T>>::deserialize(input)?;
    Ok(values.into_iter().map(|Parsed(value)| value).collect())
}

/// A timeout or an interval, where zero would fail every request or spin.
pub(super) fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    match one(input)? {
        Duration::ZERO => Err(D::Error::custom("must be longer than zero")),
        duration => Ok(duration),
    }
}

pub(super) fn shared<'de, D, T>(input: D) -> Result<Vec<Arc<T>>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    Ok(Vec::deserialize(input)?.into_iter().map(Arc::new).collect())
}
