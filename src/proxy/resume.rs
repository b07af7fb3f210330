//! Carrying on with a body from a second request, when its first source is lost: a fill that left a
//! slow client behind, or a cluster node that died.
//!
//! The second response must be the first one over again. A strong validator proves that, and so does
//! a hash of all that has been sent.

use bytes::{Buf, Bytes};
use xxhash_rust::xxh3::Xxh3Default;

use super::session::Session;
use super::{follow, forward};
use crate::http::Fields;
use crate::http::conditional::strong_validator;
use crate::http::fetch::Ask;
use crate::upstream::{Exchange, Failure};

/// A hash of the unbroken start of a body.
#[derive(Default)]
pub struct SentHash {
    hash: Xxh3Default,
    length: u64,
}

/// The second response.
pub struct Rest {
    exchange: Box<Exchange>,
    /// What has been received from `offset` on.
    pending: Bytes,
    offset: u64,
}

impl SentHash {
    pub fn add(&mut self, offset: u64, data: &[u8]) {
        if offset == self.length {
            self.hash.update(data);
            self.length += data.len() as u64;
        }
    }

    /// Asks the origin again for the response with this head, to go on from `offset`.
    pub async fn resume(
        &self,
        session: &Session,
        ask: &Ask,
        status: u16,
        fields: &Fields,
        offset: u64,
    ) -> Result<Rest, Failure> {
        let request = forward::fill(session, ask)?;
        let exchange = session.origin()?.final_response(&request).await?;
        let exchange = follow::redirects(session, exchange, &request).await?;
        let again = &exchange.response;
        let agrees = ["etag", "content-encoding", "content-range"]
            .iter()
            .all(|name| again.fields.get(name) == fields.get(name));
        let vouched = strong_validator(fields)
            .is_some_and(|old| strong_validator(&again.fields) == Some(old));
        if again.status != status || !agrees || !(vouched || self.length == offset) {
            return Err(Failure::Closed);
        }
        let (mut rest, mut repeated) = (
            Rest {
                exchange,
                pending: Bytes::new(),
                offset: 0,
            },
            Self::default(),
        );
        while repeated.length < self.length {
            let data = rest.read(repeated.length).await?.ok_or(Failure::Closed)?;
            repeated.add(
                repeated.length,
                &data[..(self.length - repeated.length).min(data.len() as u64) as usize],
            );
        }
        if repeated.hash.digest128() == self.hash.digest128() {
            Ok(rest)
        } else {
            Err(Failure::Closed)
        }
    }
}

impl Rest {
    /// Some bytes from `offset` on, which must not be before the last one asked for.
    pub async fn read(&mut self, offset: u64) -> Result<Option<Bytes>, Failure> {
        loop {
            let skipped = offset
                .checked_sub(self.offset)
                .ok_or(Failure::Closed)?
                .min(self.pending.len() as u64);
            self.pending.advance(skipped as usize);
            self.offset += skipped;
            if !self.pending.is_empty() {
                return Ok(Some(self.pending.clone()));
            }
            let Some(data) = self.exchange.chunk().await? else {
                return Ok(None);
            };
            self.pending = data;
        }
    }
}
