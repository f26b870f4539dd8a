//! The options that a limiter follows.

use crate::config::Config;
use crate::types::Nanos;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) max_running: usize,
    pub(super) max_queued: usize,
    pub(super) timeout: Nanos,
}

impl From<&Config> for Limits {
    fn from(config: &Config) -> Self {
        Self {
            max_running: config.max_concurrent_loads.unwrap_or(usize::MAX),
            max_queued: config.max_queued_loads.unwrap_or(usize::MAX),
            timeout: config.load_timeout().into(),
        }
    }
}
