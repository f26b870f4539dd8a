//! A `Config` builds a cache, reports on it, and retunes it while it runs.

use cortado::{AsyncCache, AsyncLoadingCache, Cache, Clock, Config, ErrorKind, EvictionPolicy};

use crate::builder::assert_names;
use crate::origin::Origin;
use crate::support::*;

/// Options as `key: value, key: value`.
fn options(text: &str) -> Config {
    serde_norway::from_str(&format!("{{{text}}}")).unwrap()
}

fn loading(text: &str) -> Result<AsyncLoadingCache<u64, u64>, cortado::ConfigError> {
    let builder = AsyncLoadingCache::builder(Origin::default()).max_capacity(ROOMY);
    builder.config(&options(text)).build()
}

#[test]
fn the_last_to_set_an_option_wins() {
    let config = options("name: file, max_capacity: 2, seed: 2");
    let builder = Cache::<u64, u64>::builder()
        .name("code")
        .initial_capacity(1);
    let got = builder.config(&config).seed(3).build().unwrap().config();
    assert_eq!(got.name.as_deref(), Some("file"));
    assert_eq!((got.initial_capacity, got.seed), (Some(1), Some(3)));
}

#[test]
fn one_kind_of_bound_replaces_the_other_across_a_config() {
    let (bounded, unbounded) = (options("max_capacity: 2"), options("unbounded: yes"));
    let builder = Cache::<u64, u64>::builder;
    for (builder, max) in [
        (builder().unbounded().config(&bounded), Some(2)),
        (builder().config(&bounded).unbounded(), None),
        (builder().max_capacity(1).config(&unbounded), None),
        (builder().config(&unbounded).max_capacity(1), Some(1)),
    ] {
        assert_eq!(builder.build().unwrap().config().max_capacity, max);
    }
}

#[test]
fn a_byte_size_needs_a_weigher() {
    let bytes = options("max_capacity: 1KiB");
    let builder = || Cache::<u64, u64>::builder().config(&bytes);
    assert_names(builder().build(), &["max_capacity", "weigher"]);
    assert_names(
        roomy!(Cache).reconfigure(&bytes),
        &["max_capacity", "weigher"],
    );
    let weighed = builder().weigher(|_, value| *value).build().unwrap();
    assert_eq!(weighed.config().max_capacity, Some(1_024));
    assert!(builder().max_capacity(1_024).build().is_ok());
}

#[test]
fn options_that_do_not_go_together_are_named() {
    for (text, fault) in [
        (
            "max_capacity: 1, unbounded: yes",
            "conflicts with unbounded",
        ),
        ("failure_backoff_min: 1s", "needs failure_backoff_max"),
        ("failure_backoff_max: 1s", "needs failure_backoff_min"),
        (
            "failure_backoff_min: 2s, failure_backoff_max: 1s",
            "failure_backoff_min (2s)",
        ),
        ("batch_max_keys: 1", "needs batch_max_wait"),
        ("batch_max_wait: 1s", "needs batch_max_keys"),
        (
            "batch_max_keys: 0, batch_max_wait: 1s",
            "batch_max_keys must be at least 1",
        ),
        (
            "max_concurrent_loads: 0",
            "max_concurrent_loads must be at least 1",
        ),
        ("max_queued_loads: 1", "needs max_concurrent_loads"),
        ("jitter: 25", "jitter (25) must be a share"),
        ("jitter: -0.1", "jitter (-0.1) must be a share"),
        ("stale_if_error: 1s", "nothing expires"),
        ("expire_not_found_after: 1s", "switch it on in code"),
    ] {
        assert_names(loading(text), &[fault]);
    }
    let builder = Cache::<u64, u64>::builder().unbounded();
    assert_names(builder.jitter(f64::NAN).build(), &["jitter (NaN)"]);
}

#[test]
fn a_handle_refuses_options_that_it_lacks() {
    let config = options("unbounded: yes, load_timeout: 1s, refresh_after_write: 1s");
    let built = Cache::<u64, u64>::builder().config(&config).build();
    assert_names(
        built,
        &["load_timeout needs an AsyncCache", "refresh_after_write"],
    );

    let config = options("unbounded: yes, batch_max_keys: 2, batch_max_wait: 1ms");
    let built = AsyncCache::<u64, u64>::builder().config(&config).build();
    assert_names(built, &["batch_max_keys needs an AsyncLoadingCache"]);
}

#[test]
fn every_option_of_the_sample_reaches_a_cache_that_has_them_all() {
    let mut config: Config = toml::from_str(include_str!("../samples/config/v1.toml")).unwrap();
    let cache = AsyncLoadingCache::builder_fn(|key: u64| async move { Ok(Some(key)) })
        .weigher(|_, _| 1)
        .expire_not_found_after(YEAR)
        .config(&config)
        .build()
        .unwrap();
    cache.reconfigure(&config).unwrap();
    config.unbounded = None;
    assert_eq!(cache.config(), config);
}

#[test]
fn a_cache_reports_its_defaults_and_takes_its_report_back() {
    let cache = roomy!(Cache);
    cache.set_max_capacity(5).unwrap();
    let config = cache.config();
    assert_eq!(config.max_capacity, Some(5));
    assert_eq!(config.load_timeout, Some(secs(60)));
    assert_eq!(config.eviction_policy, Some(EvictionPolicy::Adaptive));
    cache.reconfigure(&config).unwrap();
    assert_eq!(roomy!(Cache, config(&config)).config(), config);
}

#[test]
fn a_refused_change_changes_nothing() {
    let cache = loading("name: users, refresh_after_write: 5s, expire_after_write: 10s").unwrap();
    let before = cache.config();
    for (text, fault) in [
        (
            "expire_after_access: 1s",
            "expire_after_access cannot be switched on",
        ),
        ("name: other", "name cannot be changed"),
        ("eviction_policy: lru", "eviction_policy cannot be changed"),
        ("record_stats: no", "record_stats cannot be changed"),
        ("seed: 1", "seed cannot be changed"),
        ("initial_capacity: 1", "initial_capacity cannot be changed"),
        ("unbounded: yes", "unbounded cannot be changed"),
        ("expire_after_write: 5s", "must be shorter"),
    ] {
        let change = options(&format!("max_capacity: 1, {text}"));
        assert_names(cache.reconfigure(&change), &["users", fault]);
        assert_eq!(cache.config(), before);
    }
}

#[test]
fn clearing_a_field_of_a_caches_own_config_is_switching_it_off() {
    let cache = roomy!(Cache, expire_after_write(YEAR));
    let mut config = cache.config();
    config.expire_after_write = None;
    let fault = "expire_after_write cannot be switched off";
    assert_names(cache.reconfigure(&config), &[fault]);

    cache.reconfigure(&Config::default()).unwrap();
    assert_eq!(cache.config().expire_after_write, Some(YEAR));
}

#[test]
fn a_smaller_capacity_evicts() {
    let cache = roomy!(Cache);
    (0..100).for_each(|key| cache.insert(key, key));
    cache.reconfigure(&options("max_capacity: 10")).unwrap();
    cache.run_maintenance();
    assert_eq!(cache.len(), 10);
}

#[test]
fn an_entry_keeps_its_deadline_until_its_next_write() {
    for (key, old, new) in [
        ("expire_after_write", 100, 10),
        ("expire_after_write", 10, 100),
        ("expire_after_access", 100, 10),
        ("expire_after_access", 10, 100),
    ] {
        let lifetime = |seconds| options(&format!("{key}: {seconds}s"));
        let cache = roomy!(Cache, clock(Clock::manual()), config(&lifetime(old)));
        let left = || cache.peek(KEY).unwrap().expires_in;
        cache.insert(KEY, 1);
        cache.reconfigure(&lifetime(new)).unwrap();
        assert_eq!(left(), Some(secs(old)), "{key}");
        cache.insert(KEY, 2);
        assert_eq!(left(), Some(secs(new)), "{key}");
    }
}

#[test]
fn a_lifetime_of_never_can_be_shortened() {
    let time = Clock::manual();
    let never = options("expire_after_write: never");
    let cache = roomy!(Cache, clock(time.clone()), config(&never));
    cache.insert(OTHER, 1);
    cache
        .reconfigure(&options("expire_after_write: 1s"))
        .unwrap();
    cache.insert(KEY, 1);
    time.advance(secs(10));
    cache.run_maintenance();
    assert_eq!((cache.len(), held(&cache, OTHER)), (1, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_new_timeout_applies_to_the_next_load() {
    let cache = roomy!(AsyncCache);
    cache.reconfigure(&options("load_timeout: 2s")).unwrap();
    let start = tokio::time::Instant::now();
    let outcome = cache.get_with(KEY, |_| std::future::pending()).await;
    assert_eq!(kind(outcome), ErrorKind::Timeout);
    assert_eq!(start.elapsed().as_secs(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_higher_limit_starts_the_loads_that_were_queued() {
    let cache = roomy!(AsyncCache, config(&options("max_concurrent_loads: 1")));
    let _hung = waiting(cache.get_with(OTHER, |_| std::future::pending()));
    let _queued = waiting(cache.get_with(KEY, |_| async { Ok(1) }));
    run_tasks().await;
    assert_eq!(held(&cache, KEY), None);

    cache
        .reconfigure(&options("max_concurrent_loads: 2"))
        .unwrap();
    run_tasks().await;
    assert_eq!(held(&cache, KEY), Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_new_grace_applies_to_entries_already_there() {
    for (old, new, answer) in [(5, 100, Some(1)), (100, 5, None)] {
        let grace = |seconds| options(&format!("stale_if_error: {seconds}s"));
        let cache = roomy!(AsyncCache, expire_after_write(secs(1)), config(&grace(old)));
        cache.insert(KEY, 1);
        cache.settle().await;
        cache.reconfigure(&grace(new)).unwrap();
        pass(secs(50)).await;
        let outcome = cache.get_with(KEY, |_| async { Err("down".into()) }).await;
        assert_eq!(outcome.ok(), answer, "from {old} s to {new} s");
    }
}
