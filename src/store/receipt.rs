//! Word that a removal would survive a crash.

use std::time::{Duration, Instant};

use tokio::sync::oneshot::{self, error::TryRecvError};

/// The error says why the removal may be undone.
pub type Durability = Result<(), String>;

/// How long a client's response waits for a removal that it depends on.
pub const REQUEST_PATIENCE: Duration = Duration::from_secs(5);

pub enum Receipt {
    Ready(Durability),
    Awaited(oneshot::Receiver<Durability>, Instant),
}

impl Receipt {
    pub const DONE: Self = Self::Ready(Ok(()));

    /// One that is given up at `deadline`.
    pub fn until(deadline: Instant) -> (oneshot::Sender<Durability>, Self) {
        let (sender, receiver) = oneshot::channel();
        (sender, Self::Awaited(receiver, deadline))
    }

    pub fn overdue() -> Durability {
        Err("the disk has not confirmed it in time".to_owned())
    }

    pub async fn wait(self) -> Durability {
        match self {
            Self::Ready(durability) => durability,
            Self::Awaited(receiver, deadline) => {
                let answer = Box::pin(tokio::time::timeout_at(deadline.into(), receiver)).await;
                answer
                    .ok()
                    .and_then(Result::ok)
                    .unwrap_or_else(Self::overdue)
            }
        }
    }

    /// `None` while it is awaited, however long that takes.
    pub fn peek(&mut self) -> Option<Durability> {
        match self {
            Self::Ready(durability) => Some(durability.clone()),
            Self::Awaited(receiver, _) => match receiver.try_recv() {
                Ok(durability) => Some(durability),
                Err(TryRecvError::Empty) => None,
                Err(TryRecvError::Closed) => Some(Self::overdue()),
            },
        }
    }
}
