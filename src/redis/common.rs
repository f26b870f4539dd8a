//! What all the partitions of one cache share.

use std::time::Instant;

use super::message::Instance;
use super::options::Options;
use crate::sync::{AtomicBool, Mutex};
use crate::tier_stats::TierCounters;
use crate::types::Tick;

pub(super) struct Common {
    pub(super) cache: String,
    pub(super) options: Options,
    pub(super) instance: Instance,
    pub(super) built: Instant,
    pub(super) counters: TierCounters,
    /// Whether partition 0, which every fleet has, has refused this instance. Its other partitions
    /// may be ones that the fleet's invalidations never reach.
    pub(super) is_incompatible: AtomicBool,
    /// When each partition last knew that it had heard everything.
    pub(super) caught_up: Mutex<Vec<Tick>>,
}
