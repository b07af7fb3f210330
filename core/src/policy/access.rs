//! What an admission or eviction policy is shown of one event, and of the batch around it.

use super::{Event, Request, history::Observation};

/// Events that are decided together, so that one call of a model can cover them all.
#[derive(Clone, Copy, Default)]
pub struct Batch<'a> {
    pub events: &'a [Event],
    /// What the history knew at each event. It is empty where no policy reads it.
    pub seen: &'a [Observation],
    /// The doublings by which the guard has raised the worth of a byte; see [`super::Balance`].
    pub byte_shift: f32,
}

impl<'a> Batch<'a> {
    /// `request` is that of the event at `index`.
    pub fn access(self, index: usize, request: &'a Request) -> Access<'a> {
        Access {
            request,
            batch: self,
            index,
            clock: 0,
            idle: 0,
            ttl: request.lifetime.ttl(),
            cost: request.size,
        }
    }
}

/// One request in a batch. The tier that serves it fills in the last four fields.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    pub request: &'a Request,
    pub batch: Batch<'a>,
    pub index: usize,
    /// Counts the requests to the whole cache.
    pub clock: u32,
    /// Those since the object's last. It is zero but for an object that comes from another order.
    pub idle: u32,
    /// The seconds for which the cached copy stays fresh.
    pub ttl: u32,
    /// The bytes that the object takes of the capacity.
    pub cost: u64,
}

impl<'a> Access<'a> {
    /// For policies that read no history.
    pub fn of(request: &'a Request) -> Self {
        Batch::default().access(0, request)
    }

    pub fn seen(&self) -> &'a Observation {
        &self.batch.seen[self.index]
    }
}

/// What a policy's model has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub calls: u64,
    pub rows: u64,
    pub errors: u64,
}

impl std::ops::AddAssign for Work {
    fn add_assign(&mut self, more: Self) {
        self.calls += more.calls;
        self.rows += more.rows;
        self.errors += more.errors;
    }
}
