//! Why an exchange gave no response, or no whole one.

use std::io::{self, ErrorKind};

use crate::metrics::METRICS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Connect,
    Timeout,
    Closed,
    Malformed,
    /// The object changed between two of its parts.
    Changed,
}

impl Failure {
    pub(super) fn of(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::TimedOut => Self::Timeout,
            ErrorKind::InvalidData => Self::Malformed,
            _ => Self::Closed,
        }
    }

    /// Its token in `Cache-Status`.
    pub fn detail(self) -> &'static str {
        match self {
            Self::Connect => "origin-connect",
            Self::Timeout => "origin-timeout",
            Self::Closed => "origin-closed",
            Self::Malformed => "origin-malformed",
            Self::Changed => "origin-changed",
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::other(failure.detail())
    }
}

/// Whom an exchange is with. Only origins' are counted.
#[derive(Clone, Copy, PartialEq)]
pub enum Party {
    Origin,
    /// The node that owns the URL.
    Owner,
}

impl Party {
    pub(super) fn count(self, failure: Failure) -> Failure {
        if self == Self::Origin {
            let kind = &failure.detail()["origin-".len()..];
            METRICS.origin_errors.with_label_values(&[kind]).inc();
        }
        failure
    }

    pub(super) fn failed(self, error: &io::Error) -> Failure {
        self.count(Failure::of(error))
    }

    pub(super) fn count_bytes(self, data: Option<&bytes::Bytes>) {
        if let (Self::Origin, Some(data)) = (self, data) {
            METRICS.origin_bytes.inc_by(data.len() as u64);
        }
    }

    pub(super) fn count_latency(self, sent: std::time::Instant) {
        if self == Self::Origin {
            METRICS.origin_latency.observe(sent.elapsed().as_secs_f64());
        }
    }
}
