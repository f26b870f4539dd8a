//! `final_error`, `on_load`, `wrap_loads`, `keep_fresh`, and what an operator can learn of a load.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cortado::{AsyncCache, Error, ErrorKind, LoadError, Loader, Op, ValueState, async_trait};
use parking_lot::Mutex;

use crate::origin::{Batched, FIRST, Fate, Origin, Outage};
use crate::own_errors::{Failure, Form};
use crate::support::*;
use crate::ways::{WAYS, Way};

const OLD: u64 = 50;

macro_rules! expired {
    ($($option:ident($($argument:expr),*)),*) => {{
        let cache = roomy!(AsyncCache, expire_after_write(secs(1)), stale_if_error(YEAR), failure_backoff(secs(5), secs(5)) $(, $option($($argument),*))*);
        cache.insert(KEY, OLD);
        pass(secs(2)).await;
        cache
    }};
}

#[track_caller]
fn assert_was_final(cache: &AsyncCache<u64, u64>) {
    let (state, stats) = (cache.key_state(KEY), cache.stats());
    assert_eq!(
        (state.value, state.backed_off_for),
        (ValueState::Absent, None)
    );
    assert_eq!(
        (stats.loads, stats.load_failures, stats.refresh_failures),
        (1, 0, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_final_error_removes_the_old_value_and_is_no_failure() {
    let origin = Origin::default();
    origin.set_fate(Fate::Fail);
    for way in WAYS {
        let cache = expired!(
            final_error(|_: &Failure| false),
            final_error(|_: &Outage| true)
        );
        let error = way.read(&cache, &origin, KEY).await.unwrap_err();
        assert_eq!(error.downcast_ref(), Some(&Outage));
        assert_was_final(&cache);
    }
    for form in [Form::Shared, Form::Spawn] {
        let cache = expired!(final_error(|error: &Failure| *error == Failure::Down));
        assert_eq!(form.read(&cache, &origin, KEY).await, Err(Failure::Down));
        assert_was_final(&cache);

        let cache = roomy!(AsyncCache, final_error(|_: &Failure| true));
        cache.insert(KEY, OLD);
        cache.mark_stale(KEY);
        let expected = if form == Form::Spawn {
            Ok(OLD)
        } else {
            Err(Failure::Down)
        };
        assert_eq!(form.read(&cache, &origin, KEY).await, expected);
        cache.settle().await;
        assert_was_final(&cache);
    }
}

#[tokio::test(start_paused = true)]
async fn a_final_error_is_found_wherever_it_was_converted_and_inside_a_wrapper() {
    let cache = expired!(final_error(|_: &Outage| true));
    let converted = std::thread::spawn(|| LoadError::from(Outage))
        .join()
        .unwrap();
    assert!(
        cache
            .get_with(KEY, |_| ready(Err(converted)))
            .await
            .is_err()
    );
    assert_was_final(&cache);

    let cache = expired!(final_error(|error: &Error| error
        .downcast_ref::<Outage>()
        .is_some()));
    let wrapped = anyhow::Error::new(Outage).context("reading the user");
    assert!(
        cache
            .get_with(KEY, |_| ready(Err(wrapped.into())))
            .await
            .is_err()
    );
    assert_was_final(&cache);
}

#[tokio::test(start_paused = true)]
async fn an_error_is_not_final_by_a_rule_that_refuses_panics_or_is_another_caches() {
    let _other = expired!(final_error(|_: &Outage| true));
    let origin = Origin::default();
    origin.set_fate(Fate::Fail);
    for cache in [
        expired!(),
        expired!(final_error(|_: &Outage| false)),
        expired!(final_error(|_: &Error| panic!("a planned panic"))),
    ] {
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), OLD);
        assert_eq!(cache.stats().load_failures, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g17_caches_built_by_the_same_code_ask_their_rule_once_for_an_error() {
    static ASKED: AtomicU64 = AtomicU64::new(0);
    let is_final = |_: &std::fmt::Error| ASKED.fetch_add(1, SeqCst) == 0;
    let caches = Vec::from_iter((0..100).map(|_| roomy!(AsyncCache, final_error(is_final))));
    let failed = caches[99]
        .get_with(KEY, |_| ready(Err(std::fmt::Error.into())))
        .await;
    assert_eq!((kind(failed), ASKED.load(SeqCst)), (ErrorKind::Load, 1));
    assert_was_final(&caches[99]);
}

#[tokio::test(start_paused = true)]
async fn on_load_can_reach_a_loaders_own_error_and_tell_whether_it_is_final() {
    let (heard, origin) = (Arc::new(Mutex::new(Vec::new())), Origin::default());
    let events = heard.clone();
    let cache = roomy!(
        AsyncCache,
        final_error(|_: &Failure| true),
        on_load(move |load| {
            let own = load.error.and_then(Error::downcast_shared::<Failure>);
            events.lock().push((own, load.is_final));
        })
    );
    origin.set_fate(Fate::Fail);
    Form::Spawn.read(&cache, &origin, KEY).await.unwrap_err();
    origin.through(&cache, KEY).await.unwrap_err();
    assert_eq!(
        *heard.lock(),
        [(Some(Arc::new(Failure::Down)), true), (None, false)]
    );
}

#[tokio::test(start_paused = true)]
async fn on_load_hears_of_each_key_of_every_load_however_it_ends() {
    type Heard = (u64, bool, Duration, Option<ErrorKind>);
    let (heard, origin) = (Arc::new(Mutex::new(Vec::<Heard>::new())), Origin::default());
    let (events, own) = (
        heard.clone(),
        Arc::new(std::sync::OnceLock::<cortado::WeakAsyncCache<u64, u64>>::new()),
    );
    let weak = own.clone();
    let cache = roomy!(
        AsyncCache,
        on_load(move |load| {
            // It would hang under a lock.
            weak.get()
                .and_then(|own| own.upgrade())
                .inspect(|own| _ = own.key_state(load.key));
            events.lock().push((
                *load.key,
                load.is_refresh,
                load.took,
                load.error.map(Error::kind),
            ));
            panic!("a planned panic")
        })
    );
    own.get_or_init(|| cache.downgrade());
    origin.through(&cache, 1).await.unwrap();
    cache.get_with_blocking(2, Ok).unwrap();
    origin.set_latency(secs(1));
    origin.all_through(&cache, &[1, 3, 4]).await.unwrap();
    origin.set_fate(Fate::Fail);
    cache.mark_stale(1);
    origin.through(&cache, 1).await.unwrap();
    cache.settle().await;
    Form::Load.read(&cache, &origin, 5).await.unwrap_err();
    origin.set_latency(YEAR);
    origin.through(&cache, 6).await.unwrap_err();
    start(Form::Load.read(&cache, &origin, 7))
        .await
        .abort()
        .await;

    let expected = [
        (1, false, secs(0), None),
        (2, false, secs(0), None),
        (3, false, secs(1), None),
        (4, false, secs(1), None),
        (1, true, secs(1), Some(ErrorKind::Load)),
        (5, false, secs(1), Some(ErrorKind::Load)),
        (6, false, secs(60), Some(ErrorKind::Timeout)),
        (7, false, secs(0), Some(ErrorKind::Cancelled)),
    ];
    assert_eq!(*heard.lock(), expected);
}

tokio::task_local!(static TENANT: u64);

/// Gives its tenant, read before and after it waits.
struct Tenant;

async fn tenant() -> u64 {
    let before = TENANT.get();
    tokio::time::sleep(millis(1)).await;
    before.min(TENANT.get())
}

#[async_trait]
impl Loader<u64, u64> for Tenant {
    async fn load(&self, _: &u64) -> Result<u64, LoadError> {
        Ok(tenant().await)
    }

    async fn load_all(&self, keys: &[u64]) -> Result<Vec<(u64, u64)>, LoadError> {
        let tenant = tenant().await;
        Ok(keys.iter().map(|&key| (key, tenant)).collect())
    }
}

#[tokio::test(start_paused = true)]
async fn wrap_loads_carries_a_task_local_into_every_task_of_the_cache() {
    let wrap = |load| TENANT.scope(TENANT.get() + 1, load);
    let cache = loading!(Tenant, wrap_loads(wrap));
    let batched = loading!(
        Tenant,
        wrap_loads(|load| TENANT.scope(TENANT.get(), load)),
        batch_loads(9, millis(1))
    );
    let request = async {
        assert_eq!(cache.get(1).await.unwrap(), 8);
        assert_eq!(cache.get_all([2]).await.unwrap()[&2], 8);
        let write = |_| async { Ok(Op::Put(tenant().await)) };
        cache.write_with(3, write).await.unwrap();
        cache.insert(4, 0);
        cache.mark_stale(4);
        assert_eq!(cache.get(4).await.unwrap(), 0);
        assert_eq!(batched.get(1).await.unwrap(), 7);
        batched.keep_fresh(2, secs(1)).await.unwrap()
    };
    let guard = TENANT.scope(7, request).await;
    batched.invalidate(2);
    pass(secs(2)).await;
    assert_eq!(
        [held(&cache, 3), held(&cache, 4), held(&batched, 2)],
        [Some(8), Some(8), Some(7)]
    );

    drop(guard);
    batched.settle().await;

    // With no tenant, the wrapper panics.
    for cache in [&cache, &batched] {
        assert_eq!(kind(cache.get(9).await), ErrorKind::Panicked);
        assert_eq!(
            kind(cache.write_with(9, |_| ready(Ok(Op::Keep))).await),
            ErrorKind::Panicked
        );
        assert_eq!(cache.stats().loads_running, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn keep_fresh_reloads_with_no_reads_until_its_guard_or_its_cache_goes() {
    let origin = Origin::default();
    let cache = loading!(origin.clone());
    let guard = cache.keep_fresh(KEY, secs(10)).await.unwrap();
    assert_eq!(held(&cache, KEY), Some(FIRST));
    origin.write(KEY, 2);
    pass(secs(35)).await;
    assert_eq!(
        (held(&cache, KEY), origin.reads(), cache.stats().requests()),
        (Some(2), 4, 0)
    );
    drop(guard);
    pass(secs(100)).await;
    assert_eq!(origin.reads(), 4);

    let _guard = cache.keep_fresh(KEY, Duration::MAX).await.unwrap();
    drop(cache);
    run_tasks().await;
    assert_eq!(alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn keep_fresh_keeps_within_the_back_off_and_the_limit_and_outlasts_an_outage() {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        failure_backoff(secs(30), secs(30)),
        max_concurrent_loads(1)
    );
    origin.set_latency(millis(10));
    let guards = tokio::join!(
        cache.keep_fresh(KEY, secs(1)),
        cache.keep_fresh(OTHER, Duration::ZERO)
    );
    let _guards = (guards.0.unwrap(), guards.1.unwrap());
    origin.set_fate(Fate::Fail);
    assert_eq!(kind(cache.keep_fresh(9, secs(1)).await), ErrorKind::Load);
    pass(secs(20)).await;
    assert_eq!(
        (held(&cache, KEY), cache.stats().refresh_failures),
        (Some(FIRST), 3)
    );

    origin.set_fate(Fate::Answer);
    origin.write(KEY, 2);
    pass(secs(15)).await;
    assert_eq!((held(&cache, KEY), origin.peak()), (Some(2), 1));
}

#[tokio::test(start_paused = true)]
async fn a_keys_state_follows_it_through_a_refresh_a_failure_and_its_expiry() {
    let cache = roomy!(
        AsyncCache,
        refresh_after_write(secs(10)),
        expire_after_write(secs(20)),
        stale_if_error(secs(20))
    );
    let origin = Origin::default();
    let state = || {
        let state = cache.key_state(KEY);
        let error = state
            .last_error
            .map(|error| error.downcast_ref::<Outage>().is_some());
        (state.value, state.is_loading, error)
    };
    assert_eq!(state(), (ValueState::Absent, false, None));
    cache.insert(KEY, OLD);
    assert_eq!(state(), (ValueState::Fresh, false, None));
    pass(secs(10)).await;
    let stall = origin.stall_next_read();
    origin.through(&cache, KEY).await.unwrap();
    assert_eq!(state(), (ValueState::DueForRefresh, true, None));
    stall.end(Fate::Fail);
    cache.settle().await;
    assert_eq!(state(), (ValueState::DueForRefresh, false, Some(true)));
    assert_eq!(
        (cache.stats().refresh_failures, cache.stats().requests()),
        (1, 1)
    );
    pass(secs(10)).await;
    assert_eq!(state(), (ValueState::Stale, false, Some(true)));
    origin.through(&cache, KEY).await.unwrap();
    assert_eq!(state(), (ValueState::Fresh, false, None));

    let cache = expired!();
    origin.set_fate(Fate::Fail);
    origin.through(&cache, OTHER).await.unwrap_err();
    pass(secs(2)).await;
    assert_eq!(cache.key_state(OTHER).backed_off_for, Some(secs(3)));
}

#[tokio::test(start_paused = true)]
async fn g15_loads_that_are_refused_or_time_out_in_the_queue_are_counted_apart() {
    let cache = roomy!(AsyncCache, max_concurrent_loads(1), max_queued_loads(1));
    let origin = Origin::default();
    let _hung = origin.stall_next_read();
    let _holder = start(Form::Load.read(&cache, &origin, 1)).await;
    let queued = start(Way::Single.read(&cache, &origin, 2)).await;
    assert_eq!(
        kind(Way::Single.read(&cache, &origin, 3).await),
        ErrorKind::Overloaded
    );
    assert_eq!(kind(queued.end().await), ErrorKind::Timeout);
    let stats = cache.stats();
    assert_eq!(
        (stats.refused_loads, stats.loads, stats.load_failures),
        (2, 1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn calls_that_never_refresh_warn_once_when_a_refresh_is_due() {
    let warnings = Warnings::of("never refreshed");
    let cache = roomy!(
        AsyncCache,
        name("never refreshed"),
        refresh_after_write(secs(30))
    );
    for expected in [0, 1, 1] {
        cache.get_with_inline(KEY, ready(Ok(FIRST))).await.unwrap();
        cache.get_with_blocking(KEY, Ok).unwrap();
        assert_eq!(warnings.with("or_load"), expected);
        pass(secs(30)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn g6_a_loader_that_wraps_another_can_say_whether_it_loads_in_bulk() {
    struct Wrapper(Box<dyn Loader<u64, u64>>);
    #[async_trait]
    impl Loader<u64, u64> for Wrapper {
        async fn load(&self, key: &u64) -> Result<u64, LoadError> {
            self.0.load(key).await
        }
        async fn load_all(&self, keys: &[u64]) -> Result<Vec<(u64, u64)>, LoadError> {
            self.0.load_all(keys).await
        }
        fn loads_in_bulk(&self) -> bool {
            self.0.loads_in_bulk()
        }
    }
    let origin = Origin::default();
    let inner: [Box<dyn Loader<u64, u64>>; 2] =
        [Box::new(origin.clone()), Box::new(Batched(origin))];
    for (inner, loads) in inner.into_iter().zip([3, 1]) {
        let cache = loading!(Arc::new(Wrapper(inner)));
        cache.get_all([1, 2, 3]).await.unwrap();
        assert_eq!(cache.stats().loads, loads);
    }
}
