//! The Q-table: what each object is worth in each time slot, and what to hold as a result.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::model::Model;
use crate::policy::learned::agent;
use crate::policy::{Key, Objective, Time};

/// The most slots that a period may have: half hours over a week.
pub const MAX_SLOTS: u32 = 336;
/// The shortest slot in seconds. The proxy's clock ticks ten times in it.
pub const MIN_SLOT_SECONDS: f64 = 1.0;

/// How time is cut into slots. Periods are counted from the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calendar {
    pub slot_seconds: f64,
    pub slots: u32,
}

impl Calendar {
    pub fn is_valid(self) -> bool {
        (1..=MAX_SLOTS).contains(&self.slots) && self.slot_seconds >= MIN_SLOT_SECONDS
    }

    /// The number of slots from the epoch to a time, with its fraction.
    pub fn position(self, time: Time) -> f64 {
        time.seconds() / self.slot_seconds
    }

    /// Which slot of its period the slot with this number is.
    pub fn slot(self, number: u64) -> usize {
        (number % u64::from(self.slots)) as usize
    }
}

/// What a model's columns mean. It travels in the model's metadata.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub calendar: Calendar,
    /// The share of the cache that may be reserved.
    pub reserve: f64,
    /// The key and size of each column's object.
    pub objects: Vec<(u64, u64)>,
}

pub struct Table {
    pub calendar: Calendar,
    pub reserve_bytes: u64,
    pub objects: Vec<Key>,
    /// For each slot, the objects that fill the reserve, the best first.
    plans: Vec<Vec<Key>>,
}

impl Table {
    /// Reads a model that maps a one-hot row of slots to a Q-value for each object.
    pub fn read(mut model: Model, capacity: u64) -> Result<Self> {
        let info = model.info();
        let setup: Setup = agent::setup_of(info)?;
        let objective: Objective = info.parameter("objective")?;
        let (slots, columns) = (setup.calendar.slots as usize, setup.objects.len());
        let bytes: f64 = setup.objects.iter().map(|object| object.1 as f64).sum();
        let mean_size = (bytes / columns as f64).max(1.0);
        ensure!(
            setup.calendar.is_valid(),
            "its time slots are too many or too short"
        );
        ensure!(
            (info.inputs, info.outputs) == (slots, columns),
            "its Q-table does not have a value for each object in each slot"
        );
        ensure!(
            (0.0..1.0).contains(&setup.reserve),
            "its reserve is not a share of the cache"
        );
        let reserve_bytes = (capacity as f64 * setup.reserve) as u64;
        let identity = (0..slots * slots).map(|cell| f32::from(cell / slots == cell % slots));
        let values = model.run(&identity.collect::<Vec<_>>())?;
        let plan = |values: &[f32]| {
            let worth = |column: usize| {
                let size = setup.objects[column].1.max(1);
                f64::from(values[column]) * objective.reward(size as f64 / mean_size) / size as f64
            };
            let mut ranked: Vec<usize> = (0..columns).filter(|&it| values[it] > 0.0).collect();
            ranked.sort_by(|&a, &b| worth(b).total_cmp(&worth(a)));
            let mut room = reserve_bytes;
            let fitting = ranked.into_iter().filter_map(|column| {
                let (key, size) = setup.objects[column];
                room = room.checked_sub(size)?;
                Some(Key(key))
            });
            fitting.collect()
        };
        Ok(Self {
            calendar: setup.calendar,
            reserve_bytes,
            objects: setup.objects.iter().map(|(key, _)| Key(*key)).collect(),
            plans: values.chunks(columns).map(plan).collect(),
        })
    }

    /// What to hold during the slot with this number.
    pub fn plan(&self, number: u64) -> &[Key] {
        &self.plans[self.calendar.slot(number)]
    }
}
