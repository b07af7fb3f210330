//! Where a response's body comes from: memory, a fill, or slices.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::slices::Slices;
use crate::downstream::Reply;
use crate::http::fetch::Ask;
use crate::proxy::fill::{Cursor, Extent, FillHead, MIN_LAG, Read};
use crate::proxy::resume::{Rest, SentHash};
use crate::proxy::session::Session;
use crate::store::object::Object;
use crate::upstream::Failure;

pub enum Source<'a> {
    Stored(&'a Object),
    Filling(Box<Filling<'a>>),
    Sliced(Box<Slices<'a>>),
}

pub struct Filling<'a> {
    session: &'a Session,
    arrived: &'a FillHead,
    feed: Feed,
    /// Kept where this reader could fall out of a shared fill.
    sent: Option<Box<SentHash>>,
}

enum Feed {
    Shared(Cursor),
    Own(Box<Rest>),
}

impl<'a> Source<'a> {
    #[inline]
    pub fn stored(session: &'a Session, object: &'a Object) -> Self {
        match object.head.slicing {
            None => Self::Stored(object),
            Some(slicing) => {
                Self::Sliced(Box::new(Slices::new(session, &object.head, slicing, None)))
            }
        }
    }

    pub fn filling(session: &'a Session, arrived: &'a Arc<FillHead>, cursor: Cursor) -> Self {
        if let Some(slicing) = arrived.head.slicing {
            return Self::Sliced(Box::new(Slices::new(
                session,
                &arrived.head,
                slicing,
                Some((cursor, arrived.clone())),
            )));
        }
        let may_lag = arrived.length().is_none_or(|length| length > MIN_LAG);
        Self::Filling(Box::new(Filling {
            session,
            arrived,
            feed: Feed::Shared(cursor),
            sent: may_lag.then(Box::default),
        }))
    }

    fn cursor(&self) -> Option<&Cursor> {
        match self {
            Self::Filling(filling) => match &filling.feed {
                Feed::Shared(cursor) => Some(cursor),
                Feed::Own(_) => None,
            },
            _ => None,
        }
    }

    /// [`Cursor::extent`].
    pub async fn extent(&self, offset: u64) -> Extent {
        match self.cursor() {
            Some(cursor) => cursor.extent(offset).await,
            None => Extent::Unknown,
        }
    }

    /// A body that is only passing through cannot be read backwards.
    pub fn can_serve(&self, parts: &[Range<u64>]) -> bool {
        self.cursor().is_none_or(Cursor::is_kept) || parts.is_sorted_by(|a, b| a.end <= b.start)
    }

    /// Sends a part of the body. One that ends at `u64::MAX` runs to wherever the body does.
    #[inline]
    pub async fn copy(&mut self, part: Range<u64>, reply: &mut Reply<'_>) -> io::Result<()> {
        match self {
            Self::Stored(object) if part == (0..object.size) => {
                for segment in &object.segments {
                    reply.send(segment).await?;
                }
                Ok(())
            }
            _ => Box::pin(self.stream(part, reply)).await,
        }
    }

    async fn stream(&mut self, mut part: Range<u64>, reply: &mut Reply<'_>) -> io::Result<()> {
        while !part.is_empty() {
            let Some(mut data) = reply.waiting(self.read(part.clone())).await?? else {
                return if part.end == u64::MAX {
                    Ok(())
                } else {
                    Err(Failure::Closed.into())
                };
            };
            data.truncate((part.end - part.start).min(data.len() as u64) as usize);
            part.start += data.len() as u64;
            reply.send(&data).await?;
        }
        Ok(())
    }

    async fn read(&mut self, part: Range<u64>) -> Result<Option<Bytes>, Failure> {
        match self {
            Self::Stored(object) => Ok(object.bytes_at(part.start)),
            Self::Filling(filling) => filling.read(part.start).await,
            Self::Sliced(slices) => Box::pin(slices.read(part)).await.map(Some),
        }
    }
}

impl Filling<'_> {
    async fn read(&mut self, offset: u64) -> Result<Option<Bytes>, Failure> {
        loop {
            let cursor = match &mut self.feed {
                Feed::Shared(cursor) => cursor,
                Feed::Own(rest) => return rest.read(offset).await,
            };
            match cursor.read(offset).await {
                Read::Data(data) => {
                    self.sent
                        .iter_mut()
                        .for_each(|sent| sent.add(offset, &data));
                    return Ok(Some(data));
                }
                Read::End => return Ok(None),
                Read::Failed(failure) => return Err(failure),
                Read::Lost => {
                    let (head, sent) =
                        (&self.arrived.head, self.sent.take().ok_or(Failure::Closed)?);
                    let ask =
                        Ask::plain(&self.session.cache_request(), None, head.selection.codings);
                    let rest = sent.resume(self.session, &ask, head.status, &head.fields, offset);
                    self.feed = Feed::Own(Box::new(Box::pin(rest).await?));
                }
            }
        }
    }
}
