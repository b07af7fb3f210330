//! How objects are written as foyer entries. Numbers are little-endian, and texts follow their length.
//!
//! An object's first entry has its head and the start of its body. Further segments are entries of
//! their own, so that any object fits foyer's blocks. A URL that has variants also has a signpost,
//! which holds the fields that select among them.

use bytes::{Buf, BufMut, Bytes};
use rlcache_core::policy::{Key, Time};

use crate::http::fields::among;
use crate::http::freshness::{Freshness, Staleness};
use crate::http::head::Slicing;
use crate::http::vary::{Codings, Selection};
use crate::http::{Audience, CacheKey, Fields, Head};
use crate::store::object::Object;

/// The first byte of an entry. A change of layout takes a new one.
const OBJECT: u8 = 1;
const SIGNPOST: u8 = 2;
const SPELLING: u8 = 3;
/// An entry holds its index here.
const REUSE: [(Audience, Staleness); 4] = [
    (Audience::Everyone, Staleness::Allowed),
    (Audience::Everyone, Staleness::OnlyGranted),
    (Audience::Everyone, Staleness::Forbidden),
    (Audience::OnceConfirmed, Staleness::Forbidden),
];
const ABSENT: u32 = u32::MAX;

/// An object's first entry.
pub struct Opening {
    pub head: Head,
    pub part: Option<u32>,
    pub size: u64,
    pub segments: u32,
    pub first: Bytes,
}

impl Opening {
    pub fn key(&self) -> Key {
        self.part
            .map_or(self.head.key, |index| self.head.key.slice(index))
    }
}

pub fn signpost_key(url: Key) -> Key {
    url.slice(u32::MAX)
}

/// An entry under this key says that some spelling of the group's URL has been written.
pub fn spelling_key(group: Key) -> Key {
    group.slice(u32::MAX - 1)
}

/// It includes the time of the request, so the segments of two versions never meet.
pub fn segment_key(key: Key, head: &Head, index: u32) -> Key {
    Key::of(&[key.0.to_le_bytes(), head.requested.0.to_le_bytes()].concat()).slice(index)
}

/// An object's entries, its first one last, with segments of at most `most` bytes.
pub fn encode(object: &Object, most: usize) -> Vec<(Key, Bytes)> {
    let (head, freshness) = (&*object.head, object.head.freshness);
    let pieces = object
        .segments
        .iter()
        .flat_map(|segment| segment.chunks(most).map(|piece| segment.slice_ref(piece)));
    let pieces: Vec<_> = pieces.collect();
    let first = pieces.first().cloned().unwrap_or_default();

    let mut out = Vec::with_capacity(object.request(0, Time(0)).overhead as usize + first.len());
    out.put_u8(OBJECT);
    for text in [
        head.cache_key.text.as_bytes(),
        &head.cache_key.extra,
        &head.selection.fields,
        head.fields.lines(),
    ] {
        out.put_u32_le(text.len() as u32);
        out.put_slice(text);
    }
    let slicing = head.slicing.unwrap_or(Slicing { length: 0, size: 0 });
    for number in [
        head.requested.0,
        freshness.born as u64,
        slicing.length,
        slicing.size,
        object.size,
    ] {
        out.put_u64_le(number);
    }
    for number in [
        head.status.into(),
        head.cache_key.secure.into(),
        head.selection
            .codings
            .map_or(ABSENT, |codings| codings.0.into()),
        freshness.lifetime,
        freshness.stale_while_revalidate,
        freshness.stale_if_error.unwrap_or(ABSENT),
        REUSE
            .iter()
            .position(|&reuse| reuse == (head.audience, freshness.staleness))
            .unwrap_or(REUSE.len() - 1) as u32,
        freshness.immutable.into(),
        freshness.public.into(),
        object.part.unwrap_or(ABSENT),
        pieces.len() as u32,
    ] {
        out.put_u32_le(number);
    }
    out.put_slice(&first);

    let key = object.key();
    let mut entries: Vec<_> = (0..)
        .zip(pieces)
        .skip(1)
        .map(|(index, piece)| (segment_key(key, head, index), piece))
        .collect();
    if object.part.is_none() && key != head.cache_key.url {
        let selecting = head
            .fields
            .iter()
            .filter(|(name, _)| among(name, &["vary", "content-encoding"]));
        entries.push((
            signpost_key(head.cache_key.url),
            [&[SIGNPOST], selecting.collect::<Fields>().lines()]
                .concat()
                .into(),
        ));
    }
    if object.part.is_none() && head.cache_key.group != head.cache_key.url {
        entries.push((
            spelling_key(head.cache_key.group),
            Bytes::from_static(&[SPELLING]),
        ));
    }
    entries.push((key, out.into()));
    entries
}

pub fn decode(mut entry: Bytes) -> Option<Opening> {
    entry.try_get_u8().ok().filter(|&kind| kind == OBJECT)?;
    let mut text = || {
        let length = entry
            .try_get_u32_le()
            .ok()
            .filter(|&length| length as usize <= entry.len())?;
        Some(entry.split_to(length as usize).to_vec())
    };
    let (name, extra, selected, lines) = (text()?, text()?, text()?, text()?);
    if entry.len() < 5 * 8 + 11 * 4 {
        return None;
    }
    let [requested, born, length, slice_size, size] = std::array::from_fn(|_| entry.get_u64_le());
    let [
        status,
        secure,
        codings,
        lifetime,
        stale_while_revalidate,
        stale_if_error,
        reuse,
        immutable,
        public,
        part,
        segments,
    ] = std::array::from_fn(|_| entry.get_u32_le());
    let present = |number: u32| Some(number).filter(|&number| number != ABSENT);

    let (audience, staleness) = *REUSE.get(reuse as usize)?;
    let cache_key = CacheKey::new(
        String::from_utf8(name).ok()?.into(),
        secure != 0,
        extra.into(),
    );
    let selection = Selection {
        codings: present(codings).map(|set| Codings(set as u8)),
        fields: selected.into(),
    };
    let head = Head {
        key: cache_key.variant(&selection),
        cache_key,
        selection,
        audience,
        server: None,
        status: status.try_into().ok()?,
        fields: Fields::new(lines.into()),
        freshness: Freshness {
            born: born as i64,
            lifetime,
            stale_while_revalidate,
            stale_if_error: present(stale_if_error),
            staleness,
            immutable: immutable != 0,
            public: public != 0,
        },
        requested: Time(requested),
        slicing: (slice_size > 0).then_some(Slicing {
            length,
            size: slice_size,
        }),
    };
    Some(Opening {
        head,
        part: present(part),
        size,
        segments,
        first: entry,
    })
}

pub fn decode_signpost(entry: Bytes) -> Option<Fields> {
    (entry.first() == Some(&SIGNPOST)).then(|| Fields::new(entry.slice(1..)))
}
