//! Reading the catalogue at a start, a step at a time, so that purges need not wait for the end.
//!
//! SQLite has no checksums, and a name that was lost would let its object escape a purge. So the names that
//! the rows list must add up to the names that the table has.

use anyhow::{Result, ensure};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::catalogue::{Catalogue, Damaged};
use super::row::Row;

const ROWS: usize = 4096;
const NAMES: usize = 4 * ROWS;

#[derive(Default)]
pub struct Loader {
    /// The last row and name that have been counted.
    row: u64,
    name: (Vec<u8>, u64),
    balance: u64,
}

fn weight(name: &[u8], id: u64) -> u64 {
    xxh3_64_with_seed(name, id)
}

impl Loader {
    /// The next rows, of which there may be none. `None` once the catalogue has proved whole.
    pub fn step(&mut self, catalogue: &Catalogue) -> Result<Option<Vec<(u64, Row)>>> {
        let rows = catalogue.rows_after(self.row, ROWS)?;
        for (id, row) in &rows {
            ensure!(*id > self.row, Damaged);
            self.row = *id;
            row.names
                .iter()
                .for_each(|name| self.balance ^= weight(name, *id));
        }
        if !rows.is_empty() {
            return Ok(Some(rows));
        }
        let ((name, id), mut count) = (self.name.clone(), 0);
        catalogue.names_after(&name, id, &mut |name, id| {
            self.balance ^= weight(name, id);
            count += 1;
            if count == NAMES {
                self.name = (name.to_vec(), id);
            }
            count < NAMES
        })?;
        if count == NAMES {
            ensure!(self.name > (name, id), Damaged);
            return Ok(Some(rows));
        }
        ensure!(self.balance == 0, Damaged);
        Ok(None)
    }

    /// Takes a deleted row out of whatever has been counted of it.
    pub fn forget(&mut self, id: u64, row: &Row) {
        for name in &row.names {
            if (id <= self.row) != ((name, id) <= (&self.name.0, self.name.1)) {
                self.balance ^= weight(name, id);
            }
        }
    }
}
