//! What a fill asks of the origin, and what the answer means.
//!
//! Until a response has come, no one knows whether it can be stored. So a request is reworded only in
//! ways that leave the client's own answer inside the origin's, and the origin need not be asked twice.

use std::ops::Range;

use super::conditional::{has_validator, strong_validator};
use super::head::Slicing;
use super::range::{self, ContentRange, Spec};
use super::vary::Codings;
use super::{CacheRequest, Fields, Head, update};

#[derive(Clone, Debug, PartialEq)]
pub enum Ask {
    /// The client's own method, conditions, range and codings.
    Verbatim,
    /// A GET whose answer suits the store.
    Reworded {
        conditions: Conditions,
        range: Option<Spec>,
        codings: Codings,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Conditions {
    None,
    Client,
    /// The validators among these stored fields.
    Stored(Fields),
}

/// What a final response head is to the fill that asked for it.
#[derive(Clone, Debug, PartialEq)]
pub enum Meaning {
    /// It has its whole body, whatever its status.
    Whole,
    /// A 206 whose label can be trusted, of an object of this length.
    Part(Range<u64>, u64),
    /// The same in answer to `If-Range`, which lets it leave out the fields that describe the object
    /// (RFC 9110 §15.3.7).
    BarePart(Range<u64>, u64),
    /// A 304 for the stored response, which has these fields from now on.
    Confirmed(Fields),
    /// It answers the client's own conditions or range, and is of no use to others.
    ClientsOwn,
    /// It answers neither the store's need nor the client's.
    AskAgain(Ask),
}

/// How the client's answer is had from a part that is not stored.
#[derive(Clone, Debug, PartialEq)]
pub enum Trim {
    /// It is the client's answer.
    None,
    /// The client's bytes, which begin `skip` bytes into the body.
    To { part: ContentRange, skip: u64 },
    /// The client's range lies beyond the end of an object of this length.
    Unsatisfiable(u64),
}

/// The sizes by which objects are sliced.
#[derive(Clone, Copy, Debug)]
pub struct SliceRule {
    pub size: u64,
    pub above: u64,
}

impl Ask {
    /// For a client's miss or revalidation.
    pub fn reworded(request: &CacheRequest, stored: Option<&Head>, slice_size: u64) -> Self {
        let conditions = Conditions::revalidating(stored).unwrap_or(Conditions::Client);
        let is_get = request.client.method == ::http::Method::GET;
        let wanted = request.forwarded.has("range") && is_get;
        let range = client_range(request)
            .filter(|_| is_get)
            .and_then(|spec| spec.widened(slice_size));
        if wanted && range.is_none() && conditions == Conditions::Client {
            return Self::Verbatim;
        }
        Self::Reworded {
            conditions,
            range,
            codings: Codings::accepted_by(request.forwarded),
        }
    }

    /// For a revalidation that no client waits for.
    pub fn refresh(request: &CacheRequest, stored: &Head) -> Self {
        Self::Reworded {
            conditions: Conditions::revalidating(Some(stored)).unwrap_or(Conditions::None),
            range: stored.slicing.map(|slicing| Spec::of(&slicing.range(0))),
            codings: Codings::accepted_by(request.forwarded),
        }
    }

    /// For the bytes of an object, or all of it, in these codings or else the client's.
    pub fn plain(request: &CacheRequest, range: Option<Spec>, codings: Option<Codings>) -> Self {
        Self::Reworded {
            conditions: Conditions::None,
            range,
            codings: codings.unwrap_or_else(|| Codings::accepted_by(request.forwarded)),
        }
    }

    pub fn has_range(&self, request: &CacheRequest) -> bool {
        match self {
            Self::Verbatim => request.forwarded.has("range"),
            Self::Reworded { range, .. } => range.is_some(),
        }
    }

    /// The client's own range, if the origin was asked for another.
    fn replaced_range(&self, request: &CacheRequest) -> Option<Spec> {
        match self {
            Self::Reworded {
                range: Some(asked), ..
            } => client_range(request).filter(|own| own != asked),
            _ => None,
        }
    }

    /// `framed` is the length of the body, if the head states it.
    pub fn meaning(
        &self,
        request: &CacheRequest,
        status: u16,
        fields: &Fields,
        framed: Option<u64>,
    ) -> Meaning {
        let replaced = self.replaced_range(request);
        let label = fields.get("content-range");
        let is_bare = request.forwarded.has("if-range")
            && !matches!(
                self,
                Self::Reworded {
                    conditions: Conditions::None,
                    ..
                }
            );
        match (status_by_label(status, fields), self) {
            (
                304,
                Self::Reworded {
                    conditions: Conditions::Stored(stored),
                    range,
                    codings,
                },
            ) => match update::freshen(stored, fields) {
                Some(fields) => Meaning::Confirmed(fields),
                None => Meaning::AskAgain(Self::Reworded {
                    conditions: Conditions::Client,
                    range: *range,
                    codings: *codings,
                }),
            },
            (206, _) if self.has_range(request) => match trusted_part(fields, framed) {
                Some(ContentRange {
                    part,
                    length: Some(length),
                }) => {
                    if is_bare {
                        Meaning::BarePart(part, length)
                    } else {
                        Meaning::Part(part, length)
                    }
                }
                _ if replaced.is_none_or(|own| is_exactly(own, label)) => Meaning::ClientsOwn,
                _ => Meaning::AskAgain(Self::Verbatim),
            },
            // Some origins refuse a range that only ends past the object's end.
            (416, _) => match (replaced, label.and_then(range::unsatisfied_length)) {
                (Some(own), Some(length)) if own.within(length).is_empty() => Meaning::ClientsOwn,
                (Some(_), _) => Meaning::AskAgain(Self::Verbatim),
                (None, _) => Meaning::ClientsOwn,
            },
            // Some limit the size of a range.
            (400 | 413, _) if replaced.is_some() => Meaning::AskAgain(Self::Verbatim),
            (206 | 304, _) => Meaning::ClientsOwn,
            _ => Meaning::Whole,
        }
    }

    /// `None` if the part lacks bytes that the client's own request would have got.
    pub fn trim(&self, request: &CacheRequest, sent: &Range<u64>, length: u64) -> Option<Trim> {
        let Some(wanted) = self.replaced_range(request).map(|own| own.within(length)) else {
            return Some(Trim::None);
        };
        if wanted.is_empty() {
            return Some(Trim::Unsatisfiable(length));
        }
        let part = wanted.start..wanted.end.min(sent.end);
        // An origin that limits the size of a part would have stopped the client's own no later.
        let is_enough =
            sent.start == wanted.start || sent.start < wanted.start && wanted.end <= sent.end;
        is_enough.then(|| match part == *sent {
            true => Trim::None,
            false => Trim::To {
                part: ContentRange::new(&part, length),
                skip: part.start - sent.start,
            },
        })
    }
}

impl Conditions {
    fn revalidating(stored: Option<&Head>) -> Option<Self> {
        let stored = stored.filter(|stored| has_validator(&stored.fields))?;
        Some(Self::Stored(stored.fields.clone()))
    }
}

impl SliceRule {
    /// `None` if parts of this response could not be told from those of another version.
    pub fn slicing(self, head: &Head, length: u64) -> Option<Slicing> {
        let can_be_joined = head.status == 200
            && head.audience.is_shared()
            && strong_validator(&head.fields).is_some();
        // The last indices are taken by the disk tier's own entries.
        let has_indices = length / self.size < u64::from(u32::MAX - 2);
        (can_be_joined && has_indices).then_some(Slicing {
            length,
            size: self.size,
        })
    }
}

fn client_range(request: &CacheRequest) -> Option<Spec> {
    let mut lines = request.forwarded.all("range");
    Spec::single(lines.next()?).filter(|_| lines.next().is_none())
}

fn is_exactly(wanted: Spec, label: Option<&[u8]>) -> bool {
    label
        .and_then(ContentRange::parse)
        .is_some_and(|label| wanted.within(label.length.unwrap_or(u64::MAX)) == label.part)
}

/// Some servers send a part with status 200.
pub fn status_by_label(status: u16, fields: &Fields) -> u16 {
    match fields.get("content-range").and_then(ContentRange::parse) {
        Some(label)
            if status == 200 && (label.part.start > 0 || Some(label.part.end) != label.length) =>
        {
            206
        }
        _ => status,
    }
}

/// The label of a 206, unless its body may be something else. Some servers compress a part after they
/// have cut and labelled it.
pub fn trusted_part(fields: &Fields, framed: Option<u64>) -> Option<ContentRange> {
    let label = ContentRange::parse(fields.get("content-range")?)?;
    let fits = match framed {
        Some(framed) => framed == label.part.end - label.part.start,
        None => !fields.has("content-encoding"),
    };
    fits.then_some(label)
}
