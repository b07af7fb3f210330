//! How often each object occurs among the last 10, 100 and 1,000 requests (section 4 of the paper).

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::policy::Key;

const LENGTHS: [usize; 3] = [10, 100, 1000];

#[derive(Default)]
pub struct Windows {
    /// The newest request first.
    recent: VecDeque<Key>,
    counts: FxHashMap<Key, [u16; 3]>,
}

impl Windows {
    pub fn push(&mut self, key: Key) {
        self.recent.push_front(key);
        for count in self.counts.entry(key).or_default() {
            *count += 1;
        }
        for (window, length) in LENGTHS.into_iter().enumerate() {
            if let Some(left) = self.recent.get(length)
                && let Some(counts) = self.counts.get_mut(left)
            {
                counts[window] -= 1;
                if *counts == [0; 3] {
                    self.counts.remove(left);
                }
            }
        }
        self.recent.truncate(LENGTHS[2]);
    }

    pub fn counts(&self, key: Key) -> [u16; 3] {
        self.counts.get(&key).copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_window_counts_only_its_own_requests() {
        let mut windows = Windows::default();
        (0..5000).for_each(|request| windows.push(Key(request % 5)));
        assert_eq!(windows.counts(Key(3)), [2, 20, 200]);
        (0..100).for_each(|_| windows.push(Key(9)));
        assert_eq!(windows.counts(Key(3)), [0, 0, 180]);
        (0..900).for_each(|_| windows.push(Key(9)));
        assert_eq!(windows.counts.len(), 1);
    }
}
