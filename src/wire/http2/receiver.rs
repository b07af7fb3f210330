//! Receiving a body from a stream.
//!
//! h2 queues each frame as a slice of its connection's read buffer, so an unread frame of 50 bytes can keep 13 KiB
//! alive. A task therefore takes frames as they come and packs the small ones together. The peer's window opens only
//! as the reader takes them, so the queue is never larger than that window.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::failure;
use crate::http::Fields;
use crate::wire::{maps, within};

/// The size of h2's read buffer. A frame this large accounts for most of what it keeps alive.
const UNPACKED_FRAME: usize = 8 << 10;
/// Packing stops short of this, so that the window opens in steps.
const MAX_PACKED: usize = 32 << 10;

pub struct Receiver {
    queue: Arc<Mutex<Queue>>,
    /// Absent if the whole body had arrived at the start.
    collector: Option<AbortHandle>,
    has_ended: bool,
    /// Those that followed the body, once it has ended.
    pub trailers: Option<Box<Fields>>,
}

struct Queue {
    stream: RecvStream,
    pieces: VecDeque<Bytes>,
    /// The small frames that came after all of `pieces`.
    packed: BytesMut,
    /// No more data will come. The stream still tells why.
    is_complete: bool,
    reader: Option<Waker>,
}

impl Queue {
    /// Is ready when no more data will come.
    fn poll_collect(&mut self, context: &mut Context) -> Poll<()> {
        while !self.is_complete {
            match ready!(self.stream.poll_data(context)) {
                Some(Ok(frame)) => self.push(frame),
                Some(Err(_)) | None => self.is_complete = true,
            }
            self.reader.take().into_iter().for_each(Waker::wake);
        }
        Poll::Ready(())
    }

    fn push(&mut self, frame: Bytes) {
        let is_small = frame.len() < UNPACKED_FRAME;
        if !is_small || self.packed.len() + frame.len() > MAX_PACKED {
            let packed = self.take_packed();
            self.pieces.extend(packed);
        }
        if is_small {
            self.packed.extend_from_slice(&frame);
        } else {
            self.pieces.push_back(frame);
        }
    }

    fn take_packed(&mut self) -> Option<Bytes> {
        (!self.packed.is_empty()).then(|| std::mem::take(&mut self.packed).freeze())
    }

    fn poll_piece(&mut self, context: &mut Context) -> Poll<Option<Result<Bytes, h2::Error>>> {
        match self.pieces.pop_front().or_else(|| self.take_packed()) {
            Some(piece) => {
                let released = self.stream.flow_control().release_capacity(piece.len());
                Poll::Ready(Some(released.map(|()| piece)))
            }
            None if self.is_complete => self.stream.poll_data(context),
            None => {
                self.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }

    /// Whether all has been taken, and no trailers follow.
    fn is_spent(&self) -> bool {
        self.pieces.is_empty() && self.packed.is_empty() && self.stream.is_end_stream()
    }
}

impl Receiver {
    pub fn new(stream: RecvStream) -> Self {
        let mut queue = Queue {
            stream,
            pieces: VecDeque::new(),
            packed: BytesMut::new(),
            is_complete: false,
            reader: None,
        };
        let arrived = queue.poll_collect(&mut Context::from_waker(Waker::noop()));
        let (has_ended, queue) = (queue.is_spent(), Arc::new(Mutex::new(queue)));
        let collector = arrived.is_pending().then(|| {
            // The stream must go as soon as its reader does.
            let queue = Arc::downgrade(&queue);
            let collect = poll_fn(move |context| match queue.upgrade() {
                Some(queue) => queue.lock().poll_collect(context),
                None => Poll::Ready(()),
            });
            tokio::spawn(collect).abort_handle()
        });
        Self {
            queue,
            collector,
            has_ended,
            trailers: None,
        }
    }

    /// The next bytes, or `None` at the end. It may be cancelled and repeated without loss.
    pub async fn chunk(&mut self, timeout: Duration) -> io::Result<Option<Bytes>> {
        if self.has_ended {
            return Ok(None);
        }
        let next = poll_fn(|context| self.queue.lock().poll_piece(context));
        let piece = within(timeout, next).await?.transpose().map_err(failure)?;
        if piece.is_none() {
            let trailers = poll_fn(|context| self.queue.lock().stream.poll_trailers(context));
            let trailers = within(timeout, trailers).await?.map_err(failure)?;
            self.trailers = trailers.map(|map| Box::new(maps::to_fields(&map)));
        }
        self.has_ended = piece.is_none() || self.queue.lock().is_spent();
        Ok(piece)
    }

    pub fn is_done(&self) -> bool {
        self.has_ended
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.collector.iter().for_each(AbortHandle::abort);
    }
}
