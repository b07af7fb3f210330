//! What is stored: a response's head, and its body, a slice of it, or nothing more.

use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use rlcache_core::policy::{Key, Lifetime, Part, Request, Time};
use rlcache_core::tiers::BOOKKEEPING;

use super::purge::PurgeState;
use crate::http::Head;
use crate::http::coding::Coding;
use crate::http::conditional::has_validator;
use crate::http::freshness::{Freshness, Staleness};
use crate::http::head::{Audience, Slicing};
use crate::http::reuse::Stored;
use crate::processor_cache::preload;

/// A request for a response with this head and size, as the policy sees it.
pub fn policy_request(head: &Head, size: u64, client: u32, time: Time) -> Request {
    request_for(head, has_validator(&head.fields), size, client, time)
}

#[inline]
fn request_for(head: &Head, renewable: bool, size: u64, client: u32, time: Time) -> Request {
    Request {
        key: head.key,
        size,
        overhead: overhead(head),
        client,
        time,
        part: None,
        lifetime: Lifetime {
            seconds: servable_for(head),
            left: None,
            renewable,
        },
    }
}

/// The memory that a response takes beside its body.
#[inline]
pub fn overhead(head: &Head) -> u32 {
    let texts =
        head.cache_key.text.len() + head.cache_key.extra.len() + head.selection.fields.len();
    BOOKKEEPING + (texts + head.fields.lines().len()) as u32
}

/// The seconds of age up to which a response is served with no wait for its origin.
pub fn servable_for(head: &Head) -> u32 {
    let freshness = head.freshness;
    match (head.audience, freshness.staleness) {
        (Audience::Everyone, Staleness::Forbidden) => freshness.lifetime,
        (Audience::Everyone, _) => freshness
            .lifetime
            .saturating_add(freshness.stale_while_revalidate),
        _ => 0,
    }
}

const UNTOUCHED: u64 = u64::MAX;
const GONE: u64 = 0;

/// A body in each [`Coding`] that the proxy has applied to it.
#[derive(Debug)]
pub struct Encodings(pub [Option<Bytes>; Coding::ALL.len()]);

impl Encodings {
    #[inline]
    pub fn get(&self, coding: Coding) -> Option<&Bytes> {
        self.0[coding as usize].as_ref()
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.0.iter().flatten().map(|body| body.len() as u64).sum()
    }
}

#[derive(Debug)]
pub struct Object {
    pub head: Arc<Head>,
    /// The body in order. It is empty in the object that stands for a sliced response.
    pub segments: Box<[Bytes]>,
    pub size: u64,
    /// Present if its route compressed it.
    pub encodings: Option<Arc<Encodings>>,
    /// Which slice this is, if it is one.
    pub part: Option<u32>,
    /// Spares each hit a search of the fields.
    has_validator: bool,
    /// [`UNTOUCHED`], [`GONE`], or the time of a soft purge.
    purged: AtomicU64,
    /// It stands for a sliced response, and the policy has refused or evicted a slice of that.
    pub has_lost_slices: AtomicBool,
}

impl Object {
    pub fn new(head: Arc<Head>, segments: Box<[Bytes]>, part: Option<u32>) -> Self {
        let size = segments.iter().map(|segment| segment.len() as u64).sum();
        Self {
            has_validator: has_validator(&head.fields),
            head,
            segments,
            size,
            encodings: None,
            part,
            purged: AtomicU64::new(UNTOUCHED),
            has_lost_slices: AtomicBool::new(false),
        }
    }

    pub fn with_encodings(self, encodings: Option<Arc<Encodings>>) -> Self {
        Self { encodings, ..self }
    }

    /// A hit reads each of these allocations, and would otherwise wait for one after the other.
    #[inline]
    pub fn preload(&self) {
        preload(slice::from_ref(&*self.head));
        match (&self.encodings, self.segments.first()) {
            // Which body is sent is not known yet.
            (Some(encodings), _) => preload(slice::from_ref(&**encodings)),
            (None, Some(start)) => preload(start),
            (None, None) => {}
        }
        preload(self.head.cache_key.text.as_bytes());
        preload(self.head.fields.lines());
    }

    /// The body and then its encodings.
    pub fn all_bodies(&self) -> impl Iterator<Item = &Bytes> {
        let encoded = self
            .encodings
            .iter()
            .flat_map(|encodings| encodings.0.iter().flatten());
        self.segments.iter().chain(encoded)
    }

    /// Their bytes together, which the policy takes for its size.
    #[inline]
    pub fn footprint(&self) -> u64 {
        self.size + self.encodings.as_deref().map_or(0, Encodings::size)
    }

    pub fn key(&self) -> Key {
        self.part
            .map_or(self.head.key, |index| self.head.key.slice(index))
    }

    /// The length of the response's whole body.
    #[inline]
    pub fn length(&self) -> u64 {
        self.head
            .slicing
            .map_or(self.size, |slicing| slicing.length)
    }

    /// The bytes from `offset` to the end of their segment.
    pub fn bytes_at(&self, mut offset: u64) -> Option<Bytes> {
        for segment in &self.segments {
            if offset < segment.len() as u64 {
                return Some(segment.slice(offset as usize..));
            }
            offset -= segment.len() as u64;
        }
        None
    }

    #[inline]
    pub fn request(&self, client: u32, time: Time) -> Request {
        let (whole, count) = (self.head.key, self.head.slicing.map_or(0, Slicing::count));
        let part = self.part.map(|index| Part {
            whole,
            index,
            count,
        });
        Request {
            key: self.key(),
            part,
            ..request_for(
                &self.head,
                self.has_validator,
                self.footprint(),
                client,
                time,
            )
        }
    }

    /// The request that has just brought it from the origin or the disk.
    pub fn arrival(&self, client: u32, time: Time) -> Request {
        let mut request = self.request(client, time);
        let left =
            u64::from(request.lifetime.seconds).saturating_sub(self.head.freshness.age(time));
        request.lifetime.left = Some(left as u32);
        request
    }

    /// Takes effect at once, though the policy thread removes the object later.
    pub fn apply_purge(&self, effect: PurgeState) {
        let state = match effect {
            PurgeState::Untouched => UNTOUCHED,
            PurgeState::Expired(when) => when.0.max(GONE + 1),
            PurgeState::Gone => GONE,
        };
        self.purged.fetch_min(state, Ordering::SeqCst);
    }

    pub fn purge_state(&self) -> PurgeState {
        match self.purged.load(Ordering::SeqCst) {
            UNTOUCHED => PurgeState::Untouched,
            GONE => PurgeState::Gone,
            when => PurgeState::Expired(Time(when)),
        }
    }

    #[inline]
    pub fn is_alive(&self) -> bool {
        self.purged.load(Ordering::SeqCst) != GONE
    }

    pub fn alive(self: Arc<Self>) -> Option<Arc<Self>> {
        self.is_alive().then_some(self)
    }

    #[inline]
    pub fn stored(&self) -> Stored<'_> {
        Stored {
            head: &self.head,
            freshness: self.freshness(),
        }
    }

    #[inline]
    pub fn freshness(&self) -> Freshness {
        match self.purged.load(Ordering::SeqCst) {
            UNTOUCHED => self.head.freshness,
            when => self.head.freshness.expired(Time(when)),
        }
    }
}
