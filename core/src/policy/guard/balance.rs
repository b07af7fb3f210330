//! Steers the `balanced` objective: bytes grow dearer while the cache is behind LRU in them, and
//! cheaper while it is ahead.

/// The doublings of the price of a byte for each capacity of bytes by which the cache is behind.
const GAIN: f64 = 8.0;
/// A lead is credited down to the first shift, which absorbs the luck of a few large objects. By the
/// second, rl-cache admits nearly everything.
const RANGE: (f64, f64) = (-2.0, 7.0);
/// The shift fades over this many turnovers. A cache that has come to act as LRU does can never make
/// up what it lost, and would otherwise not try again.
const MEMORY: f64 = 150.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Balance {
    shift: f64,
}

impl Balance {
    /// Counts a request, and whether each cache spared the origin its body.
    pub fn count(&mut self, size: u64, capacity: u64, saved: bool, lru_saved: bool) {
        let share = (size as f64 / capacity.max(1) as f64).min(1.0);
        let behind = f64::from(i8::from(lru_saved) - i8::from(saved));
        let shift = self.shift + share * (GAIN * behind - self.shift * MEMORY.recip());
        self.shift = shift.clamp(RANGE.0, RANGE.1);
    }

    /// In doublings.
    pub fn shift(self) -> f32 {
        self.shift as f32
    }
}
