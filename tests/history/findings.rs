//! Faults that random histories found, each retold as one story.

use std::future::pending;
use std::time::Duration;

use cortado::{AsyncLoadingCache, ErrorKind};

#[tokio::test(start_paused = true)]
async fn g15_a_refresh_that_never_reaches_the_loader_is_not_counted() {
    let cache = AsyncLoadingCache::<u32, u32>::builder_fn(|_| pending())
        .unbounded()
        .max_concurrent_loads(1)
        .max_queued_loads(1)
        .load_timeout(Duration::from_secs(1))
        .build()
        .unwrap();
    let (running, queued, refused) =
        tokio::join!(cache.refresh(1), cache.refresh(2), cache.refresh(3));

    let kinds = [running, queued, refused].map(|result| result.unwrap_err().kind());
    assert_eq!(
        kinds,
        [
            ErrorKind::Timeout,
            ErrorKind::Timeout,
            ErrorKind::Overloaded
        ]
    );
    assert_eq!((cache.stats().loads, cache.stats().refreshes), (1, 1));
}
