//! What a failed load leaves behind: its key's back-off and last error, and a later refresh.

use super::context::LoadContext;
use crate::error::{ErrorKind, FailureClass, LoadError};
use crate::panics::{Contained, quietly};
use crate::store::{Delays, FailedKey, StripeTxn};
use crate::types::{CacheKey, CacheValue, FlightId, Nanos};

/// A failed refresh is retried after a quarter of the entry's age, within these limits: soon
/// enough to get several tries before a typical expiry, and never at every read.
const RETRY_SOONEST: Nanos = Nanos::from_millis(100);
const RETRY_LATEST: Nanos = Nanos::from_millis(30_000);
const RETRY_AGE_DIVISOR: u64 = 4;
/// How long a key that has an entry and no back-off keeps its last error: time for an operator to ask.
const ERROR_KEPT: Nanos = Nanos::from_millis(300_000);

/// Starts or lengthens the key's back-off, keeps its error, and puts off its entry's next refresh.
pub(super) fn put_off_next_load<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    txn: &mut StripeTxn<K, V>,
    failed: &mut FailedKey<K>,
    failure: &LoadError,
) {
    let (core, hash) = (cx.core(), failed.hash);
    let entry = (failed.key.as_ref()).and_then(|key| txn.table().get(hash, key));
    let entry = entry.map(|entry| {
        (
            entry.bucket(),
            entry.is_marked_stale(),
            entry.meta().deadlines.written,
        )
    });
    let is_outage = failure.class == FailureClass::Shared
        && matches!(
            failure.error.kind(),
            ErrorKind::Load | ErrorKind::Timeout | ErrorKind::Panicked
        );
    let backoff = cx.options().backoff().filter(|_| is_outage);
    failed.error = Some(failure.error.clone());
    (failed.refuses_misses, failed.has_entry) = (backoff.is_some(), entry.is_some());
    // A marked entry is due whatever its times say, and may have none.
    let for_mark = entry
        .filter(|&(_, is_marked, _)| is_marked)
        .map(|_| (RETRY_SOONEST, RETRY_LATEST));
    let (now, asked) = (core.clock().now(), failure.retry_after.map(Nanos::from));
    let random_share = core.random_share(hash, now);
    let until = match backoff.or(for_mark) {
        Some((min, max)) => txn.back_off(
            failed,
            Delays {
                min,
                max,
                asked,
                random_share,
            },
            now,
        ),
        None if entry.is_some() => {
            txn.back_off(failed, Delays::only_remember(ERROR_KEPT), now);
            None
        }
        None => None,
    };
    if let Some((bucket, _, written)) = entry {
        let by_age =
            Nanos(now.since(written).0 / RETRY_AGE_DIVISOR).clamp(RETRY_SOONEST, RETRY_LATEST);
        txn.postpone_refresh(bucket, until.unwrap_or(now + asked.unwrap_or(by_age)));
    }
}

/// The same for a flight that goes on, since its followers cannot have its leader's error.
#[cold]
pub(super) fn note_private_failure<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    id: FlightId,
    failure: &LoadError,
) {
    let mut failed = Contained::new(None);
    quietly(|| {
        cx.core().store().edit(id.hash, |txn| {
            let Some(flight) = txn.flights().get(id).filter(|flight| flight.may_store()) else {
                return;
            };
            let key = (flight.key().clone(), flight.tags().clone());
            put_off_next_load(
                cx,
                txn,
                failed.insert(FailedKey::new(id.hash, key)),
                failure,
            );
        });
    });
}
