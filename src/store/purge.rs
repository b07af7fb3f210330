//! What a purge matches, and the names by which both tiers index their objects for it.

use rlcache_core::policy::Time;

use crate::config::without_port;
use crate::http::purging::{Expression, Purge, Target};
use crate::http::spelling::{canonical_prefix, canonical_url, split_host};
use crate::http::{CacheKey, Head};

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
    /// Takes the place of the kind and the text. They then mean everything, for a record that has no room for it.
    pub pattern: Option<Pattern>,
}

#[derive(Clone, Debug)]
pub enum Pattern {
    Url {
        host: Expression,
        target: Expression,
    },
    Tag(Expression),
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

impl Pattern {
    pub fn memory(&self) -> usize {
        match self {
            Self::Url { host, target } => host.memory() + target.memory(),
            Self::Tag(tag) => tag.memory(),
        }
    }

    fn matches_name(&self, name: &[u8]) -> bool {
        match (self, name) {
            (Self::Tag(tag), [TAG, name @ ..]) => tag.is_match(name),
            (Self::Url { host, target }, [URL, url @ ..]) => {
                let (authority, rest) = split_host(url);
                let bare = str::from_utf8(authority)
                    .map_or(authority, |authority| without_port(authority).as_bytes());
                (host.is_match(authority) || host.is_match(bare)) && target.is_match(rest)
            }
            _ => false,
        }
    }

    /// It reads every URL or every tag.
    fn search<T, E>(
        &self,
        mut scan: impl FnMut(&[u8], Visitor<T>) -> Result<(), E>,
    ) -> Result<Vec<T>, E> {
        let first = [if matches!(self, Self::Tag(_)) {
            TAG
        } else {
            URL
        }];
        let (mut found, mut last, mut matches) = (Vec::new(), Vec::new(), false);
        scan(&first, &mut |name, item| {
            if name != last {
                name.clone_into(&mut last);
                matches = self.matches_name(name);
            }
            found.extend(matches.then_some(item));
            name.starts_with(&first)
        })?;
        Ok(found)
    }
}

impl Rule {
    pub fn of(purge: &Purge, now: Time) -> Self {
        let mut pattern = None;
        let (kind, text) = match &purge.target {
            Target::Url(text) => (Kind::Url, canonical_url(text.as_bytes()).into()),
            Target::Prefix(text) => (Kind::Prefix, canonical_prefix(text.as_bytes())),
            Target::Tag(text) => (Kind::Tag, text.as_bytes().into()),
            Target::UrlPattern { host, target } => {
                pattern = Some(Pattern::Url {
                    host: host.clone(),
                    target: target.clone(),
                });
                (Kind::Prefix, b"/".into())
            }
            Target::TagPattern(tag) => {
                pattern = Some(Pattern::Tag(tag.clone()));
                (Kind::Prefix, b"/".into())
            }
        };
        let effect = if purge.soft {
            PurgeState::Expired(now)
        } else {
            PurgeState::Gone
        };
        Self {
            kind,
            text,
            effect,
            pattern,
        }
    }

    pub fn url(text: &str) -> Self {
        Self {
            kind: Kind::Url,
            text: canonical_url(text.as_bytes()).into(),
            effect: PurgeState::Gone,
            pattern: None,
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
        if let Some(pattern) = &self.pattern {
            return pattern.matches_name(name);
        }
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
        self.matches_any(&names(head))
    }

    pub fn matches_any(&self, names: &[Vec<u8>]) -> bool {
        names.iter().any(|name| self.matches_name(name))
    }

    /// The items whose names it matches. `scan` shows a visitor the names from a given one on, in order.
    /// A rule for every host takes two scans for each host.
    pub fn search<T, E>(
        &self,
        mut scan: impl FnMut(&[u8], Visitor<T>) -> Result<(), E>,
    ) -> Result<Vec<T>, E> {
        if let Some(pattern) = &self.pattern {
            return pattern.search(scan);
        }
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
