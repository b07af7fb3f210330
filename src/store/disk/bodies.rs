//! The file that holds every record. It is one file at any size, so a read needs no `open`.
//!
//! It begins with the catalogue's last durable mark. A catalogue with an earlier one has lost deletions.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::space::Extent;
use crate::store::heap::Buffer;

pub use rlcache_core::tiers::START;

#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// Fails unless the kernel has the bytes in memory.
    CachedOnly,
    Blocking,
}

pub struct Bodies(File);

impl Bodies {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        // SAFETY: it takes no pointer, and a failure changes nothing. Neighbouring records are unrelated.
        unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_RANDOM) };
        Ok(Self(file))
    }

    /// `None` if the file is new, emptied or damaged.
    pub fn mark(&self) -> Option<u64> {
        let mut words = [[0; 8]; 2];
        self.0.read_exact_at(words.as_flattened_mut(), 0).ok()?;
        let [mark, check] = words.map(u64::from_le_bytes);
        (check == !mark).then_some(mark)
    }

    pub fn set_mark(&self, mark: u64) -> io::Result<()> {
        self.0
            .write_all_at([mark, !mark].map(u64::to_le_bytes).as_flattened(), 0)
    }

    pub fn cut_to(&self, length: u64) -> io::Result<()> {
        if self.0.metadata()?.len() > length {
            self.0.set_len(length)
        } else {
            Ok(())
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    pub fn write<'a>(
        &self,
        extents: &[Extent],
        pieces: impl IntoIterator<Item = &'a [u8]>,
    ) -> io::Result<()> {
        let (mut extents, mut room) = (
            extents.iter(),
            Extent {
                offset: 0,
                length: 0,
            },
        );
        for mut piece in pieces {
            while !piece.is_empty() {
                if room.length == 0 {
                    room = *extents.next().ok_or(ErrorKind::WriteZero)?;
                }
                let length = room.length.min(piece.len() as u64);
                self.0
                    .write_all_at(&piece[..length as usize], room.offset)?;
                piece = &piece[length as usize..];
                room = Extent {
                    offset: room.offset + length,
                    length: room.length - length,
                };
            }
        }
        Ok(())
    }

    /// Fills `buffer`, going on from where an earlier call stopped.
    pub fn read(
        &self,
        extents: &[Extent],
        buffer: &mut Buffer,
        patience: Patience,
    ) -> io::Result<()> {
        let length = buffer.capacity();
        let flags = if patience == Patience::CachedOnly {
            libc::RWF_NOWAIT
        } else {
            0
        };
        let mut start = 0;
        for extent in extents {
            let end = length.min(start + extent.length as usize);
            while buffer.len() < end {
                let (done, room) = (buffer.len(), buffer.spare());
                let target = libc::iovec {
                    iov_base: room.as_mut_ptr().cast(),
                    iov_len: end - done,
                };
                let offset = extent.offset + (done - start) as u64;
                // SAFETY: its capacity is `length`, which `end` does not pass.
                match unsafe {
                    libc::preadv2(self.0.as_raw_fd(), &target, 1, offset as libc::off_t, flags)
                } {
                    0 => return Err(ErrorKind::UnexpectedEof.into()),
                    // SAFETY: the kernel has written that many bytes.
                    count @ 1.. => unsafe { buffer.advance(count as usize) },
                    _ => return Err(io::Error::last_os_error()),
                }
            }
            start = end;
        }
        Ok(())
    }
}
