//! Another instance's change of many entries takes effect at once, and is carried out in slices.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use cortado::{AsyncLoadingCache, LoadError, Loader, Reload, RemovalCause};

use crate::fixture::*;

/// Twenty slices or more.
const KEYS: u64 = 10_000;
const EVERY_KEY: &str = "every key";

/// An origin whose rows have all changed, and which would vouch for any old value that it is shown.
struct Rewritten;

#[async_trait::async_trait]
impl Loader<u64, u64> for Rewritten {
    async fn load(&self, _: &u64) -> Result<u64, LoadError> {
        Ok(SECOND)
    }

    async fn reload(&self, _: &u64, _: &u64) -> Result<Reload<u64>, LoadError> {
        Ok(Reload::Unchanged)
    }
}

/// An instance that holds `FIRST` for every key, and the count of its `Explicit` notices.
async fn full(fleet: &Fleet) -> (Instance, Arc<AtomicU64>) {
    let notices = Arc::<AtomicU64>::default();
    let heard = notices.clone();
    let builder = AsyncLoadingCache::builder(Rewritten)
        .name("rows")
        .max_capacity(2 * KEYS)
        .expire_after_write(LIFETIME)
        .tags(|_| vec![EVERY_KEY.to_owned()])
        .removal_listener(move |_, _, cause| {
            heard.fetch_add((cause == RemovalCause::Explicit).into(), Ordering::Relaxed);
        })
        .clock(fleet.clock.clone());
    let cache = connected(builder.redis(fleet.tier().build().unwrap())).await;
    for key in 0..KEYS {
        cache.get_with_blocking(key, |_| Ok(FIRST)).unwrap();
    }
    (cache, notices)
}

/// Returns in the turn in which a message has been applied, while most of its work is left.
async fn just_received(cache: &Instance, notices: &AtomicU64) {
    let deadline = Instant::now() + PATIENCE;
    while stats(cache).invalidations_received == 0 {
        assert!(Instant::now() < deadline, "no message arrived");
        tokio::task::yield_now().await;
    }
    assert!(notices.load(Ordering::Relaxed) < KEYS / 2);
}

#[tokio::test]
async fn a_large_change_hides_its_entries_at_once_and_the_task_removes_them() {
    let changes: [fn(&Instance); 2] = [
        |writer| writer.invalidate_tag(EVERY_KEY),
        |writer| writer.invalidate_all(),
    ];
    for change in changes {
        let fleet = Fleet::in_mode(Mode::InvalidationOnly);
        let (writer, (cache, notices)) = (fleet.join().await, full(&fleet).await);
        change(&writer);
        just_received(&cache, &notices).await;
        assert_eq!(count_held(&cache, 0..KEYS), 0);

        let removed = || notices.load(Ordering::Relaxed) == KEYS;
        eventually("every value has its notice", removed).await;
        assert_eq!(cache.len(), 0);
        cache.check_invariants().unwrap();
    }
}

#[tokio::test]
async fn values_loaded_during_a_removal_outlast_it_and_owe_nothing_to_the_old_ones() {
    let fleet = Fleet::in_mode(Mode::InvalidationOnly);
    let (writer, (cache, notices)) = (fleet.join().await, full(&fleet).await);
    writer.invalidate_tag(EVERY_KEY);
    just_received(&cache, &notices).await;
    for key in 0..50 {
        assert_eq!(cache.refresh(key).await.unwrap(), SECOND);
        assert_eq!(cache.get(key + 50).await.unwrap(), SECOND);
    }
    cache.settle().await;
    assert_eq!(notices.load(Ordering::Relaxed), KEYS);
    assert_eq!(
        sorted(cache.iter()),
        sorted((0..100).map(|key| (key, SECOND)))
    );
}

#[tokio::test]
async fn a_snapshot_during_a_removal_has_none_of_its_entries() {
    let fleet = Fleet::in_mode(Mode::InvalidationOnly);
    let (writer, (cache, notices)) = (fleet.join().await, full(&fleet).await);
    writer.invalidate_tag(EVERY_KEY);
    just_received(&cache, &notices).await;
    cache.insert(KEY, SECOND);
    assert_eq!(cache.save(fleet.server.dir().join("snapshot")).unwrap(), 1);
}
