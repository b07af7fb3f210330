//! The cache line: videos in order of use, each with the chunks that are cached.
//!
//! An ordinary object is a video that has a head and no chunks, so both kinds share one order.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::Rates;
use crate::policy::eviction::{PerSlot, Slot};
use crate::policy::{Key, Request};

#[derive(Default)]
pub struct Video {
    stamp: u64,
    /// The object stored under the video's own key: its headers, or a whole ordinary object.
    head: Option<Slot>,
    chunks: BTreeMap<u32, Slot>,
    /// The number of chunks in the whole video.
    pub count: u32,
    pub bytes: u64,
    /// How many leading chunks to keep, once that is decided for the current viewing.
    pub target: Option<u32>,
    /// The rates at its last viewing.
    pub rates: Option<Rates>,
}

impl Video {
    pub fn cached(&self) -> u32 {
        self.chunks.len() as u32
    }
}

#[derive(Clone, Copy, Default)]
struct Place {
    video: Key,
    chunk: Option<u32>,
    size: u64,
}

#[derive(Default)]
pub struct Line {
    videos: FxHashMap<Key, Video>,
    order: BTreeMap<u64, Key>,
    places: PerSlot<Place>,
    stamps: u64,
    bytes: u64,
}

impl Line {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&self, video: Key) -> Option<&Video> {
        self.videos.get(&video)
    }

    /// The least recently used first.
    pub fn videos(&self) -> impl Iterator<Item = (Key, &Video)> {
        self.order.values().map(|key| (*key, &self.videos[key]))
    }

    /// Moves a video to the head of the line, if any of it is cached.
    pub fn renew(&mut self, key: Key) -> Option<&mut Video> {
        let video = self.videos.get_mut(&key)?;
        if video.stamp != self.stamps {
            self.order.remove(&video.stamp);
            self.stamps += 1;
            video.stamp = self.stamps;
            self.order.insert(video.stamp, key);
        }
        Some(video)
    }

    pub fn insert(&mut self, slot: Slot, request: &Request) {
        let key = request.part.map_or(request.key, |part| part.whole);
        let video = self.videos.entry(key).or_insert_with(|| {
            self.stamps += 1;
            self.order.insert(self.stamps, key);
            Video {
                stamp: self.stamps,
                ..Video::default()
            }
        });
        match request.part {
            Some(part) => {
                video.chunks.insert(part.index, slot);
                video.count = part.count;
            }
            None => video.head = Some(slot),
        }
        video.bytes += request.size;
        self.bytes += request.size;
        let place = Place {
            video: key,
            chunk: request.part.map(|part| part.index),
            size: request.size,
        };
        self.places.set(slot, place);
    }

    pub fn remove(&mut self, slot: Slot) {
        let place = self.places[slot];
        let Some(video) = self.videos.get_mut(&place.video) else {
            return;
        };
        match place.chunk {
            Some(index) => video.chunks.remove(&index),
            None => video.head.take(),
        };
        video.bytes -= place.size;
        self.bytes -= place.size;
        if video.head.is_none() && video.chunks.is_empty() {
            self.order.remove(&video.stamp);
            self.videos.remove(&place.video);
        }
    }

    /// The last chunk of the least recently used video. Its head goes after all its chunks,
    /// which cannot be served without it.
    pub fn tail(&self) -> Option<Slot> {
        let (_, video) = self.videos().next()?;
        video.chunks.values().next_back().copied().or(video.head)
    }
}
