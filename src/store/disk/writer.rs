//! The one thread that changes the disk tier's files, and what it does when they fail.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Error, Result};

use super::catalogue::is_damage;
use super::format1::Migration;
use super::state::{Caller, Order, Phase, Release, Scope};
use super::volume::Volume;
use super::{Disk, count_write, record};
use crate::metrics::METRICS;
use crate::store::object::Object;
use crate::store::receipt::Durability;

/// How long writes gather, unless someone waits.
const LINGER: Duration = Duration::from_millis(20);
/// Evictions are made durable this often, so that a request seldom has to wait for it.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// The bytes written between two looks at the orders.
const ROUND_BYTES: u64 = 4 << 20;
/// This many queued bytes do not linger.
pub const WAKE_AT: u64 = 1 << 20;

pub struct Writer {
    disk: Arc<Disk>,
    volume: Option<Volume>,
    migration: Option<Migration>,
    /// Present while the disk is failing.
    retry_at: Option<Instant>,
    synced_at: Instant,
    /// The folder has missed a removal, and must be emptied before it is opened again.
    is_tainted: bool,
    /// No record is left in the folder, so no removal can be undone.
    is_empty: bool,
}

impl Writer {
    /// Runs until the folder is released. The caller has its lock.
    pub fn run(disk: Arc<Disk>) -> Option<Release> {
        let now = Instant::now();
        let mut writer = Self {
            disk,
            volume: None,
            migration: None,
            retry_at: None,
            synced_at: now,
            is_tainted: false,
            is_empty: false,
        };
        writer.open();
        loop {
            let is_busy = writer.round();
            let mut state = writer.disk.state.write();
            if state.phase == Phase::Released {
                return state.release.take();
            }
            if !is_busy && state.release.is_none() {
                drop(state);
                std::thread::park_timeout(LINGER);
            }
        }
    }

    /// Says whether more work waits.
    fn round(&mut self) -> bool {
        let (orders, waiters, must_sync, is_last) = {
            let mut state = self.disk.state.write();
            state.round += 1;
            let is_last =
                state.release.is_some() && (state.queue.is_empty() || state.phase != Phase::Open);
            if is_last {
                state.phase = Phase::Released;
            }
            let is_due = state.has_unsynced()
                && self.retry_at.is_none()
                && self.synced_at.elapsed() >= SYNC_INTERVAL;
            (
                take(&mut state.orders),
                take(&mut state.waiters),
                is_due || is_last,
                is_last,
            )
        };
        self.carry_out(&orders);
        if self.disk.state.read().phase == Phase::Loaded {
            self.disk.state.write().phase = Phase::Open;
            self.disk.opened.send_replace(true);
        }
        let objects = self.take_writes();
        if must_sync || !waiters.is_empty() {
            let has_client = waiters.iter().any(|(caller, _)| *caller == Caller::Client);
            let durability = self.sync(if has_client {
                Caller::Client
            } else {
                Caller::Operator
            });
            let mut state = self.disk.state.write();
            if durability.is_ok() || self.volume.is_none() {
                state.synced();
            }
            state.asked = (!state.waiters.is_empty()).then(Instant::now);
            drop(state);
            waiters
                .into_iter()
                .for_each(|(_, waiter)| drop(waiter.send(durability.clone())));
        }
        if let Err(error) = self.write(&objects) {
            self.fail(&error);
        }
        self.finish_writes(&objects);
        if is_last {
            return false;
        }
        self.advance().unwrap_or_else(|error| {
            self.fail(&error);
            false
        })
    }

    fn open(&mut self) {
        let open = |disk: &Arc<Disk>| Ok((Volume::open(disk)?, Migration::open(&disk.folder)?));
        if self.is_tainted && self.empty().is_err() {
            return;
        }
        let opened = open(&self.disk).or_else(|error: Error| {
            if !is_damage(&error) {
                return Err(error);
            }
            self.report(&error);
            self.empty().map_err(Error::msg)?;
            open(&self.disk)
        });
        match opened {
            Ok((mut volume, migration)) => {
                let marked = volume.mark();
                (self.volume, self.migration, self.is_empty) = (Some(volume), migration, false);
                match marked {
                    Ok(()) => self.recover(),
                    Err(error) => self.refuse_writes(&error),
                }
            }
            Err(error) => self.refuse_writes(&error),
        }
    }

    fn carry_out(&mut self, orders: &[Order]) {
        for order in orders {
            let done = match &mut self.volume {
                Some(volume) => volume.carry_out(order),
                None => {
                    self.is_tainted = !self.is_empty;
                    Ok(())
                }
            };
            let done = done.and_then(|()| {
                self.migration
                    .as_mut()
                    .map_or(Ok(()), |migration| migration.carry_out(order))
            });
            if let Err(error) = done {
                self.refuse_writes(&error);
                self.empty().ok();
            }
            if let Scope::Purge(sequence, _) = order.scope {
                self.disk.purged_up_to.store(sequence.0, SeqCst);
            }
        }
    }

    /// The next objects to write. The garbage that makes room for them is taken with them.
    fn take_writes(&mut self) -> Vec<Arc<Object>> {
        let (mut state, mut objects, mut bytes) = (self.disk.state.write(), Vec::new(), 0);
        while (state.phase == Phase::Open && bytes < ROUND_BYTES || state.refuses_writes)
            && let Some(object) = state.queue.pop_front()
        {
            bytes += record::length(&object);
            if state.index.is_queued(&object) {
                objects.push(object);
            } else {
                state.queued_bytes -= record::length(&object);
            }
        }
        let garbage = take(&mut state.garbage);
        drop(state);
        if let Some(volume) = &mut self.volume {
            volume.collect(garbage);
        }
        objects
    }

    fn write(&mut self, mut objects: &[Arc<Object>]) -> Result<()> {
        let Some(volume) = self.volume.as_mut().filter(|_| self.retry_at.is_none()) else {
            return Ok(());
        };
        volume.commit_backlog()?;
        while !objects.is_empty() {
            volume.fit(0)?;
            let written = volume.write(objects)?;
            let (done, rest) = objects.split_at(written.len());
            let mut state = self.disk.state.write();
            for (object, (id, row)) in done
                .iter()
                .zip(written)
                .filter_map(|(object, at)| Some((object, at?)))
            {
                state.place(object, id, row);
                count_write("written", object);
            }
            objects = rest;
        }
        Ok(())
    }

    /// Drops those that could not be written.
    fn finish_writes(&self, objects: &[Arc<Object>]) {
        let mut state = self.disk.state.write();
        for object in objects {
            state.queued_bytes -= record::length(object);
            if state.index.is_queued(object) {
                state.remove(object.key());
                count_write("dropped", object);
            }
        }
        self.disk.drained.notify_waiters();
    }

    fn sync(&mut self, caller: Caller) -> Durability {
        self.synced_at = Instant::now();
        let Some(volume) = &mut self.volume else {
            return if self.is_tainted {
                self.empty()
            } else {
                Ok(())
            };
        };
        let synced = volume
            .sync()
            .and_then(|()| self.migration.as_mut().map_or(Ok(()), Migration::sync));
        let Err(error) = synced else { return Ok(()) };
        self.fail(&error);
        match caller {
            _ if self.is_empty => Ok(()),
            Caller::Client => self.empty(),
            Caller::Operator => Err(format!("{} cannot be written: {error:#}", self.disk.folder)),
        }
    }

    /// Does a step of opening the tier, or tries a failing disk again. Says whether more work waits.
    fn advance(&mut self) -> Result<bool> {
        if self
            .retry_at
            .is_some_and(|retry_at| retry_at <= Instant::now())
        {
            self.retry_at = Some(Instant::now() + RETRY_AFTER);
            match &mut self.volume {
                Some(volume) => volume.probe().map(|()| self.recover())?,
                None => self.open(),
            }
        }
        let Some(volume) = &mut self.volume else {
            return Ok(false);
        };
        if self.disk.state.read().phase == Phase::Open {
            return Ok(self.disk.state.read().queued_bytes >= WAKE_AT);
        }
        if !volume.is_loaded() {
            volume.load()?;
        } else if let Some(migration) = &mut self.migration {
            if self.retry_at.is_some() {
                return Ok(false);
            }
            if !migration.step(&self.disk, volume)? {
                self.migration = None;
            }
        } else {
            self.disk.first_id.store(volume.next_id(), SeqCst);
            self.disk.state.write().phase = Phase::Loaded;
            volume.fit(0)?;
        }
        Ok(true)
    }

    fn recover(&mut self) {
        if self.retry_at.take().is_some() {
            log::info!("the disk tier works again");
        }
        self.disk.state.write().refuses_writes = false;
        METRICS.disk_up.set(1);
    }

    fn fail(&mut self, error: &Error) {
        self.refuse_writes(error);
        if is_damage(error) && self.empty().is_ok() {
            self.open();
        }
    }

    /// What is there is still served.
    fn refuse_writes(&mut self, error: &Error) {
        if self.retry_at.is_none() {
            self.report(error);
        }
        self.retry_at
            .get_or_insert_with(|| Instant::now() + RETRY_AFTER);
        self.disk.state.write().refuses_writes = true;
        if self.volume.is_none() {
            self.disk.opened.send_replace(true);
        }
        METRICS.disk_up.set(0);
    }

    fn report(&self, error: &Error) {
        log::error!(
            "the disk tier in {} is failing: {error:#}",
            self.disk.folder
        );
        METRICS.disk_errors.inc();
    }

    /// The last way to make a removal hold.
    fn empty(&mut self) -> Durability {
        {
            let mut state = self.disk.state.write();
            state.clear();
            if state.phase != Phase::Released {
                state.phase = Phase::Closed;
            }
        }
        let (folder, was_tainted) = (&self.disk.folder, self.is_tainted);
        let emptied = Migration::abandon(folder).and_then(|()| folder.empty("bodies"));
        (self.volume, self.migration) = (None, None);
        (self.is_empty, self.is_tainted) = (emptied.is_ok(), emptied.is_err());
        let emptied = emptied
            .map_err(|error| format!("{folder} can be neither written nor emptied: {error}"));
        match &emptied {
            Ok(()) => log::error!(
                "emptied the disk tier, since a purge or a replaced version could have been undone"
            ),
            Err(why) if !was_tainted => log::error!("{why}; empty it before the next start"),
            Err(_) => {}
        }
        emptied
    }
}
