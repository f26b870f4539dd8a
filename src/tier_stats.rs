//! How a cache's Redis tier stands, and what it has done.

use crate::sync::{AtomicU64, Ordering};

/// Whether a cache is in touch with its fleet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TierState {
    /// Some partition is not connected, or has yet to catch up. Every cache starts so.
    #[default]
    Down,
    /// Every partition is connected and has caught up.
    Up,
}

/// Why a tier is down. The log has the server's own words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TierFault {
    /// No connection could be made, or it broke.
    Unreachable,
    /// The server did not answer in time.
    Timeout,
    /// The password is wrong or missing, or the user lacks a permission.
    Denied,
    /// The server is a replica, or its part of a Cluster is moving.
    NotMaster,
    /// The fleet uses another number of partitions, or a newer format.
    Incompatible,
    /// Any other refusal.
    Other,
}

/// Declares the stats, and a shared counter for each count in them.
macro_rules! tier_stats {
    ($(#[doc = $help:literal] $name:ident,)*) => {
        /// How a cache's Redis tier stands, and what it has done since the cache was built.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct TierStats {
            /// Whether the cache is in touch with its fleet.
            pub state: TierState,
            /// Why it is not, once an attempt has failed.
            pub fault: Option<TierFault>,
            /// Invalidations that Redis has yet to acknowledge.
            pub invalidations_queued: u64,
            $(#[doc = $help] pub $name: u64,)*
        }

        #[derive(Default)]
        pub(crate) struct TierCounters {
            $(pub(crate) $name: SharedCounter,)*
        }

        impl TierCounters {
            pub(crate) fn read(&self) -> TierStats {
                TierStats {
                    $($name: self.$name.0.load(Ordering::Acquire),)*
                    ..TierStats::default()
                }
            }
        }

        /// Each count's metric, help text and place in the stats.
        #[cfg(any(
            feature = "metrics",
            feature = "metrics-024",
            feature = "opentelemetry",
            feature = "prometheus"
        ))]
        pub(crate) const TIER_COUNTS: &[(&str, &str, fn(&TierStats) -> u64)] = &[$((
            concat!("cortado_redis_", stringify!($name), "_total"),
            $help.trim_ascii(),
            |stats| stats.$name,
        )),*];
    };
}

tier_stats! {
    /// Keys whose value came from Redis.
    shared_hits,
    /// Keys that this instance won the lease to load.
    shared_misses,
    /// Keys that waited for another instance's load.
    lease_waits,
    /// Keys that went to the origin with no lease, as Redis was away or a wait was too long.
    bypasses,
    /// Values given to Redis.
    stores,
    /// Values not given or not taken, as their key was invalidated during the load.
    refused_stores,
    /// Values in Redis that could not be decoded, and were loaded again.
    undecodable,
    /// Keys and values that were too large to send, or could not be encoded.
    unshareable,
    /// Calls and connections that failed.
    errors,
    /// Invalidations that Redis acknowledged.
    invalidations_sent,
    /// Other instances' invalidations that were applied here.
    invalidations_received,
    /// Times that invalidations were found to be lost.
    gaps,
    /// Times that a full outbox became one clear-all.
    overflows,
    /// Times that a partition connected.
    connections,
}

/// A count that any thread adds to. Each addition goes with a network call, which costs far more.
#[derive(Default)]
pub(crate) struct SharedCounter(AtomicU64);

impl SharedCounter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Release);
    }
}
