//! One response on its way from the origin, shared by the task that fetches it and the clients that
//! stream from it.
//!
//! A body that is being kept arrives at the origin's pace. Any other keeps just ahead of its fastest
//! reader. A reader that falls too far behind loses its place, so it holds up no one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rlcache_core::policy::{Key, Time};
use tokio::sync::Notify;

use super::window::Window;
use crate::http::fetch::Trim;
use crate::http::lookup::Locking;
use crate::http::reuse::Stored;
use crate::http::storing::Refusal;
use crate::http::{Fields, Head};
use crate::store::budget::{Budget, Lease};
use crate::store::object::{Encodings, Object};
use crate::upstream::{Exchange, Failure};

/// How far behind a reader may always fall, and how far while the budget has room.
pub const MIN_LAG: u64 = 256 << 10;
const MAX_LAG: u64 = 16 << 20;
const DECISION_TIMEOUT: Duration = Duration::from_millis(250);
/// Interim responses beyond this many are not passed on.
const MAX_INTERIM: usize = 16;

/// A final response head, as a fill announces it.
pub struct FillHead {
    pub head: Arc<Head>,
    /// The fields, such as `Set-Cookie`, for the client that caused the fill and no other.
    pub personal: Fields,
    pub origin_status: u16,
    /// When it came, if its lifetime is an operator's and so counts from the body's end.
    pub counts_from_end: Option<Time>,
    pub body: FillBody,
}

pub enum FillBody {
    /// These bytes of the object will pass through the fill.
    Arriving {
        start: u64,
        end: Option<u64>,
        ranges: RangeSupport,
    },
    /// The stored object that a 304 confirmed, under its new head.
    Confirmed(Arc<Object>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum RangeSupport {
    Honoured,
    /// The origin began before the range that it was asked for, and would do so again.
    Ignored,
}

/// A response that only the fill's leader may have, and which it goes on to read itself.
pub struct Handover {
    pub exchange: Box<Exchange>,
    pub trim: Trim,
    pub whole: Whole,
}

/// What is known of the object that a relayed response is, or is a part or a confirmation of.
#[derive(Default)]
pub struct Whole {
    pub head: Option<Arc<Head>>,
    pub length: Option<u64>,
    /// Absent if it is being fetched for the store.
    pub refusal: Option<Refusal>,
}

#[derive(Clone)]
pub enum Event {
    Interim(u16, Fields),
    Head(Arc<FillHead>),
    /// A response with this status has been handed to the leader. The others look again.
    Unshared(u16, Locking),
    Failed(Failure),
    /// The fill had no client left, and has ended.
    Abandoned,
}

/// What is known of the length of a body that declared none.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Ended(u64),
    /// It is still growing, and has reached the offset that was asked about.
    Reached,
    /// It is not being kept, so no one can wait for its end.
    Unknown,
}

/// How far a fill is with compressing its body for the store.
#[derive(Clone, Default)]
pub enum Encoded {
    #[default]
    No,
    /// The body has not ended yet.
    Awaited,
    Underway,
    Done(Arc<Encodings>),
}

pub enum Read {
    Data(Bytes),
    End,
    /// The fill no longer has these bytes, or stopped before them.
    Lost,
    Failed(Failure),
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Progress {
    #[default]
    Running,
    Complete,
    Abandoned,
    Failed(Failure),
}

#[derive(Default)]
struct State {
    interim: Vec<Event>,
    outcome: Option<Event>,
    handover: Option<Box<Handover>>,
    troubled: bool,
    grace: Option<Duration>,
    window: Window,
    encoded: Encoded,
    /// Covers relayed bytes that are held for slow readers.
    backlog: Option<Lease>,
    relaying: bool,
    progress: Progress,
    /// Each reader's offset.
    readers: Vec<Option<u64>>,
    /// The key under which the fill's last bytes await the policy's decision.
    deciding: Option<Key>,
}

pub struct Fill {
    /// Stands for the credentials of the request that caused it.
    pub(super) identity: u64,
    state: Mutex<State>,
    progressed: Notify,
    wanted: Notify,
    left: Notify,
}

/// A reader's place in a fill.
pub struct Cursor {
    fill: Arc<Fill>,
    slot: usize,
    interim_seen: usize,
}

impl FillHead {
    /// The whole object's.
    pub fn length(&self) -> Option<u64> {
        match &self.body {
            FillBody::Arriving { end, .. } => {
                self.head.slicing.map(|slicing| slicing.length).or(*end)
            }
            FillBody::Confirmed(object) => Some(object.length()),
        }
    }

    /// The response as a client finds it `now`. A body that may never end ages as it arrives.
    pub fn stored(&self, now: Time) -> Stored<'_> {
        let mut stored = Stored::untouched(&self.head);
        if self.length().is_some() && self.head.slicing.is_none() {
            stored.freshness.born += self.waited(now) as i64;
        }
        stored
    }

    /// The microseconds since the head came that do not count against its lifetime.
    pub(super) fn waited(&self, now: Time) -> u64 {
        self.counts_from_end
            .map_or(0, |came| now.0.saturating_sub(came.0))
    }

    /// Where the bytes that pass through the fill start and end.
    pub fn span(&self) -> (u64, Option<u64>) {
        match self.body {
            FillBody::Arriving { start, end, .. } => (start, end),
            FillBody::Confirmed(_) => (0, Some(0)),
        }
    }
}

impl Fill {
    pub(super) fn new(identity: u64, grace: Duration) -> Arc<Self> {
        Arc::new(Self {
            identity,
            state: Mutex::new(State {
                grace: Some(grace),
                ..State::default()
            }),
            progressed: Notify::new(),
            wanted: Notify::new(),
            left: Notify::new(),
        })
    }

    pub(super) fn cursor(self: &Arc<Self>, offset: u64) -> Cursor {
        let readers = &mut self.state.lock().readers;
        // A slot that was freed last is at the end.
        while readers.pop_if(|slot| slot.is_none()).is_some() {}
        readers.push(Some(offset));
        self.wanted.notify_waiters();
        Cursor {
            fill: self.clone(),
            slot: readers.len() - 1,
            interim_seen: 0,
        }
    }

    /// `None` if it has been given up. A reader of slices may still have those that it holds, and asks anew
    /// for the rest.
    pub(super) fn join(self: &Arc<Self>, offset: u64) -> Option<Cursor> {
        // No fill is given up while it has a reader, so the place is taken first.
        let cursor = self.cursor(offset);
        let state = self.state.lock();
        let is_sliced =
            matches!(&state.outcome, Some(Event::Head(arrived)) if arrived.head.slicing.is_some());
        let is_open = state.progress != Progress::Abandoned || is_sliced;
        drop(state);
        is_open.then_some(cursor)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.progressed.notify_waiters();
        result
    }

    async fn until<T>(&self, signal: &Notify, mut check: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let signalled = signal.notified();
            if let Some(result) = check(&mut self.state.lock()) {
                return result;
            }
            signalled.await;
        }
    }

    pub(super) fn announce(&self, event: Event) {
        self.change(|state| match event {
            Event::Interim(..) if state.interim.len() >= MAX_INTERIM => {}
            Event::Interim(..) => state.interim.push(event),
            _ => state.outcome = Some(event),
        });
    }

    pub(super) fn hand_over(&self, handover: Handover, followers: Locking) {
        self.change(|state| {
            state.outcome = Some(Event::Unshared(
                handover.exchange.response.status,
                followers,
            ));
            state.handover = Some(Box::new(handover));
        });
    }

    pub fn take_handover(&self) -> Option<Box<Handover>> {
        self.state.lock().handover.take()
    }

    pub(super) fn has_shared_head(&self) -> bool {
        matches!(&self.state.lock().outcome, Some(Event::Head(arrived)) if arrived.head.audience.is_shared())
    }

    /// The response's head, if the fill has ended and kept all of its body for the store.
    pub(super) fn kept_head(&self) -> Option<Arc<Head>> {
        let state = self.state.lock();
        let is_kept = state.progress == Progress::Complete && !state.relaying;
        match &state.outcome {
            Some(Event::Head(arrived)) if is_kept => Some(arrived.head.clone()),
            _ => None,
        }
    }

    /// Notes that the origin's first answer was of no use, and that another is being sought.
    pub(super) fn report_trouble(&self) {
        self.state.lock().troubled = true;
    }

    pub fn is_troubled(&self) -> bool {
        self.state.lock().troubled
    }

    pub(super) fn begin_body(&self, offset: u64) {
        let mut state = self.state.lock();
        state.window = Window::starting_at(offset);
        // Those who have read nothing yet hold the start.
        state
            .readers
            .iter_mut()
            .flatten()
            .for_each(|reader| *reader = offset.max(*reader));
    }

    /// Sets how long the fill outlives its last client. With `None` it runs to its end.
    pub(super) fn set_grace(&self, grace: Option<Duration>) {
        self.state.lock().grace = grace;
        self.left.notify_waiters();
    }

    /// Returns once the fill has been without clients for its grace, and is to end.
    pub(super) async fn deserted(&self) {
        let unwatched = |state: &mut State| {
            state
                .grace
                .filter(|_| state.readers.iter().all(Option::is_none))
        };
        loop {
            tokio::time::sleep(self.until(&self.left, unwatched).await).await;
            let mut state = self.state.lock();
            if unwatched(&mut state).is_some() {
                state.progress = Progress::Abandoned;
                return;
            }
        }
    }

    /// How far into the object its bytes have come.
    pub(super) fn reach(&self) -> u64 {
        self.state.lock().window.end()
    }

    /// Whether it has ever had a reader. The last place outlasts its cursor.
    pub(super) fn was_read(&self) -> bool {
        !self.state.lock().readers.is_empty()
    }

    pub(super) async fn passed(&self, offset: u64) {
        let has_passed = |state: &mut State| (state.window.end() > offset).then_some(());
        self.until(&self.progressed, has_passed).await
    }

    /// Returns as soon as the fill has no client, and it is then to end. One that has its whole body goes on.
    pub(super) async fn abandon(&self) {
        let abandon = |state: &mut State| {
            let is_unwatched = state.readers.iter().all(Option::is_none);
            (is_unwatched && state.deciding.is_none()).then(|| state.progress = Progress::Abandoned)
        };
        self.until(&self.left, abandon).await
    }

    /// Adds bytes to a segment for the store. Says whether there was room.
    pub(super) fn gather(&self, data: &[u8], expected: usize, budget: &Arc<Budget>) -> bool {
        self.change(|state| state.window.gather(data, expected, budget))
    }

    pub(super) fn close_segment(&self) -> Option<Bytes> {
        self.state.lock().window.close()
    }

    pub(super) fn relay(&self, data: Bytes) {
        self.change(|state| state.window.relay(data));
    }

    pub(super) fn set_encoded(&self, encoded: Encoded) {
        self.change(|state| state.encoded = encoded);
    }

    /// The bytes of the encodings that it has made.
    pub fn encoded_size(&self) -> u64 {
        match &self.state.lock().encoded {
            Encoded::Done(encodings) => encodings.size(),
            _ => 0,
        }
    }

    pub(super) fn stop_keeping(&self) {
        self.change(|state| state.relaying = true);
    }

    /// Lets go of what has been read, and waits until a reader is within `ahead` bytes of the end.
    /// Says whether there is any reader left; if not, the fill is over.
    pub(super) async fn await_demand(&self, ahead: u64, budget: &Arc<Budget>) -> bool {
        let demanded = self.until(&self.wanted, |state| {
            let (offsets, end) = (state.readers.iter().flatten().copied(), state.window.end());
            let Some(fastest) = offsets.clone().max() else {
                state.progress = Progress::Abandoned;
                return Some(false);
            };
            let slowest = offsets
                .filter(|&offset| offset >= state.window.start())
                .min()
                .unwrap_or(end);
            let certain = fastest.min(end).saturating_sub(MIN_LAG);
            let held = certain.saturating_sub(slowest).min(MAX_LAG);
            state.backlog = None;
            state.backlog = (held > 0).then(|| budget.lease(held as usize)).flatten();
            let held = if state.backlog.is_some() { held } else { 0 };
            state.window.release_to(slowest.max(certain - held));
            (fastest.saturating_add(ahead) >= end).then_some(true)
        });
        demanded.await
    }

    pub(super) fn finish(&self, result: Result<(), Failure>) {
        self.change(|state| {
            if state.progress == Progress::Running {
                state.progress = result.map_or_else(Progress::Failed, |()| Progress::Complete);
            }
            state
                .outcome
                .get_or_insert(result.map_or_else(Event::Failed, |()| Event::Abandoned));
        });
    }

    /// Notes that the object or slice under this key is whole, before any client can see its end.
    pub(super) fn submit(&self, key: Key) {
        self.state.lock().deciding = Some(key);
    }

    /// If the whole object under this key only awaits the policy's decision, waits briefly for that,
    /// and says whether it came. A client that repeats a request at once then sees what it was.
    pub async fn await_decision(&self, key: Key) -> bool {
        let decided = |state: &mut State| (state.deciding != Some(key)).then_some(());
        let deciding = self.state.lock().deciding == Some(key);
        let decision =
            tokio::time::timeout(DECISION_TIMEOUT, self.until(&self.progressed, decided));
        deciding && decision.await.is_ok()
    }

    pub(super) fn settle(&self, key: Key) {
        self.change(|state| state.deciding.take_if(|deciding| *deciding == key));
    }
}

impl Cursor {
    pub fn fill(&self) -> &Arc<Fill> {
        &self.fill
    }

    /// Each interim response, and then the outcome.
    pub async fn next_event(&mut self) -> Event {
        let seen = self.interim_seen;
        self.interim_seen += 1;
        let next = |state: &mut State| state.interim.get(seen).or(state.outcome.as_ref()).cloned();
        self.fill.until(&self.fill.progressed, next).await
    }

    /// The last event.
    pub async fn outcome(&mut self) -> Event {
        self.fill
            .until(&self.fill.progressed, |state| state.outcome.clone())
            .await
    }

    pub async fn read(&mut self, offset: u64) -> Read {
        self.fill.state.lock().readers[self.slot] = Some(offset);
        self.fill.wanted.notify_waiters();
        let read = |state: &mut State| match (state.window.read(offset), state.progress) {
            (Some(data), _) => Some(Read::Data(data)),
            _ if offset < state.window.start() => Some(Read::Lost),
            (None, Progress::Running) => None,
            (None, Progress::Complete) => Some(Read::End),
            (None, Progress::Abandoned) => Some(Read::Lost),
            (None, Progress::Failed(failure)) => Some(Read::Failed(failure)),
        };
        self.fill.until(&self.fill.progressed, read).await
    }

    /// How many bytes must still arrive before `offset` does.
    pub fn distance_to(&self, offset: u64) -> u64 {
        offset.saturating_sub(self.fill.state.lock().window.end())
    }

    /// Whether every byte of the body so far is at hand, and will stay so while memory lasts.
    pub fn is_kept(&self) -> bool {
        !self.fill.state.lock().relaying
    }

    /// Waits up to `patience` for the body to end, and then for it to be compressed. The result is never
    /// `Underway`.
    pub async fn encoded(&self, patience: Duration) -> Encoded {
        let beyond = |is_early: fn(&Encoded) -> bool| {
            self.fill
                .until(&self.fill.progressed, move |state| match &state.encoded {
                    stage if !is_early(stage) => Some(stage.clone()),
                    _ => (state.relaying || state.progress != Progress::Running)
                        .then_some(Encoded::Awaited),
                })
        };
        match tokio::time::timeout(patience, beyond(|stage| matches!(stage, Encoded::Awaited)))
            .await
        {
            Ok(Encoded::Underway) => beyond(|stage| matches!(stage, Encoded::Underway)).await,
            Ok(stage) => stage,
            Err(_) => Encoded::Awaited,
        }
    }

    /// Waits for a body that declared no length to end, or to reach `offset`.
    pub async fn extent(&self, offset: u64) -> Extent {
        let extent = |state: &mut State| match state.progress {
            Progress::Complete => Some(Extent::Ended(state.window.end())),
            _ if matches!(state.encoded, Encoded::Underway | Encoded::Done(_)) => {
                Some(Extent::Ended(state.window.end()))
            }
            Progress::Running if !state.relaying => {
                (state.window.end() >= offset).then_some(Extent::Reached)
            }
            _ => Some(Extent::Unknown),
        };
        self.fill.until(&self.fill.progressed, extent).await
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.fill.state.lock().readers[self.slot] = None;
        self.fill.wanted.notify_waiters();
        self.fill.left.notify_waiters();
    }
}
