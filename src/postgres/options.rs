//! The settings of a `Changes`, checked and with the defaults filled in.

use std::time::Duration;

use crate::config::{Config, shown};

/// Quicker than a person reloads a page, and a small load on Postgres.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Enough to connect to a busy server, and a small part of the default grace.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than most outages. A reader that is away for longer has outlived its grace anyway.
const RETENTION: Duration = Duration::from_secs(300);
/// Under a megabyte of typical keys, and 100,000 a second at the default interval.
const MAX_CHANGES: u32 = 10_000;
/// A poll scans ten times as many rows, which must end well within the call timeout.
const MOST_MAX_CHANGES: u32 = 1_000_000;
/// Postgres takes a timeout as 31 bits of milliseconds. Nobody needs as much.
const LONGEST_WAIT: Duration = Duration::from_secs(3_600);
/// Two polls fit in the shortest grace that an entry gets.
pub(super) const POLLS_PER_GRACE: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Options {
    pub(super) poll_interval: Duration,
    pub(super) call_timeout: Duration,
    pub(super) retention: Duration,
    pub(super) max_changes: u32,
}

impl Options {
    pub(super) fn of(config: &Config) -> Self {
        Self {
            poll_interval: config.postgres_poll_interval.unwrap_or(POLL_INTERVAL),
            call_timeout: config.postgres_call_timeout.unwrap_or(CALL_TIMEOUT),
            retention: config.postgres_retention.unwrap_or(RETENTION),
            max_changes: config.postgres_max_changes.unwrap_or(MAX_CHANGES),
        }
    }

    pub(super) fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for (key, wait) in [
            ("postgres_poll_interval", self.poll_interval),
            ("postgres_call_timeout", self.call_timeout),
        ] {
            if !(Duration::from_millis(1)..=LONGEST_WAIT).contains(&wait) {
                problems.push(format!(
                    "{key} ({}) must be from 1ms to {}",
                    shown(wait),
                    shown(LONGEST_WAIT)
                ));
            }
        }
        if self.retention <= self.poll_interval {
            problems.push(format!(
                "postgres_retention ({}) must be longer than postgres_poll_interval ({}), \
                 or changes are trimmed before they are read",
                shown(self.retention),
                shown(self.poll_interval)
            ));
        }
        if !(1..=MOST_MAX_CHANGES).contains(&self.max_changes) {
            problems.push(format!(
                "postgres_max_changes ({}) must be from 1 to {MOST_MAX_CHANGES}",
                self.max_changes
            ));
        }
        problems
    }
}
