//! Learns `tqc`'s Q-table: the requests that an object would answer if it were held in a slot.

use anyhow::{Result, ensure};
use rlcache_core::policy::Request;
use rlcache_core::policy::learned::tqc::Calendar;
use rustc_hash::FxHashMap;

/// The weight of the next slot's value.
const DISCOUNT: f32 = 0.3;
/// `η` of equation 4 falls linearly between the paper's values over this many periods.
const LEARNING_RATES: (f32, f32) = (0.6, 0.2);
const SETTLING_PERIODS: f32 = 4.0;
/// Older periods have a weight of less than a millionth.
const MAX_PERIODS: u64 = 64;
/// A value below this many expected requests does not pay for a prefetch.
const MIN_VALUE: f32 = 0.5;
/// Bounds the model's size, and so its load time and memory.
const MAX_CELLS: usize = 1 << 21;
const MAX_OBJECTS: usize = 1 << 16;

pub struct QTable {
    /// The key and size of each column's object.
    pub objects: Vec<(u64, u64)>,
    /// A row for each slot.
    pub values: Vec<f32>,
    /// For each period, the share of its requests that the table expected.
    pub curve: Vec<f64>,
}

pub fn train(
    requests: impl Iterator<Item = Request> + Clone,
    calendar: Calendar,
) -> Result<QTable> {
    let slots = calendar.slots as usize;
    let number = |request: &Request| calendar.position(request.time) as u64;
    let last = requests
        .clone()
        .map(|request| number(&request))
        .max()
        .unwrap_or(0);
    let oldest = last.saturating_sub(MAX_PERIODS * slots as u64);
    let requests = requests.filter(|request| number(request) >= oldest);
    let objects = most_requested(requests.clone(), MAX_OBJECTS.min(MAX_CELLS / slots));
    let columns: FxHashMap<u64, usize> = objects.iter().map(|object| object.0).zip(0..).collect();

    let mut values = vec![vec![0.0_f32; objects.len()]; slots];
    let mut curve = Vec::new();
    let mut requests = requests.peekable();
    let first = requests.peek().map_or(last, number);
    let (mut expected, mut total) = (0_u32, 0_u32);
    for (age, now) in (first..=last).enumerate() {
        let slot = calendar.slot(now);
        let next = &values[calendar.slot(now + 1)];
        let mut targets: Vec<f32> = next.iter().map(|value| DISCOUNT * value).collect();
        while let Some(request) = requests.next_if(|request| number(request) <= now) {
            total += 1;
            if let Some(&column) = columns.get(&request.key.0) {
                targets[column] += 1.0;
                expected += u32::from(values[slot][column] >= MIN_VALUE);
            }
        }
        let settled = ((age / slots) as f32 / SETTLING_PERIODS).min(1.0);
        let rate = LEARNING_RATES.0 + (LEARNING_RATES.1 - LEARNING_RATES.0) * settled;
        for (value, target) in values[slot].iter_mut().zip(targets) {
            *value += rate * (target - *value);
        }
        if (age + 1) % slots == 0 || now == last {
            curve.push(f64::from(expected) / f64::from(total.max(1)));
            (expected, total) = (0, 0);
        }
    }

    let worthwhile = |column: &usize| values.iter().any(|row| row[*column] >= MIN_VALUE);
    let kept: Vec<usize> = (0..objects.len()).filter(worthwhile).collect();
    ensure!(
        !kept.is_empty(),
        "no object of the log returns in any time slot, so tqc has nothing to load; \
         use a longer log, or set --period to the rhythm of its traffic"
    );
    let cells = values
        .iter()
        .flat_map(|row| kept.iter().map(|&column| row[column]));
    Ok(QTable {
        objects: kept.iter().map(|&column| objects[column]).collect(),
        values: cells
            .map(|value| if value >= MIN_VALUE { value } else { 0.0 })
            .collect(),
        curve,
    })
}

/// The keys and last sizes of the most requested objects, of those requested more than once.
fn most_requested(requests: impl Iterator<Item = Request>, limit: usize) -> Vec<(u64, u64)> {
    let mut seen: FxHashMap<u64, (u32, u64)> = FxHashMap::default();
    for request in requests {
        let (count, size) = seen.entry(request.key.0).or_default();
        (*count, *size) = (*count + 1, request.size);
    }
    let mut repeated: Vec<_> = seen
        .into_iter()
        .filter(|(_, (count, _))| *count > 1)
        .collect();
    repeated.sort_unstable_by_key(|&(key, (count, _))| (std::cmp::Reverse(count), key));
    repeated
        .into_iter()
        .take(limit)
        .map(|(key, (_, size))| (key, size))
        .collect()
}
