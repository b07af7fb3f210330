//! The durable list of records, with their names for purges, in SQLite.
//!
//! A commit survives the process at once. It survives the machine after the next [`Catalogue::sync`].

use std::path::Path;

use anyhow::{Context, Result};
use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use super::row::Row;
use crate::store::purge::Visitor;

/// Each process's record ids and marks begin at a multiple of this, so a lost commit cannot cause a repeat.
const RUN: u64 = 1 << 40;
/// A small folder gets small pages.
const SMALL_LOG: u64 = 256 << 10;
const CACHE_KIB: u64 = 8 << 10;

/// The catalogue says something that cannot be true.
#[derive(Debug)]
pub struct Damaged;

impl std::fmt::Display for Damaged {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("the catalogue is damaged")
    }
}

pub fn is_damage(error: &anyhow::Error) -> bool {
    let code = |error: &rusqlite::Error| error.sqlite_error_code();
    let is_corrupt = |code| {
        matches!(
            code,
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
        )
    };
    error.is::<Damaged>() || error.downcast_ref().map(code).is_some_and(is_corrupt)
}

pub struct Catalogue {
    db: Connection,
    page: u64,
    /// How many rows and names one transaction may change, so that the log keeps within its room.
    pub batch: usize,
    /// It rises with each sync.
    pub mark: u64,
}

impl Catalogue {
    pub fn open(path: &Path, log_bytes: u64) -> Result<Self> {
        let db = Connection::open(path)?;
        db.execute_batch(&format!(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -{CACHE_KIB};
             PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON;"
        ))?;
        // Nothing is written to one that exists, so that it opens on a full disk.
        if !db.table_exists(None, "marks")? {
            let page = if log_bytes <= SMALL_LOG { 1024 } else { 4096 };
            db.execute_batch(&format!(
                "PRAGMA page_size = {page}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;
                 BEGIN;
                 CREATE TABLE records (id INTEGER PRIMARY KEY, row BLOB NOT NULL);
                 CREATE TABLE names (name BLOB, id INTEGER, PRIMARY KEY (name, id)) WITHOUT ROWID;
                 CREATE TABLE marks (id INTEGER PRIMARY KEY, mark INTEGER NOT NULL);
                 COMMIT;"
            ))?;
        }
        let number = |query| {
            db.query_row(query, [], |row| {
                row.get::<_, i64>(0).map(i64::cast_unsigned)
            })
        };
        let (page, mark) = (
            number("PRAGMA page_size")?,
            number("SELECT coalesce(max(mark), 0) FROM marks")?,
        );
        let pages = log_bytes / page;
        db.execute_batch(&format!(
            "PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {log_bytes}",
            pages / 2
        ))?;
        // A change that splits or joins pages writes about four.
        Ok(Self {
            db,
            page,
            batch: (pages / 8).max(1) as usize,
            mark,
        })
    }

    /// Gives this process's first record id. None may be used before the next sync.
    pub fn begin_run(&mut self) -> Result<u64> {
        self.mark = (self.mark / RUN + 1).checked_mul(RUN).context(Damaged)?;
        Ok(self.mark)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.db.execute_batch("PRAGMA synchronous = FULL")?;
        let written = self.db.execute(
            "REPLACE INTO marks VALUES (0, ?1)",
            [(self.mark + 1).cast_signed()],
        );
        self.db.execute_batch("PRAGMA synchronous = NORMAL")?;
        written?;
        self.mark += 1;
        Ok(())
    }

    /// The size of its file, without the log.
    pub fn bytes(&self) -> Result<u64> {
        let pages: i64 = self
            .db
            .prepare_cached("PRAGMA page_count")?
            .query_row([], |row| row.get(0))?;
        Ok(pages.cast_unsigned() * self.page)
    }

    /// Gives unused pages back to the file system.
    pub fn shrink(&self) -> Result<()> {
        let mut vacuum = self
            .db
            .prepare(&format!("PRAGMA incremental_vacuum({})", self.batch))?;
        while vacuum
            .query_map([], |_| Ok(()))?
            .collect::<Result<Vec<_>, _>>()?
            .len()
            == self.batch
        {}
        Ok(self.db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let transaction = self.db.unchecked_transaction()?;
        let result = work()?;
        transaction.commit()?;
        Ok(result)
    }

    pub fn get(&self, id: u64) -> Result<Option<Row>> {
        let mut select = self
            .db
            .prepare_cached("SELECT row FROM records WHERE id = ?1")?;
        let bytes: Option<Vec<u8>> = select
            .query_row([id.cast_signed()], |row| row.get(0))
            .optional()?;
        bytes
            .map(|bytes| Row::decode(&bytes).context(Damaged))
            .transpose()
    }

    pub fn insert(&self, id: u64, row: &Row) -> Result<()> {
        self.update(id, row)?;
        self.for_each_name("INSERT INTO names VALUES (?1, ?2)", id, row)
    }

    pub fn update(&self, id: u64, row: &Row) -> Result<()> {
        let mut replace = self
            .db
            .prepare_cached("REPLACE INTO records VALUES (?1, ?2)")?;
        replace.execute(params![id.cast_signed(), row.encode()])?;
        Ok(())
    }

    pub fn delete(&self, id: u64, row: &Row) -> Result<()> {
        self.db
            .prepare_cached("DELETE FROM records WHERE id = ?1")?
            .execute([id.cast_signed()])?;
        self.for_each_name("DELETE FROM names WHERE name = ?1 AND id = ?2", id, row)
    }

    fn for_each_name(&self, statement: &str, id: u64, row: &Row) -> Result<()> {
        let mut statement = self.db.prepare_cached(statement)?;
        for name in &row.names {
            statement.execute(params![name, id.cast_signed()])?;
        }
        Ok(())
    }

    /// Up to `count` rows after this id, oldest first.
    pub fn rows_after(&self, id: u64, count: usize) -> Result<Vec<(u64, Row)>> {
        let mut select = self
            .db
            .prepare_cached("SELECT id, row FROM records WHERE id > ?1 ORDER BY id")?;
        let rows = select.query_and_then([id.cast_signed()], |row| {
            let decoded = row
                .get_ref(1)?
                .as_blob()
                .ok()
                .and_then(Row::decode)
                .context(Damaged)?;
            Ok((row.get::<_, i64>(0)?.cast_unsigned(), decoded))
        })?;
        rows.take(count).collect()
    }

    /// Shows the visitor the names after this name and id, in order.
    pub fn names_after(&self, name: &[u8], id: u64, visit: Visitor<u64>) -> Result<()> {
        let query = "SELECT name, id FROM names WHERE (name, id) > (?1, ?2) ORDER BY name, id";
        let mut select = self.db.prepare_cached(query)?;
        let mut rows = select.query(params![name, id.cast_signed()])?;
        while let Some(row) = rows.next()? {
            if !visit(
                row.get_ref(0)?.as_blob().context(Damaged)?,
                row.get::<_, i64>(1)?.cast_unsigned(),
            ) {
                break;
            }
        }
        Ok(())
    }
}
