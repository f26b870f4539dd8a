//! Which time a cache follows.

use cortado::{Clock, ErrorKind, RemovalCause};

use crate::origin::Origin;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_default_clock_follows_a_paused_runtime() {
    let cache = roomy!(Cache, expire_after_write(secs(10)));
    cache.insert(KEY, 0);
    tokio::time::advance(secs(4)).await;
    assert_eq!(cache.peek(KEY).unwrap().age, secs(4));
}

#[tokio::test(start_paused = true)]
async fn a_manual_clock_alone_moves_expiry_and_wakes_maintenance() {
    let (clock, notices) = (Clock::manual(), Notices::default());
    let caches = [(); 2].map(|()| {
        roomy!(
            AsyncCache,
            clock(clock.clone()),
            expire_after_write(secs(10)),
            removal_listener(notices.listener())
        )
    });
    caches.iter().for_each(|cache| cache.insert(KEY, 0));
    pass(secs(100)).await;
    assert_eq!(notices.take(), []);
    clock.advance(secs(10) + PROMPTLY);
    run_tasks().await;
    assert_eq!(notices.take(), [(KEY, 0, RemovalCause::Expired); 2]);
}

#[tokio::test(start_paused = true)]
async fn a_manual_clock_alone_times_loads_out_counting_from_their_start() {
    let (clock, origin) = (Clock::manual(), Origin::default());
    let cache = roomy!(AsyncCache, clock(clock.clone()), load_timeout(secs(5)));
    let _hung = origin.stall_next_read();
    let mut caller = waiting(origin.through(&cache, KEY));
    clock.advance(secs(4));
    pass(secs(100)).await;
    tokio_test::assert_pending!(caller.poll());
    clock.advance(secs(1));
    run_tasks().await;
    assert_eq!(kind(at_once(caller)), ErrorKind::Timeout);
}

#[test]
fn the_fast_clock_moves_by_itself() {
    let cache = roomy!(Cache, clock(Clock::fast()), expire_after_write(YEAR));
    cache.insert(KEY, 0);
    assert!((0..1_000_000).any(|_| !cache.peek(KEY).unwrap().age.is_zero()));
}
