//! G8 for the functions that give an entry its weight and times.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cortado::RemovalCause::Explicit;
use cortado::{AsyncCache, ErrorKind, Expiry, Op};

use crate::origin::{FIRST, Origin};
use crate::support::*;

/// A value at which every callback here panics.
const POISON: u64 = 13;

fn checked<T>(value: u64, answer: T) -> T {
    assert_ne!(value, POISON, "planned");
    answer
}

/// Also panics at a read of the key `POISON`.
struct Fussy;

impl Expiry<u64, u64> for Fussy {
    fn after_create(&self, _: &u64, value: &u64) -> Duration {
        checked(*value, YEAR)
    }

    fn after_read(&self, key: &u64, _: &u64, remaining: Duration) -> Duration {
        checked(*key, remaining)
    }
}

fn fussy_caches(notices: &Notices) -> [AsyncCache<u64, u64>; 4] {
    let builder = || {
        AsyncCache::builder()
            .max_capacity(ROOMY)
            .removal_listener(notices.listener())
    };
    [
        builder().weigher(|_, &value| checked(value, 1)),
        builder().expire_after(|_, &value| checked(value, YEAR)),
        builder().refresh_after(|_, &value| checked(value, YEAR)),
        builder().expiry(Fussy),
    ]
    .map(|builder| builder.build().unwrap())
}

#[tokio::test(start_paused = true)]
async fn g8_a_write_whose_callback_panics_passes_it_on_removes_and_g3_fences() {
    let (origin, notices) = (Origin::default(), Notices::default());
    origin.set_latency(secs(1));
    for cache in fussy_caches(&notices) {
        cache.insert(KEY, 0);
        assert!(panics(|| cache.insert(KEY, POISON)));
        cache.insert(KEY, 1);
        assert!(panics(|| cache.compute(KEY, |_| Op::Put(POISON))));
        let _early = [1, 2].map(|key| waiting(origin.through(&cache, key)));
        assert!(panics(|| cache.insert(1, POISON)));
        assert!(panics(|| cache.insert_if_absent(2, POISON)));
        cache.settle().await;
        assert_eq!(sorted(cache.iter()), []);
        assert_eq!(notices.take(), [(KEY, 0, Explicit), (KEY, 1, Explicit)]);
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g8_a_callback_that_panics_at_a_loaded_value_fails_its_waiters_and_frees_the_key() {
    for cache in fussy_caches(&Notices::default()) {
        let origin = Origin::default();
        origin.write(KEY, POISON);
        cache.insert(KEY, 0);
        let failures = [
            kind(origin.write_through(&cache, KEY, POISON).await),
            kind(origin.through(&cache, KEY).await),
            kind(origin.all_through(&cache, &[1, KEY, OTHER]).await),
            kind(cache.get_with_inline(KEY, origin.read(KEY)).await),
        ];
        assert_eq!(failures, [ErrorKind::Panicked; 4]);
        assert!(panics(|| cache
            .get_with_blocking(KEY, |_| Ok(POISON))
            .unwrap()));
        origin.write(KEY, FIRST);
        assert_eq!(
            origin
                .all_through(&cache, &[1, KEY, OTHER])
                .await
                .unwrap()
                .len(),
            3
        );
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_whose_weigher_panics_keeps_the_old_value() {
    let cache = roomy!(
        AsyncCache,
        refresh_after_write(secs(0)),
        weigher(|_, &value| checked(value, 1))
    );
    cache.insert(KEY, 0);
    cache.get_with(KEY, |_| async { Ok(POISON) }).await.unwrap();
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(0));
}

#[test]
fn g8_a_panic_at_a_read_or_in_a_predicate_leaves_the_entry() {
    let cache = roomy!(Cache, expiry(Fussy));
    cache.insert(POISON, 0);
    assert!(panics(|| cache.get_if_present(POISON)));
    assert!(panics(|| cache.invalidate_if(|&key, _| checked(key, true))));
    assert_eq!(cache.invalidate(POISON), Some(0));
    cache.check_invariants().unwrap();
}

/// Takes every lock of its cache, so that a caller that holds one deadlocks.
#[derive(Clone, Default)]
struct Meddler(Arc<OnceLock<Box<dyn Fn() + Send + Sync>>>);

impl Meddler {
    fn then<T>(&self, answer: T) -> T {
        self.0.get().unwrap()();
        answer
    }
}

impl Expiry<u64, u64> for Meddler {
    fn after_create(&self, _: &u64, _: &u64) -> Duration {
        self.then(YEAR)
    }

    fn after_read(&self, _: &u64, _: &u64, remaining: Duration) -> Duration {
        self.then(remaining / 2)
    }
}

#[tokio::test(start_paused = true)]
async fn g8_no_callback_runs_under_a_lock() {
    let (meddler, origin) = (Meddler::default(), Origin::default());
    let [weigh, age, test, gauge] = [(); 4].map(|()| meddler.clone());
    let cache = roomy!(
        AsyncCache,
        expiry(meddler.clone()),
        weigher(move |_, _| weigh.then(1)),
        refresh_after(move |_, _| age.then(YEAR)),
        collect_when(move |_, _| test.then(false)),
        soft_values(move || gauge.then(false))
    );
    let weak = cache.downgrade();
    meddler.0.get_or_init(|| {
        Box::new(move || {
            let cache = weak.upgrade().unwrap();
            (100..1_000).for_each(|key| _ = cache.invalidate(key));
            cache.weighted_size();
        })
    });
    cache.insert(1, 0);
    cache.compute(1, |_| Op::Put(2));
    cache.insert_if_absent(2, 0);
    origin.all_through(&cache, &[1, 2, 3]).await.unwrap();
    origin.write_through(&cache, 3, 4).await.unwrap();
    cache.settle().await;
    assert_eq!(sorted(cache.iter()), [(1, 2), (2, 0), (3, 4)]);
}
