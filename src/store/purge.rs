//! What a purge matches, and the names by which both tiers index their objects for it.

use rlcache_core::policy::Time;

use crate::http::spelling::{canonical_prefix, canonical_url, split_host};
use crate::http::{CacheKey, Head};

/// A URL or prefix that begins with `/` applies to every host.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Url(String),
    Prefix(String),
    Tag(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Purge {
    pub target: Target,
    /// Makes objects stale instead of removing them.
    pub soft: bool,
}

/// What purges have made of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PurgeState {
    Untouched,
    Expired(Time),
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Url,
    Prefix,
    Tag,
    /// The URL of a request that named no host. Unlike an operator's bare path, it means no other host's.
    Hostless,
}

/// A purge whose URL or prefix is in its canonical form.
#[derive(Clone, Debug)]
pub struct Rule {
    pub kind: Kind,
    pub text: Vec<u8>,
    pub effect: PurgeState,
}

/// The first byte of a name. Names are part of the disk format.
const URL: u8 = b'u';
const TAG: u8 = b't';

/// The names of an object, each once: its URL in canonical form and as spelled, and its tags.
pub fn names(head: &Head) -> Vec<Vec<u8>> {
    let spelled = head.cache_key.text.as_bytes();
    let mut names = vec![[&[URL], spelled].concat()];
    if head.cache_key.group != head.cache_key.url {
        names.push([&[URL], &*canonical_url(spelled)].concat());
    }
    names.extend(head.tags().map(|tag| [&[TAG], tag].concat()));
    names.sort_unstable();
    names.dedup();
    names
}

/// Is shown each name in turn with its item, and says whether to go on.
pub type Visitor<'a, T> = &'a mut dyn FnMut(&[u8], T) -> bool;

impl Rule {
    pub fn of(purge: &Purge, now: Time) -> Self {
        let (kind, text) = match &purge.target {
            Target::Url(text) => (Kind::Url, canonical_url(text.as_bytes()).into()),
            Target::Prefix(text) => (Kind::Prefix, canonical_prefix(text.as_bytes())),
            Target::Tag(text) => (Kind::Tag, text.as_bytes().into()),
        };
        let effect = if purge.soft {
            PurgeState::Expired(now)
        } else {
            PurgeState::Gone
        };
        Self { kind, text, effect }
    }

    pub fn url(text: &str) -> Self {
        Self {
            kind: Kind::Url,
            text: canonical_url(text.as_bytes()).into(),
            effect: PurgeState::Gone,
        }
    }

    pub fn everything() -> Self {
        Self {
            kind: Kind::Prefix,
            ..Self::url("/")
        }
    }

    /// For the URL of a client's request.
    pub fn invalidation(cache_key: &CacheKey) -> Self {
        let kind = if cache_key.text.starts_with('/') {
            Kind::Hostless
        } else {
            Kind::Url
        };
        Self {
            kind,
            ..Self::url(&cache_key.text)
        }
    }

    fn is_for_every_host(&self) -> bool {
        matches!(self.kind, Kind::Url | Kind::Prefix) && self.text.starts_with(b"/")
    }

    fn matches_name(&self, name: &[u8]) -> bool {
        let text = match (self.kind, name) {
            (Kind::Tag, [TAG, tag @ ..]) => tag,
            (Kind::Tag, _) => return false,
            (_, [URL, url @ ..]) if self.is_for_every_host() => split_host(url).1,
            (_, [URL, url @ ..]) => url,
            _ => return false,
        };
        text == self.text || self.kind == Kind::Prefix && text.starts_with(&self.text)
    }

    pub fn matches(&self, head: &Head) -> bool {
        names(head).iter().any(|name| self.matches_name(name))
    }

    /// The items whose names it matches. `scan` shows a visitor the names from a given one on, in order.
    /// A rule for every host takes two scans for each host.
    pub fn search<T, E>(
        &self,
        mut scan: impl FnMut(&[u8], Visitor<T>) -> Result<(), E>,
    ) -> Result<Vec<T>, E> {
        let mut starts = Vec::new();
        if self.is_for_every_host() {
            let mut from = vec![URL];
            loop {
                let mut host = None;
                scan(&from, &mut |name, _| {
                    host =
                        Some(split_host(name).0.to_vec()).filter(|host| host.starts_with(&[URL]));
                    false
                })?;
                let Some(host) = host else { break };
                starts.push([&host[..], &self.text].concat());
                // The next byte after `/` skips the rest of this host's names.
                let next = [&host[..], b"0"].concat();
                if next <= from {
                    break;
                }
                from = next;
            }
        } else {
            starts.push(
                [
                    &[if self.kind == Kind::Tag { TAG } else { URL }],
                    &self.text[..],
                ]
                .concat(),
            );
        }
        let mut found = Vec::new();
        for start in starts {
            scan(&start, &mut |name, item| {
                let matches = name.starts_with(&start) && self.matches_name(name);
                found.extend(matches.then_some(item));
                matches
            })?;
        }
        Ok(found)
    }
}
