//! The benchmark's inputs. A cell is one trace at one cache size: its first half warms the cache and
//! is all that a model may train on, and its second half is scored.

use crate::{
    learn::Workload,
    log::{self, Input, Span, Trace},
    sim::{self, Ratio, Ratios},
};
use anyhow::{Context, Result, ensure};
use rlcache_core::policy::{AdmissionName, EvictionName, Settings, eviction::Baseline};
use serde::Deserialize;
use std::path::Path;

#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Whole,
    /// The first half stands in for the trace, so that nothing is tuned on what is scored.
    FirstHalf,
}

/// A line of peers.tsv.
#[derive(Deserialize)]
pub struct Peer {
    trace: String,
    cache_bytes: u64,
    pub policy: String,
    object_hit_ratio: f64,
    byte_hit_ratio: f64,
}

impl Peer {
    pub fn hit_ratio(&self, ratio: Ratio) -> f64 {
        match ratio {
            Ratio::Objects => self.object_hit_ratio,
            Ratio::Bytes => self.byte_hit_ratio,
        }
    }
}

pub struct Site {
    pub name: String,
    trace: Trace,
    peers: Vec<Peer>,
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub site: &'a Site,
    pub capacity: u64,
}

impl Site {
    pub fn span(&self) -> Span<'_> {
        self.trace.all()
    }

    pub fn first_half(&self) -> Span<'_> {
        self.span().split(0.5).0
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        let mut capacities: Vec<u64> = self.peers.iter().map(|peer| peer.cache_bytes).collect();
        capacities.sort_unstable();
        capacities.dedup();
        capacities.into_iter().map(|capacity| Cell {
            site: self,
            capacity,
        })
    }

    /// The first half, with the same shares of its unique bytes as cache sizes.
    fn halved(&self) -> Result<Self> {
        let (span, mut peers) = (self.first_half(), Vec::new());
        let admissions = [AdmissionName::SecondHit, AdmissionName::AdaptSize];
        let admissions = admissions.map(|admission| (admission.name(), admission, Baseline::Lru));
        let evictions =
            Baseline::ALL.map(|eviction| (eviction.name(), AdmissionName::All, eviction));
        for cell in self.cells() {
            let cache_bytes = (cell.capacity as f64 * span.unique_bytes() as f64
                / self.span().unique_bytes() as f64) as u64;
            for &(policy, admission, eviction) in admissions.iter().chain(&evictions) {
                let (admission, eviction) =
                    (Some(admission), Some(EvictionName::Baseline(eviction)));
                let settings = Settings {
                    admission,
                    eviction,
                    ..sim::settings(span, cache_bytes)
                };
                let score = sim::replay(span, &settings, &[], span.len() / 2)?;
                peers.push(Peer {
                    trace: self.name.clone(),
                    cache_bytes,
                    policy: policy.into(),
                    object_hit_ratio: score.object_hit_ratio(),
                    byte_hit_ratio: score.byte_hit_ratio(),
                });
            }
        }
        Ok(Self {
            name: self.name.clone(),
            trace: Trace::from_requests(span.requests()),
            peers,
        })
    }
}

impl<'a> Cell<'a> {
    pub fn peers(self) -> impl Iterator<Item = &'a Peer> {
        self.site
            .peers
            .iter()
            .filter(move |peer| peer.cache_bytes == self.capacity)
    }

    pub fn workload(self) -> Workload<'a> {
        Workload::new(self.site.span(), self.capacity, 0)
    }

    pub fn score(self, model: &[u8]) -> Result<Ratios> {
        self.workload().replay(model, self.warmup())
    }

    pub fn warmup(self) -> usize {
        self.site.first_half().len()
    }

    /// The first two columns of a table.
    pub fn label(self) -> String {
        let share = 100.0 * self.capacity as f64 / self.site.span().unique_bytes() as f64;
        format!("{} | {share:.0}%", self.site.name)
    }
}

pub fn median_of(runs: &[Ratios]) -> Ratios {
    let median = |ratio| super::median(runs.iter().map(|run| run.get(ratio)).collect());
    Ratios {
        objects: median(Ratio::Objects),
        bytes: median(Ratio::Bytes),
    }
}

pub fn read(folder: &Path, scope: Scope) -> Result<Vec<Site>> {
    let path = folder.join("peers.tsv");
    let peers: Vec<Peer> = csv::ReaderBuilder::new()
        .delimiter(b'\t')
        .from_path(&path)
        .and_then(|reader| reader.into_deserialize().collect())
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!peers.is_empty(), "{} lists no traces", path.display());
    let mut sites: Vec<Site> = Vec::new();
    for peer in peers {
        match sites.iter_mut().find(|site| site.name == peer.trace) {
            Some(site) => site.peers.push(peer),
            None => {
                let trace = log::read(&Input::file(folder.join(format!("{}.tr.gz", peer.trace))))?;
                sites.push(Site {
                    name: peer.trace.clone(),
                    trace,
                    peers: vec![peer],
                });
            }
        }
    }
    match scope {
        Scope::Whole => Ok(sites),
        Scope::FirstHalf => sites.iter().map(Site::halved).collect(),
    }
}
