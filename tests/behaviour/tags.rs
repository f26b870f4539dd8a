//! `tags` and `invalidate_tag`: one group goes, and nothing else is touched.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use cortado::{AsyncCache, Cache, ErrorKind, RemovalCause};

use crate::origin::{Batched, FIRST, Origin};
use crate::support::*;
use crate::tracked::{Tracked, Tracker};
use crate::ways::WAYS;

/// The tenant of `KEY`, and not of `OTHER`.
const TENANT: &str = "tenant 7";

fn tenant(key: &u64) -> Vec<String> {
    vec![format!("tenant {}", key % 10)]
}

#[test]
fn g9_a_tag_removes_exactly_its_entries_with_one_notice_each() {
    let notices = Notices::default();
    let groups = |key: &u64| {
        let tags: &[&str] = match key {
            1 => &["a"],
            2 => &["a", "b", "a"],
            3 => &["b"],
            4 => &["", "A", "ab"],
            _ => &[],
        };
        tags.iter().map(ToString::to_string).collect()
    };
    let cache = roomy!(Cache, tags(groups), removal_listener(notices.listener()));
    for _ in 0..2 {
        (1..=5).for_each(|key| cache.insert(key, key));
        notices.take();
        for (tag, gone) in [
            ("c", &[][..]),
            ("a", &[1, 2]),
            ("a", &[]),
            ("b", &[3]),
            ("", &[4]),
        ] {
            cache.invalidate_tag(tag);
            cache.run_maintenance();
            let expected = gone.iter().map(|&key| (key, key, RemovalCause::Explicit));
            assert_eq!(notices.take(), Vec::from_iter(expected), "{tag:?}");
        }
        assert_eq!(sorted(cache.iter()), [(5, 5)]);
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_tag_fences_its_own_loads_and_refreshes_and_no_others() {
    for way in WAYS {
        let origin = Origin::default();
        let cache = roomy!(AsyncCache, tags(tenant), refresh_after_write(secs(0)));
        origin.set_latency(secs(1));
        (17..=18).for_each(|key| cache.insert(key, 0));
        for key in [17, 18] {
            origin.through(&cache, key).await.unwrap();
        }
        let fenced = start(way.read(&cache, &origin, KEY)).await;
        let spared = start(way.read(&cache, &origin, OTHER)).await;
        cache.invalidate_tag(TENANT);
        assert_eq!(
            (fenced.end().await.unwrap(), spared.end().await.unwrap()),
            (FIRST, FIRST)
        );
        cache.settle().await;
        assert_eq!(
            sorted(cache.iter()),
            [(OTHER, FIRST), (18, FIRST)],
            "{way:?}"
        );
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_tag_fences_its_part_of_a_batch_and_no_later_caller_joins_that() {
    let origin = Origin::default();
    let cache = loading!(
        Batched(origin.clone()),
        tags(tenant),
        batch_loads(2, secs(1))
    );
    let stall = origin.stall_next_read();
    drop([KEY, OTHER].map(|key| waiting(cache.get(key))));
    run_tasks().await;
    origin.write(KEY, 2);
    cache.invalidate_tag(TENANT);
    assert_eq!(cache.get(KEY).await.unwrap(), 2);
    stall.release();
    cache.settle().await;
    assert_eq!(sorted(cache.iter()), [(KEY, 2), (OTHER, FIRST)]);
    cache.invalidate_tag(TENANT);
    assert_eq!(held(&cache, KEY), None);
}

#[tokio::test(start_paused = true)]
async fn g7_a_tag_overlaps_a_write_through_and_fences_a_blocking_load() {
    let (cache, origin) = (roomy!(AsyncCache, tags(tenant)), Origin::default());
    origin.set_latency(secs(1));
    let fenced = start(origin.write_through(&cache, KEY, 2)).await;
    let spared = start(origin.write_through(&cache, OTHER, 2)).await;
    let load = |_| {
        cache.invalidate_tag(TENANT);
        Ok(0)
    };
    assert_eq!(cache.get_with_blocking(17, load).unwrap(), 0);
    fenced.end().await.unwrap();
    spared.end().await.unwrap();
    assert_eq!(sorted(cache.iter()), [(OTHER, 2)]);
    cache.invalidate_tag("tenant 8");
    assert_eq!(held(&cache, OTHER), None);
}

#[test]
fn g3_no_load_that_began_before_a_tag_s_invalidation_outlives_it_on_two_threads() {
    let cache = roomy!(Cache, tags(tenant));
    let (version, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let outdated = AtomicU64::new(0);
    on_two_threads(|thread| {
        if thread == 0 {
            while !done.load(SeqCst) {
                cache
                    .get_with_blocking(KEY, |_| Ok(version.load(SeqCst)))
                    .unwrap();
            }
            return;
        }
        for next in 1..20_000 {
            version.store(next, SeqCst);
            cache.invalidate_tag(TENANT);
            outdated.fetch_add(
                held(&cache, KEY).is_some_and(|seen| seen < next).into(),
                SeqCst,
            );
        }
        done.store(true, SeqCst);
    });
    assert_eq!(outdated.into_inner(), 0);
    cache.check_invariants().unwrap();
}

#[test]
fn invalidating_a_tag_does_not_ask_about_or_copy_other_keys() {
    let (tracker, touches) = (Tracker::default(), Arc::new(AtomicU64::new(0)));
    let counter = || {
        let touches = touches.clone();
        move || _ = touches.fetch_add(1, SeqCst)
    };
    let touch = counter();
    let builder = Cache::<Tracked, u64>::builder().unbounded();
    let builder = builder.tags(move |key| {
        touch();
        vec![(key.id / 10).to_string()]
    });
    let cache = builder.build().unwrap();
    (0..5_000).for_each(|id| cache.insert(tracker.track(id).on_clone(counter()), 0));
    touches.store(0, SeqCst);
    cache.invalidate_tag("7");
    assert!(touches.load(SeqCst) <= 50, "{touches:?}");
    cache.run_maintenance();
    assert_eq!(cache.len(), 4_990);
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_in_the_tag_function_leaves_nothing_that_its_tag_cannot_remove() {
    let broken = Arc::new(AtomicBool::new(false));
    let switch = broken.clone();
    let fragile = move |key: &u64| {
        assert!(!switch.load(SeqCst), "planned");
        tenant(key)
    };
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, tags(fragile), max_concurrent_loads(1));
    cache.insert(KEY, 0);
    broken.store(true, SeqCst);
    assert!(panics(|| cache.insert(KEY, 2)));
    assert_eq!(held(&cache, KEY), None);
    for way in WAYS {
        assert_eq!(
            kind(way.read(&cache, &origin, KEY).await),
            ErrorKind::Panicked
        );
    }
    assert_eq!(
        kind(origin.write_through(&cache, KEY, 2).await),
        ErrorKind::Panicked
    );
    assert_eq!(held(&cache, KEY), None);
    broken.store(false, SeqCst);
    crate::limits::assert_permits(&cache, 1).await;
    origin.through(&cache, KEY).await.unwrap();
    cache.invalidate_tag(TENANT);
    assert_eq!(held(&cache, KEY), None);
}

#[tokio::test(start_paused = true)]
async fn g8_the_tag_function_runs_under_no_lock() {
    let handle = Arc::new(std::sync::OnceLock::<cortado::WeakCache<u64, u64>>::new());
    let own = handle.clone();
    let curious = move |key: &u64| {
        own.get().unwrap().upgrade().unwrap().peek(*key);
        tenant(key)
    };
    let cache = roomy!(AsyncCache, tags(curious));
    handle.get_or_init(|| Cache::downgrade(&cache));
    cache.insert(17, 0);
    Origin::default().through(&cache, KEY).await.unwrap();
    cache.invalidate_tag(TENANT);
    assert_eq!(cache.iter().count(), 0);
}

#[tokio::test(start_paused = true)]
async fn g12_the_index_keeps_no_key_that_left_or_never_arrived() {
    for exit in 0..5 {
        let tracker = Tracker::default();
        let cache = AsyncCache::<Tracked, u64>::builder()
            .max_capacity(50)
            .weigher(|_, &weight| weight)
            .expire_after_write(secs(10))
            .tags(|key| vec!["all".into(), key.id.to_string()])
            .build()
            .unwrap();
        for id in 0..400 {
            let key = tracker.track(id);
            match id % 4 {
                0 => cache.insert(key, 1),
                1 => cache.insert(key, 51),
                2 => drop(cache.get_with(key, |_| async { Ok(1) }).await),
                _ => drop(cache.get_with(key, |_| async { Err("down".into()) }).await),
            }
        }
        match exit {
            0 => pass(secs(10) + PROMPTLY).await,
            1 => cache.invalidate_all(),
            2 => cache.invalidate_if(|_, _| true),
            3 => cache.invalidate_tag("all"),
            _ => (0..400).for_each(|id| cache.invalidate_tag(&id.to_string())),
        }
        cache.settle().await;
        assert_eq!(tracker.live(), 0, "exit {exit}");
        cache.check_invariants().unwrap();
    }
}
