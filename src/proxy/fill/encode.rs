//! Compressing a whole body for the store, once in each of its route's codings.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::compress;
use crate::http::Head;
use crate::http::coding::Coding;
use crate::proxy::session::Session;
use crate::rules::compression;
use crate::store::heap::Buffer;
use crate::store::object::Encodings;

/// A larger body would keep a core for seconds.
const MAX_BYTES: u64 = 8 << 20;

/// Half of the cores, so that a burst of misses leaves the others to the hits. They are a pool of their own, since each thread
/// that has run an encoder keeps megabytes.
static THREADS: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let count = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    Builder::new_current_thread()
        .max_blocking_threads(count)
        .thread_name("compress")
        .build()
});

/// Places for the bodies that wait for those.
static QUEUE: Semaphore = Semaphore::const_new(64);

/// Holds a fill back while the queue is full. Clients that take no coding do not wait for the encoders, and could
/// otherwise pile up work for them without bound.
pub async fn await_room() {
    QUEUE.acquire().await.ok();
}

/// The codings in which to store a body of this length, if any.
pub fn codings<'a>(session: &'a Session, head: &Head, length: Option<u64>) -> Option<&'a [Coding]> {
    let settings = session.route().compress.as_ref()?;
    let is_whole = head.slicing.is_none() && length.is_none_or(|length| length <= MAX_BYTES);
    (is_whole && compression::covers(settings, head.status, &head.fields, length))
        .then_some(&settings.codings)
}

/// Leaves out a coding that saves nothing, or for which there is no room.
pub async fn run(
    session: &Session,
    codings: &[Coding],
    segments: &[Bytes],
) -> Option<Arc<Encodings>> {
    let (codings, segments, budget) = (
        codings.to_vec(),
        segments.to_vec(),
        session.store().budget.clone(),
    );
    let place = QUEUE.acquire().await.ok()?;
    let work = move || {
        let (_place, length) = (place, segments.iter().map(Bytes::len).sum::<usize>());
        Arc::new(Encodings(Coding::ALL.map(|coding| {
            let body = codings
                .contains(&coding)
                .then(|| compress::whole(coding, &segments).ok())??;
            let body = Some(body).filter(|body| body.len() < length)?;
            let lease = budget.lease(body.len())?;
            Some(lease.attach(Buffer::copy_of(&body, body.len())?))
        })))
    };
    THREADS.as_ref().ok()?.spawn_blocking(work).await.ok()
}
