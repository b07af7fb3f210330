//! The files in which foyer 0.22 kept the entries of disk format 1. Its numbers are big-endian.
//!
//! A block is a run of blobs. Each opens with a page that lists its entries: an xxh64 of the rest of the page,
//! a count, and each entry's hash, sequence number, offset and length.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use rlcache_core::policy::Key;
use xxhash_rust::xxh64::xxh64;

const PAGE: u64 = 4096;
const NAME: &str = "foyer-storage-direct-fs-";
/// Two lengths, the hash, the sequence number, an xxh64 of the value and key, and a magic number.
const ENTRY_HEADER: usize = 36;

#[derive(Clone, Copy)]
pub struct Place {
    pub hash: u64,
    /// Of two entries with one key, the later counts.
    pub sequence: u64,
    offset: u64,
    length: u32,
}

pub struct Block {
    pub path: PathBuf,
    pub bytes: u64,
    /// Oldest first.
    pub places: Vec<Place>,
}

pub fn hash(key: Key) -> u64 {
    xxh64(&key.0.to_ne_bytes(), 0)
}

pub fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(dir) {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            ) =>
        {
            return Ok(Vec::new());
        }
        entries => entries?.collect::<io::Result<Vec<_>>>()?,
    };
    let blocks = entries
        .iter()
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(NAME));
    Ok(blocks.map(fs::DirEntry::path).collect())
}

impl Block {
    pub fn scan(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let mut block = Self {
            path: path.to_owned(),
            bytes: file.metadata()?.len(),
            places: Vec::new(),
        };
        let (mut start, mut page) = (0, [0; PAGE as usize]);
        while start + PAGE <= block.bytes {
            file.read_exact_at(&mut page, start)?;
            let mut listing = &page[..];
            if listing.get_u64() != xxh64(listing, 0) {
                break;
            }
            let (count, mut next) = (listing.get_u32() as usize, block.bytes);
            for mut entry in listing.chunks_exact(24).take(count) {
                let (hash, sequence, offset, length) = (
                    entry.get_u64(),
                    entry.get_u64(),
                    entry.get_u32(),
                    entry.get_u32(),
                );
                // What follows the newest blob is left from the block's earlier use.
                if block
                    .places
                    .last()
                    .is_some_and(|last| last.sequence > sequence)
                {
                    return Ok(block);
                }
                let offset = start + u64::from(offset);
                next = offset + u64::from(length).next_multiple_of(PAGE);
                block.places.push(Place {
                    hash,
                    sequence,
                    offset,
                    length,
                });
            }
            start = next.max(start + PAGE);
        }
        Ok(block)
    }

    /// An entry's value, or `None` if it is damaged.
    pub fn read(&self, place: Place) -> Option<Bytes> {
        let mut entry = vec![0; place.length as usize];
        File::open(&self.path)
            .ok()?
            .read_exact_at(&mut entry, place.offset)
            .ok()?;
        let (header, content) = entry.split_at_checked(ENTRY_HEADER)?;
        let ((hashed, checksum), (sized, key)) =
            ((&header[8..], &header[24..32]), content.split_last_chunk()?);
        let is_whole = checksum == xxh64(content, 0).to_be_bytes()
            && hashed.starts_with(&place.hash.to_be_bytes())
            && hash(Key(u64::from_le_bytes(*key))) == place.hash;
        // The value follows its length.
        sized
            .get(8..)
            .filter(|_| is_whole)
            .map(Bytes::copy_from_slice)
    }
}
