//! `Invalidations`: a commit is followed by its invalidations, whatever becomes of its caller.

use cortado::{AsyncCache, Cache, Invalidations};
use tokio::time::timeout;

use crate::origin::{Fate, Origin};
use crate::support::*;

struct Caches(AsyncCache<u64, u64>, Cache<u64, u64>, Cache<u64, u64>);

impl Caches {
    fn full() -> Self {
        let tagged = roomy!(Cache, tags(|key| vec![key.to_string()]));
        let caches = Self(roomy!(AsyncCache), tagged, roomy!(Cache));
        for cache in [&caches.0, &caches.1, &caches.2] {
            cache.insert(KEY, 0);
            cache.insert(OTHER, 0);
        }
        caches
    }

    fn changes(&self) -> Invalidations {
        Invalidations::default()
            .key(&self.0, KEY)
            .tag(&self.1, &KEY.to_string())
            .all(&self.2)
    }

    fn lens(&self) -> [u64; 3] {
        [self.0.len(), self.1.len(), self.2.len()]
    }
}

const BEFORE: [u64; 3] = [2, 2, 2];
const AFTER: [u64; 3] = [1, 1, 0];

#[tokio::test(start_paused = true)]
async fn they_follow_a_commit_that_succeeds_fails_or_panics() {
    for (fate, expected) in [
        (Fate::Answer, Some(true)),
        (Fate::Fail, Some(false)),
        (Fate::Panic, None),
    ] {
        let (caches, origin) = (Caches::full(), Origin::default());
        let stall = origin.stall_next_read();
        let caller = tokio::spawn(caches.changes().after(origin.update(KEY, 2)));
        run_tasks().await;
        assert_eq!(caches.lens(), BEFORE);
        stall.end(fate);
        assert_eq!(caller.await.ok().map(|commit| commit.is_ok()), expected);
        assert_eq!(caches.lens(), AFTER);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_fires_during_the_commit_stops_neither() {
    let (caches, origin) = (Caches::full(), Origin::default());
    origin.set_latency(secs(2));
    assert!(
        timeout(secs(1), caches.changes().after(origin.update(KEY, 2)))
            .await
            .is_err()
    );
    assert_eq!(caches.lens(), BEFORE);
    pass(secs(2)).await;
    assert_eq!((caches.lens(), origin.read(KEY).await.unwrap()), (AFTER, 2));
}

#[test]
fn with_no_runtime_or_one_that_stops_the_caller_finishes_the_commit() {
    for runtime in [None, Some(paused_runtime())] {
        let (caches, origin) = (Caches::full(), Origin::default());
        let stall = origin.stall_next_read();
        let entered = runtime.as_ref().map(|runtime| runtime.enter());
        let mut caller = waiting(caches.changes().after(origin.update(KEY, 2)));
        drop(entered);
        drop(runtime);
        assert!(caller.poll().is_pending());
        assert_eq!(caches.lens(), BEFORE);
        stall.release();
        tokio_test::assert_ready_ok!(caller.poll());
        assert_eq!(caches.lens(), AFTER);
    }
}
