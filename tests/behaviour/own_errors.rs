//! The rules on loads, for the calls of `entry`, whose loaders have their own error type.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::{AsyncCache, ErrorKind, Found, Status, TryError};
use futures_util::FutureExt;
use tokio::time::timeout;

use crate::fencing::WRITES;
use crate::origin::{Call, FIRST, Fate, Origin};
use crate::support::*;
use crate::ways::WAYS;

const OLD: u64 = 50;

/// An application's error, which is no `std::error::Error`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Down,
    /// Stands for `TryError::Cache`.
    Cache(ErrorKind),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Load,
    Optional,
    Shared,
    Spawn,
}

fn each(forms: &[Form]) -> impl Iterator<Item = Form> {
    forms.iter().copied().inspect(|form| println!("{form:?}"))
}

fn every_form() -> impl Iterator<Item = Form> {
    each(&[Form::Load, Form::Optional, Form::Shared, Form::Spawn])
}

fn in_caller() -> impl Iterator<Item = Form> {
    each(&[Form::Load, Form::Optional, Form::Shared])
}

impl Form {
    /// The origin is reached when the closure is called, and not when its future is polled.
    pub fn find(
        self,
        cache: &AsyncCache<u64, u64>,
        origin: &Origin,
        key: u64,
    ) -> Call<Found<u64>, Failure> {
        fn read(origin: &Origin, key: u64) -> Call<u64, Failure> {
            origin
                .read(key)
                .map(|read| read.map_err(|_| Failure::Down))
                .boxed()
        }
        let (cache, origin) = (cache.clone(), origin.clone());
        Box::pin(async move {
            let (entry, load) = (cache.entry(key), |key| read(&origin, key));
            match self {
                Self::Load => entry.or_load(load).await,
                Self::Optional => {
                    let load = |key| load(key).map(|row| row.map(Some));
                    Ok(entry.or_load_optional(load).await?.unwrap())
                }
                Self::Shared => entry.or_load_shared(load).await.map_err(|error| *error),
                Self::Spawn => entry
                    .or_spawn(&origin, read)
                    .await
                    .map_err(|error| match error {
                        TryError::Load(error) => *error,
                        TryError::Cache(error) => Failure::Cache(error.kind()),
                    }),
            }
        })
    }

    pub fn read(
        self,
        cache: &AsyncCache<u64, u64>,
        origin: &Origin,
        key: u64,
    ) -> Call<u64, Failure> {
        self.find(cache, origin, key)
            .map(|found| Ok(found?.value))
            .boxed()
    }
}

#[tokio::test(start_paused = true)]
async fn g1_every_form_shares_a_load_with_every_other_and_with_get_with() {
    for first in every_form() {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let mut callers = vec![start(first.read(&cache, &origin, KEY)).await];
        for form in every_form() {
            callers.push(start(form.read(&cache, &origin, KEY)).await);
        }
        let plain = start(origin.through(&cache, KEY)).await;
        stall.release();
        for caller in callers {
            assert_eq!(caller.end().await, Ok(FIRST));
        }
        assert_eq!((plain.end().await.unwrap(), origin.reads()), (FIRST, 1));
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.joined, stats.loads),
            (0, 6, 5, 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_follower_shares_an_error_only_of_its_own_type_and_otherwise_loads_for_itself() {
    let shares = |form| matches!(form, Some(Form::Shared | Form::Spawn));
    let callers = || every_form().map(Some).chain([None]);
    for (leader, follower) in
        callers().flat_map(|leader| callers().map(move |other| (leader, other)))
    {
        let (cache, origin) = fixture();
        let read = |form: Option<Form>| match form {
            Some(form) => form.read(&cache, &origin, KEY),
            None => (origin
                .through(&cache, KEY)
                .map(|read| read.map_err(|_| Failure::Down)))
            .boxed(),
        };
        let stall = origin.stall_next_read();
        let (first, second) = (start(read(leader)).await, start(read(follower)).await);
        stall.end(Fate::Fail);
        assert_eq!(first.end().await, Err(Failure::Down));
        let is_shared = (shares(leader) && shares(follower)) || leader.or(follower).is_none();
        let expected = if is_shared {
            Err(Failure::Down)
        } else {
            Ok(FIRST)
        };
        assert_eq!(second.end().await, expected, "{leader:?} {follower:?}");
        assert_eq!(cache.stats().load_failures, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g1_after_an_unshared_error_followers_load_one_at_a_time_and_each_turn_wakes_one() {
    let (cache, origin) = fixture();
    origin.set_fate(Fate::Fail);
    origin.set_latency(millis(100));
    let polls = Arc::new(AtomicU64::new(0));
    let callers = (0..200).map(|_| {
        let (mut read, polls) = (Form::Load.read(&cache, &origin, KEY), polls.clone());
        tokio::spawn(std::future::poll_fn(move |task| {
            polls.fetch_add(1, SeqCst);
            read.poll_unpin(task)
        }))
    });
    for caller in Vec::from_iter(callers) {
        assert_eq!(caller.await.unwrap(), Err(Failure::Down));
    }
    assert_eq!((origin.reads(), origin.peak()), (200, 1));
    assert!(polls.load(SeqCst) <= 4 * 200, "{polls:?}");
}

#[tokio::test(start_paused = true)]
async fn none_is_shared_removes_the_old_value_and_is_no_failure() {
    let cache = roomy!(AsyncCache, failure_backoff(secs(5), secs(5)));
    let absent = || {
        cache.entry(KEY).or_load_optional(|_| async {
            tokio::time::sleep(secs(1)).await;
            Ok::<_, ()>(None)
        })
    };
    let origin = Origin::default();
    let found = tokio::join!(biased; absent(), absent(), Form::Load.read(&cache, &origin, KEY));
    assert_eq!(found, (Ok(None), Ok(None), Ok(FIRST)));
    assert_eq!(cache.stats().loads, 2);

    cache.mark_stale(KEY);
    assert_eq!((absent().await, held(&cache, KEY)), (Ok(None), None));
    assert_eq!(
        (
            cache.stats().load_failures,
            cache.key_state(KEY).backed_off_for
        ),
        (0, None)
    );
}

#[tokio::test(start_paused = true)]
async fn g2_a_dropped_leader_hands_its_turn_to_a_follower() {
    for form in in_caller() {
        let (cache, origin) = fixture();
        let _hung = origin.stall_next_read();
        let first = start(form.read(&cache, &origin, KEY)).await;
        let second = start(form.read(&cache, &origin, KEY)).await;
        first.abort().await;
        assert_eq!((second.end().await, origin.running()), (Ok(FIRST), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_load_in_its_caller_has_no_timeout_but_a_get_with_that_follows_it_keeps_its_own() {
    for (form, limit) in in_caller().zip([1, 2, 8]) {
        let (cache, origin) = (
            roomy!(AsyncCache, max_concurrent_loads(limit)),
            Origin::default(),
        );
        let stall = origin.stall_next_read();
        let leader = start(form.read(&cache, &origin, KEY)).await;
        let patient = start(form.read(&cache, &origin, KEY)).await;
        let timed = timeout(secs(61), origin.through(&cache, KEY))
            .await
            .unwrap();
        assert_eq!(kind(timed), ErrorKind::Timeout);

        pass(YEAR).await;
        stall.release();
        assert_eq!(
            (leader.end().await, patient.end().await),
            (Ok(FIRST), Ok(FIRST))
        );
        assert_eq!((held(&cache, KEY), origin.reads()), (Some(FIRST), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_get_with_does_not_join_a_load_in_a_caller_that_is_past_the_timeout() {
    let (cache, origin) = fixture();
    let _hung = origin.stall_next_read();
    let _leader = start(Form::Load.read(&cache, &origin, KEY)).await;
    pass(secs(60)).await;
    assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g2_or_spawn_outlives_its_caller_times_out_and_clones_its_context_only_to_load() {
    let (cache, origin) = fixture();
    let stall = origin.stall_next_read();
    start(Form::Spawn.read(&cache, &origin, KEY))
        .await
        .abort()
        .await;
    stall.release();
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(FIRST));

    let _hung = origin.stall_next_read();
    let hung = Form::Spawn.read(&cache, &origin, OTHER).await;
    assert_eq!(hung, Err(Failure::Cache(ErrorKind::Timeout)));

    struct NeverCloned;
    impl Clone for NeverCloned {
        fn clone(&self) -> Self {
            panic!("a hit cloned its context")
        }
    }
    let hit = cache
        .entry(KEY)
        .or_spawn(&NeverCloned, async |_, _| Err(()))
        .await;
    assert_eq!(hit.unwrap().value, FIRST);
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_fences_a_load_and_a_refresh() {
    for ((write, left), is_refresh) in WRITES
        .into_iter()
        .flat_map(|write| [(write, false), (write, true)])
    {
        for form in every_form() {
            let (cache, origin) = fixture();
            if is_refresh {
                cache.insert(KEY, OLD);
                cache.mark_stale(KEY);
            }
            let stall = origin.stall_next_read();
            let caller = start(form.read(&cache, &origin, KEY)).await;
            write(&cache);
            let written = held(&cache, KEY);
            stall.release();
            caller.end().await.unwrap();
            cache.settle().await;
            assert_eq!(held(&cache, KEY), if is_refresh { written } else { left });
        }
    }
}

fn ageing() -> AsyncCache<u64, u64> {
    let cache = roomy!(
        AsyncCache,
        refresh_after_write(secs(8)),
        expire_after_write(secs(20)),
        stale_if_error(YEAR),
        stale_if_slow(secs(1))
    );
    cache.insert(KEY, OLD);
    cache
}

#[tokio::test(start_paused = true)]
async fn g4_a_failed_refresh_gives_its_caller_the_old_value_and_is_put_off() {
    for (form, fate) in in_caller().flat_map(|form| [(form, Fate::Fail), (form, Fate::Panic)]) {
        let (cache, origin) = (ageing(), Origin::default());
        pass(secs(8)).await;
        origin.set_fate(fate);
        for status in [Status::Refreshing, Status::Hit] {
            let found = form.find(&cache, &origin, KEY).await.unwrap();
            assert_eq!(
                (found.value, found.status, found.age),
                (OLD, status, secs(8))
            );
        }
        assert_eq!((origin.reads(), cache.stats().refresh_failures), (1, 1));
        assert!(cache.key_state(KEY).last_error.is_some());

        origin.set_fate(Fate::Answer);
        pass(secs(2)).await;
        let found = form.find(&cache, &origin, KEY).await.unwrap();
        assert_eq!((found.value, found.age), (FIRST, secs(0)));
        assert_eq!((cache.stats().hits, cache.stats().misses), (3, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_that_outlasts_the_timeout_is_not_replaced_by_another_like_it() {
    let (cache, origin) = fixture();
    cache.insert(KEY, OLD);
    cache.mark_stale(KEY);
    let stall = origin.stall_next_read();
    let refresher = start(Form::Load.read(&cache, &origin, KEY)).await;
    pass(secs(70)).await;
    assert_eq!(Form::Load.read(&cache, &origin, KEY).await, Ok(OLD));
    stall.release();
    assert_eq!(
        (refresher.end().await, held(&cache, KEY)),
        (Ok(FIRST), Some(FIRST))
    );
}

#[tokio::test(start_paused = true)]
async fn g11_only_or_spawn_answers_with_an_expired_value() {
    for form in every_form() {
        let (cache, origin) = (ageing(), Origin::default());
        pass(secs(19)).await;
        origin.set_fate(Fate::Fail);
        origin.set_latency(secs(5));
        let expected = if form == Form::Spawn {
            Ok(OLD)
        } else {
            Err(Failure::Down)
        };
        // The value expires during the first call's refresh.
        for _ in 0..2 {
            assert_eq!(form.read(&cache, &origin, KEY).await, expected);
            pass(secs(30)).await;
        }
        let plain = start(origin.through(&cache, KEY)).await;
        assert_eq!(form.read(&cache, &origin, KEY).await, expected);
        assert_eq!(plain.end().await.unwrap(), OLD);
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_value_invalidated_during_a_refresh_that_fails_is_not_served() {
    let (cache, origin) = (ageing(), Origin::default());
    cache.mark_stale(KEY);
    let stall = origin.stall_next_read();
    let refresher = start(Form::Load.read(&cache, &origin, KEY)).await;
    cache.invalidate(KEY);
    stall.end(Fate::Fail);
    assert_eq!(refresher.end().await, Err(Failure::Down));
}

#[tokio::test(start_paused = true)]
async fn a_load_in_its_caller_is_not_backed_off_and_its_failure_ends_no_back_off() {
    for form in in_caller() {
        let (cache, origin) = (
            roomy!(AsyncCache, failure_backoff(secs(5), secs(5))),
            Origin::default(),
        );
        cache.insert(OTHER, OLD);
        origin.set_fate(Fate::Fail);
        assert_eq!(kind(origin.through(&cache, KEY).await), ErrorKind::Load);
        assert_eq!(form.read(&cache, &origin, KEY).await, Err(Failure::Down));
        origin.set_fate(Fate::Answer);
        assert_eq!(kind(origin.through(&cache, KEY).await), ErrorKind::Load);
        assert_eq!(
            (form.read(&cache, &origin, KEY).await, origin.reads()),
            (Ok(FIRST), 3)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn g5_on_a_cycle_or_a_closed_cache_it_loads_without_storing() {
    let cache = roomy!(AsyncCache, max_concurrent_loads(1));
    let outer = cache.entry(KEY).or_load(|key| {
        let cache = &cache;
        async move {
            let inner = cache
                .entry(key)
                .or_load(|_| async { Ok::<_, ()>(1) })
                .await?;
            assert_eq!(held(cache, key), None);
            Ok::<_, ()>(inner.value + 1)
        }
    });
    assert_eq!(timeout(secs(1), outer).await.unwrap().unwrap().value, 2);
    assert_eq!(held(&cache, KEY), Some(2));

    cache.close().await;
    let origin = Origin::default();
    for form in in_caller() {
        assert_eq!(form.read(&cache, &origin, OTHER).await, Ok(FIRST));
    }
    assert_eq!((held(&cache, OTHER), origin.reads()), (None, 3));
    let refused = Form::Spawn.read(&cache, &origin, OTHER).await;
    assert_eq!(refused, Err(Failure::Cache(ErrorKind::Closed)));
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_goes_to_the_leader_and_followers_load_for_themselves() {
    for form in in_caller() {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let leader = tokio::spawn(form.read(&cache, &origin, KEY));
        let follower = start(form.read(&cache, &origin, KEY)).await;
        stall.end(Fate::Panic);
        let panic = leader.await.unwrap_err().into_panic();
        assert_eq!(panic.downcast_ref(), Some(&"the origin's driver panicked"));
        assert_eq!(follower.end().await, Ok(FIRST));

        let cache = roomy!(AsyncCache, weigher(|_, _| panic!("a planned panic")));
        assert!(
            tokio::spawn(form.read(&cache, &origin, KEY))
                .await
                .unwrap_err()
                .is_panic()
        );
        assert!(!cache.key_state(KEY).is_loading);
    }
}

#[test]
fn g14_a_load_in_its_caller_needs_no_runtime() {
    let (cache, origin) = fixture();
    let stall = origin.stall_next_read();
    let mut first = waiting(Form::Load.read(&cache, &origin, KEY));
    let mut second = waiting(Form::Load.read(&cache, &origin, KEY));
    stall.end(Fate::Fail);
    tokio_test::assert_ready_eq!(first.poll(), Err(Failure::Down));
    tokio_test::assert_ready_eq!(second.poll(), Ok(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g17_a_load_in_its_caller_waits_for_its_permit_however_long_and_full_the_queue() {
    for form in in_caller() {
        let cache = roomy!(
            AsyncCache,
            max_concurrent_loads(2),
            max_queued_loads(1),
            load_timeout(secs(2))
        );
        let origin = Origin::default();
        origin.set_latency(secs(1));
        let callers = (0..200).map(|key| tokio::spawn(form.read(&cache, &origin, key)));
        let callers = Vec::from_iter(callers);
        run_tasks().await;
        assert_eq!((origin.reads(), cache.stats().loads_queued), (2, 198));
        for caller in callers {
            assert_eq!(caller.await.unwrap(), Ok(FIRST));
        }
        assert_eq!((origin.peak(), cache.stats().refused_loads), (2, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn g17_under_overload_callers_with_their_own_deadlines_get_the_origins_capacity() {
    for forms in [[Form::Load; 2], [Form::Load, Form::Spawn]] {
        let (cache, origin) = (
            roomy!(AsyncCache, max_concurrent_loads(4)),
            Origin::default(),
        );
        origin.set_latency(millis(100));
        let mut callers = tokio::task::JoinSet::new();
        // Five times the 40 loads a second that the origin can do, for 30 s.
        for key in 0..6_000 {
            callers.spawn(timeout(
                secs(1),
                forms[key as usize % 2].read(&cache, &origin, key),
            ));
            tokio::time::sleep(millis(5)).await;
        }
        let served = callers.join_all().await.into_iter();
        let served = served.filter(|read| matches!(read, Ok(Ok(_)))).count();
        assert!(served >= 30 * 40 * 9 / 10, "{forms:?}: {served}");
    }
}

#[tokio::test(start_paused = true)]
async fn g1_no_way_to_load_is_given_an_error_of_another_callers_type() {
    for way in WAYS {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let _leader = start(Form::Spawn.read(&cache, &origin, KEY)).await;
        let follower = start(way.read(&cache, &origin, KEY)).await;
        stall.end(Fate::Fail);
        assert_eq!(follower.end().await.unwrap(), FIRST, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_in_its_caller_that_outlasts_close_stores_nothing() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(70));
    let slow = start(Form::Load.read(&cache, &origin, KEY)).await;
    cache.close().await;
    assert_eq!((slow.end().await, held(&cache, KEY)), (Ok(FIRST), None));
}

#[tokio::test(start_paused = true)]
async fn g17_a_backlog_of_loads_in_their_callers_holds_up_no_other_miss_and_no_hit() {
    let cache = roomy!(AsyncCache, max_concurrent_loads(1), max_queued_loads(2));
    let origin = Origin::default();
    origin.set_latency(millis(100));
    for key in 100..1_000 {
        tokio::spawn(Form::Load.read(&cache, &origin, key));
    }
    pass(secs(1)).await;
    let miss = timeout(secs(1), origin.through(&cache, OTHER)).await;
    assert_eq!(miss.unwrap().unwrap(), FIRST);

    cache.insert(KEY, OLD);
    cache.mark_stale(KEY);
    assert_eq!(at_once(Form::Load.read(&cache, &origin, KEY)), Ok(OLD));
}
