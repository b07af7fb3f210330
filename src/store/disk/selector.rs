//! Telling which variant on disk a request wants, without reading any.
//!
//! A selector is what a response varies on, and the codings that were on offer. A site has few, so each is
//! kept once.

use bytes::Bytes;
use rlcache_core::policy::Key;
use rustc_hash::FxHashMap;

use crate::http::fields::among;
use crate::http::vary::{self, Codings, Selection};
use crate::http::{CacheKey, Fields, Head};

/// Objects with yet other selectors are not written.
const MAX_SELECTORS: usize = 1 << 16;
const NO_CODINGS: u8 = u8::MAX;

/// The codings, and then the lines that select. It is empty for a response that does not vary.
pub fn encode(head: &Head) -> Vec<u8> {
    if head.selection.is_empty() {
        return Vec::new();
    }
    let lines: Fields = head
        .fields
        .iter()
        .filter(|(name, _)| among(name, &["vary", "content-encoding"]))
        .collect();
    [
        &[head
            .selection
            .codings
            .map_or(NO_CODINGS, |codings| codings.0)],
        lines.lines(),
    ]
    .concat()
}

pub struct Selector {
    codings: Option<Codings>,
    response: Fields,
}

/// What a request makes of the variants that have one selector.
#[derive(Clone, Copy)]
pub struct Choice {
    /// The one that suits it, if any could.
    pub key: Option<Key>,
    /// Whether they vary on more than codings.
    pub is_specific: bool,
    /// Whether they vary on a field that the request has. A response without `Vary` is then not for it.
    pub is_rival: bool,
}

impl Selector {
    pub fn choose(&self, cache_key: &CacheKey, request: &Fields) -> Choice {
        let selection = Selection {
            codings: self.codings,
            ..Selection::of(request, &self.response)
        };
        Choice {
            key: selection
                .suits(request, &self.response)
                .then(|| cache_key.variant(&selection)),
            is_specific: !selection.fields.is_empty(),
            is_rival: vary::depends_on(&self.response, request),
        }
    }
}

#[derive(Default)]
pub struct Selectors {
    all: Vec<Selector>,
    numbers: FxHashMap<Box<[u8]>, u32>,
}

impl Selectors {
    pub fn number(&mut self, encoded: &[u8]) -> Option<u32> {
        if let Some(&number) = self.numbers.get(encoded) {
            return Some(number);
        }
        let number = (self.all.len() < MAX_SELECTORS).then_some(self.all.len() as u32)?;
        let (&codings, lines) = encoded.split_first().unwrap_or((&NO_CODINGS, &[]));
        self.all.push(Selector {
            codings: (codings != NO_CODINGS).then_some(Codings(codings)),
            response: Fields::new(Bytes::copy_from_slice(lines)),
        });
        self.numbers.insert(encoded.into(), number);
        Some(number)
    }

    pub fn get(&self, number: u32) -> Option<&Selector> {
        self.all.get(number as usize)
    }
}
