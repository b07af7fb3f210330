//! The body of a fill as it comes from the origin, taken up again by a range where it breaks off.

use std::ops::Range;

use bytes::{Buf, Bytes};

use super::FillHead;
use super::part::PartRequest;
use crate::http::conditional::strong_validator;
use crate::proxy::session::Session;
use crate::upstream::{Exchange, Failure};

/// An origin that keeps breaking off is given up after this many requests that brought less than
/// [`PROGRESS`] together.
const MAX_RESUMES: usize = 4;
const PROGRESS: u64 = 16 << 10;

pub struct OriginBody<'a> {
    session: &'a Session,
    arrived: &'a FillHead,
    exchange: Box<Exchange>,
    /// What is left of the present exchange's body, as offsets in the object.
    carried: Range<u64>,
    /// What is left of the fill's. It ends at `u64::MAX` if no length is known.
    wanted: Range<u64>,
    /// The resumes since the body was at this offset.
    resumes: (usize, u64),
}

impl<'a> OriginBody<'a> {
    pub fn new(session: &'a Session, exchange: Box<Exchange>, arrived: &'a FillHead) -> Self {
        let (start, end) = arrived.span();
        let wanted = start..end.unwrap_or(u64::MAX);
        Self {
            session,
            arrived,
            exchange,
            carried: wanted.clone(),
            wanted,
            resumes: (0, start),
        }
    }

    /// For an exchange that has only these of the fill's bytes.
    pub fn carrying(self, carried: Range<u64>) -> Self {
        Self { carried, ..self }
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            // A part may run on past what is wanted. One that ends there is read to its end, which frees
            // its connection.
            if self.wanted.is_empty() && !self.carried.is_empty() {
                return Ok(None);
            }
            let mut data = match self.exchange.chunk().await {
                Ok(Some(data)) if data.len() as u64 > self.carried.end - self.carried.start => {
                    return Err(Failure::Malformed);
                }
                Ok(Some(data)) => data,
                Ok(None) if self.wanted.end == u64::MAX => return Ok(None),
                Ok(None) | Err(_) if self.wanted.is_empty() => return Ok(None),
                ended => {
                    Box::pin(self.resume(ended.err().unwrap_or(Failure::Closed))).await?;
                    continue;
                }
            };
            let repeated = (self.wanted.start - self.carried.start).min(data.len() as u64);
            self.carried.start += data.len() as u64;
            data.advance(repeated as usize);
            data.truncate((self.wanted.end - self.wanted.start).min(data.len() as u64) as usize);
            self.wanted.start += data.len() as u64;
            if !data.is_empty() {
                return Ok(Some(data));
            }
        }
    }

    async fn resume(&mut self, failure: Failure) -> Result<(), Failure> {
        let head = &self.arrived.head;
        let serves_ranges = self.arrived.origin_status == 206
            || head.slicing.is_some()
            || head.fields.lists("accept-ranges", "bytes");
        let can_be_joined =
            serves_ranges && head.status == 200 && strong_validator(&head.fields).is_some();
        if self.wanted.start >= self.resumes.1 + PROGRESS {
            self.resumes = (0, self.wanted.start);
        }
        self.resumes.0 += 1;
        let length = self
            .arrived
            .length()
            .filter(|_| can_be_joined && self.resumes.0 <= MAX_RESUMES);
        let request = PartRequest {
            session: self.session,
            version: head,
            length: length.ok_or(failure)?,
            bytes: self.wanted.clone(),
            offset: self.wanted.start,
            server: Some(self.exchange.server),
        };
        let part = request.fetch(|| ()).await?;
        // Others may be reading this fill.
        if head.audience.is_shared() && !part.audience.is_shared() {
            return Err(failure);
        }
        (self.exchange, self.carried) = (part.response.exchange, part.bytes);
        Ok(())
    }
}
