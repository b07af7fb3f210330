//! The paper's model of one viewing: its stall time, its download time and their reward.

use serde::{Deserialize, Serialize};

/// The wait before playback that viewers accept, `t_ini`, in seconds.
const STARTUP_DELAY: f64 = 1.0;

/// The weights of equation 10, from section VII-B.
const HIT_WEIGHT: f64 = 10.0;
const STALL_WEIGHT: f64 = 1.0;
const DOWNLOAD_WEIGHT: f64 = 0.5;

/// The speeds that decide how a video plays, in chunks a second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rates {
    /// From the origin to the cache, `r2`.
    pub origin: f64,
    /// From the cache to the viewer, `r1`.
    pub client: f64,
    /// How fast the player consumes the video, `ν`.
    pub play: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Playback {
    pub chunk_hit_ratio: f64,
    /// Seconds for which the player waits, beyond the start-up delay.
    pub stall: f64,
    /// Seconds until the last chunk reaches the viewer.
    pub download: f64,
}

impl Playback {
    /// Equations 2 to 7, for a video whose first `cached` of `count` chunks are in the cache.
    /// `send` gives the seconds that a chunk takes to reach the viewer, from when it sets out.
    pub fn simulate(
        cached: u32,
        count: u32,
        rates: Rates,
        mut send: impl FnMut(f64) -> f64,
    ) -> Self {
        let (mut arrival, mut stall) = (0.0_f64, 0.0_f64);
        for chunk in 1..=count {
            let start = arrival.max(f64::from(chunk.saturating_sub(cached)) / rates.origin);
            arrival = start + send(start);
            stall = stall.max(lateness(chunk, arrival, rates));
        }
        Self {
            chunk_hit_ratio: f64::from(cached) / f64::from(count),
            stall,
            download: arrival,
        }
    }

    /// The same for a steady link to the viewer, in constant time.
    pub fn steady(cached: u32, count: u32, rates: Rates) -> Self {
        let arrival = |chunk: u32| {
            let fetched = f64::from(chunk.saturating_sub(cached));
            let client_bound = f64::from(chunk) / rates.client;
            if fetched == 0.0 {
                return client_bound;
            }
            client_bound
                .max(1.0 / rates.origin + fetched / rates.client)
                .max(fetched / rates.origin + 1.0 / rates.client)
        };
        // Lateness is convex over the cached chunks and over the others, so it peaks at an end.
        let stall = [1, cached, cached.saturating_add(1), count]
            .map(|chunk| chunk.min(count).max(1))
            .map(|chunk| lateness(chunk, arrival(chunk), rates))
            .into_iter()
            .fold(0.0, f64::max);
        Self {
            chunk_hit_ratio: f64::from(cached) / f64::from(count.max(1)),
            stall,
            download: arrival(count),
        }
    }

    /// Equation 10.
    pub fn reward(self) -> f64 {
        HIT_WEIGHT * self.chunk_hit_ratio
            - STALL_WEIGHT * self.stall
            - DOWNLOAD_WEIGHT * self.download
    }
}

/// How long after its turn to play a chunk arrives.
fn lateness(chunk: u32, arrival: f64, rates: Rates) -> f64 {
    arrival - f64::from(chunk - 1) / rates.play - STARTUP_DELAY
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_example_plays_without_stalls_from_two_prefixes() {
        let rates = |play| Rates {
            origin: 1.0,
            client: 1e9,
            play,
        };
        assert!(Playback::steady(0, 3, rates(2.0)).stall > 0.9);
        assert_eq!(Playback::steady(2, 3, rates(2.0)).stall, 0.0);
        assert_eq!(Playback::steady(1, 3, rates(0.5)).stall, 0.0);
    }

    #[test]
    fn the_closed_form_agrees_with_the_recurrence() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let [origin, client, play] = [(); 3].map(|()| 0.1 + rng.f64() * 5.0);
            let rates = Rates {
                origin,
                client,
                play,
            };
            let count = rng.u32(1..40);
            let cached = rng.u32(0..=count);
            let steady = Playback::steady(cached, count, rates);
            let exact = Playback::simulate(cached, count, rates, |_| 1.0 / client);
            assert!((steady.stall - exact.stall).abs() < 1e-9, "{rates:?}");
            assert!((steady.download - exact.download).abs() < 1e-9, "{rates:?}");
        }
    }
}
