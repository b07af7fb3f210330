//! The tables `[[routes]]`.

use std::collections::HashMap;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Deserializer};

use super::value::{self, Parsed, Value};

pub(super) const DEFAULT_ORIGIN: &str = "default";

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// A name, or `*.` and a domain for every name under it.
    pub host: Option<String>,
    /// A prefix of the path.
    pub path: String,
    /// A key of `Config::origins`.
    pub origin: String,
    /// Replaces the lifetime that the origin states.
    #[serde(deserialize_with = "value::some")]
    pub lifetime: Option<Duration>,
    /// Loading fills in `cache.default_lifetime` if the route gives none.
    #[serde(deserialize_with = "value::some")]
    pub default_lifetime: Option<Duration>,
    /// What in the origin's responses does not keep them from being shared.
    #[serde(deserialize_with = "value::list")]
    pub overrides: Vec<Override>,
    pub bypass: bool,
    pub bypass_cookies: Vec<String>,
    #[serde(deserialize_with = "value::list")]
    pub bypass_headers: Vec<HeaderName>,
    pub key: KeyRules,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
}

impl Default for Route {
    fn default() -> Self {
        Self {
            host: None,
            path: String::new(),
            origin: DEFAULT_ORIGIN.to_owned(),
            lifetime: None,
            default_lifetime: None,
            overrides: Vec::new(),
            bypass: false,
            bypass_cookies: Vec::new(),
            bypass_headers: Vec::new(),
            key: KeyRules::default(),
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Override {
    SetCookie,
}

impl Value for Override {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "set-cookie" => Ok(Self::SetCookie),
            _ => Err(format!(
                "{text:?} cannot be overridden; write \"Set-Cookie\""
            )),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeyRules {
    /// The only query parameters in the key. An empty list leaves the whole query out.
    pub query_keep: Option<Vec<String>>,
    pub query_drop: Vec<String>,
    pub query_sort: bool,
    #[serde(deserialize_with = "value::list")]
    pub headers: Vec<HeaderName>,
    pub cookies: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HeaderEdits {
    /// Sorted by name.
    #[serde(deserialize_with = "header_table")]
    pub set: Vec<(HeaderName, HeaderValue)>,
    #[serde(deserialize_with = "value::list")]
    pub remove: Vec<HeaderName>,
}

fn header_table<'de, D>(input: D) -> Result<Vec<(HeaderName, HeaderValue)>, D::Error>
where
    D: Deserializer<'de>,
{
    let table = HashMap::<Parsed<HeaderName>, Parsed<HeaderValue>>::deserialize(input)?;
    let mut headers: Vec<_> = table
        .into_iter()
        .map(|(name, value)| (name.0, value.0))
        .collect();
    headers.sort_by(|a, b| a.0.as_str().cmp(b.0.as_str()));
    Ok(headers)
}

impl Route {
    pub fn matches_everything(&self) -> bool {
        self.host.is_none() && self.path.len() <= 1
    }
}
