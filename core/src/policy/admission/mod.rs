//! Admission policies: whether an object that missed is worth storing.

mod adaptsize;
mod second_hit;

pub(super) use adaptsize::AdaptSize;
pub(super) use second_hit::SecondHit;

use super::{Access, Request, Work, history::Fate};

pub trait Admission: Send {
    /// Called for every request, hit or miss.
    fn observe(&mut self, _request: &Request) {}

    /// Why the object is admitted, or why it is not.
    fn admit(&mut self, access: &Access, room: Room) -> Result<Fate, Fate>;

    /// Forgets what it holds about the batch, and says what its model did for it.
    fn end_batch(&mut self) -> Work {
        Work::default()
    }

    /// How it would rate an object, for an operator.
    fn score(&mut self, _access: &Access, _room: Room) -> Option<f32> {
        None
    }
}

/// The cache as an object that missed finds it.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// The object fits in space that nothing else wants.
    pub is_spare: bool,
    /// The requests for which the next victim has been idle.
    pub eviction_age: u32,
    pub capacity: u64,
}

/// Admits every object, for the reason that it holds.
pub(super) struct Always(pub Fate);

impl Admission for Always {
    fn admit(&mut self, _: &Access, _: Room) -> Result<Fate, Fate> {
        Ok(self.0)
    }
}

/// Leaves the choice to an eviction policy that weighs each object against its victims.
pub(super) struct ByEviction;

impl Admission for ByEviction {
    fn admit(&mut self, _: &Access, room: Room) -> Result<Fate, Fate> {
        Ok(match room.is_spare {
            true => Fate::AdmittedWithRoom,
            false => Fate::Admitted,
        })
    }
}
