//! Where the options that protect an origin meet each other, and writes.

use cortado::{AsyncLoadingCache, Clock, ErrorKind, LoadError};

use crate::origin::Origin;
use crate::support::{KEY, ROOMY, at_once, kind, pass, roomy, run_tasks, secs, waiting};

#[test]
fn a_batch_that_would_wait_out_its_whole_timeout_is_refused() {
    let builder = AsyncLoadingCache::builder(Origin::default()).max_capacity(ROOMY);
    let error = builder
        .batch_loads(10, secs(2))
        .load_timeout(secs(2))
        .build()
        .unwrap_err();
    assert!(error.to_string().contains("batch_max_wait"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_miss_just_as_a_load_times_out_does_not_cost_the_key_its_back_off() {
    let (clock, origin) = (Clock::manual(), Origin::default());
    let cache = roomy!(
        AsyncCache,
        load_timeout(secs(1)),
        failure_backoff(secs(5), secs(5)),
        clock(clock.clone())
    );
    let _stall = origin.stall_next_read();
    let _first = waiting(origin.through(&cache, KEY));
    clock.advance(secs(1));
    let _second = waiting(origin.through(&cache, KEY));
    run_tasks().await;
    assert_eq!(
        kind(at_once(origin.through(&cache, KEY))),
        ErrorKind::Timeout
    );
    assert_eq!(origin.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_revoked_value_is_not_served_stale_though_the_load_that_said_so_was_fenced() {
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(1)),
        stale_if_error(secs(60))
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    let revoked = waiting(cache.get_with(KEY, |_| async {
        tokio::task::yield_now().await;
        Err(LoadError::from("revoked").no_stale())
    }));
    cache.invalidate_if(|_, _| false);
    assert_eq!(kind(revoked.await), ErrorKind::Load);
    assert_eq!(
        kind(cache.get_with(KEY, |_| async { Err("down".into()) }).await),
        ErrorKind::Load
    );
}
