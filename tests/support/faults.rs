//! Things that go wrong around a proxy: a stepped clock, a full disk, and a successor that outlives its parent.

use std::fs;
use std::process::Command;

use super::{Launch, Proxy, eventually};

impl Launch {
    /// Its time of day can be set with [`Proxy::set_clock`].
    pub fn with_own_clock(self) -> Self {
        let (library, mut cc) = (self.path("clock.so"), Command::new("cc"));
        cc.args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"])
            .arg(&library);
        assert!(
            cc.arg(concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/tests/support/clock.c"
            ))
            .status()
            .unwrap()
            .success()
        );
        self.env("LD_PRELOAD", library)
    }
}

/// A process that an upgrade has started. Dropping it kills it.
pub struct Successor(pub libc::pid_t);

impl Drop for Successor {
    fn drop(&mut self) {
        signal(self.0, libc::SIGKILL);
        eventually("the successor ends", || !is_running(self.0));
    }
}

pub fn signal(pid: libc::pid_t, signal: libc::c_int) {
    if is_running(pid) {
        // SAFETY: `kill` touches no memory.
        unsafe { libc::kill(pid, signal) };
    }
}

/// Whether any of its threads is left. No one may have reaped it.
pub fn is_running(pid: libc::pid_t) -> bool {
    thread_states(pid).any(|state| !state.contains(") Z "))
}

/// Whether SIGSTOP has reached all its threads.
pub fn is_stopped(pid: libc::pid_t) -> bool {
    thread_states(pid).all(|state| state.contains(") T "))
}

fn thread_states(pid: libc::pid_t) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten();
    threads
        .flatten()
        .flat_map(|thread| fs::read_to_string(thread.path().join("stat")))
}

impl Proxy {
    /// Puts its clock this many seconds ahead of the machine's.
    pub fn set_clock(&self, seconds: i64) {
        std::os::unix::fs::symlink(seconds.to_string(), self.path("clock.new")).unwrap();
        fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }

    /// The process that serves now.
    pub fn pid(&self) -> libc::pid_t {
        self.status()["pid"].as_i64().unwrap() as _
    }

    #[track_caller]
    pub fn upgrade(&self) -> Successor {
        let old = self.pid();
        signal(old, libc::SIGUSR2);
        eventually("a new process serves", || self.pid() != old);
        Successor(self.pid())
    }

    /// Makes writes past this offset fail, as on a full disk. It needs no privileges.
    pub fn limit_file_size(&self, bytes: u64) {
        let limit = libc::rlimit {
            rlim_cur: bytes,
            rlim_max: libc::RLIM_INFINITY,
        };
        // SAFETY: `limit` outlives the call, and the old limit may be null.
        assert_eq!(
            unsafe { libc::prlimit(self.pid(), libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut()) },
            0
        );
    }
}
