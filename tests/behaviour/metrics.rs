//! What a named cache reports through the `metrics` facade, read back as Prometheus text.

use ::metrics::set_default_local_recorder;
use cortado::AsyncCache;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::feeds::{Script, Step};
use crate::origin::{Fate, Origin};
use crate::support::*;
use crate::ways::Way;

struct Scrape(PrometheusHandle);

impl Scrape {
    /// Checks series of the cache `users`, each named without its prefix and by one more label.
    #[track_caller]
    fn shows(&self, series: &[(&str, &str, f64)]) {
        let text = self.0.render();
        for (name, label, expected) in series {
            let start = format!("cortado_{name}{{");
            let mut lines = text.lines().filter(|line| line.starts_with(&start));
            let line = lines.find(|line| line.contains(r#"cache="users""#) && line.contains(label));
            let value = line.map_or(0.0, |line| {
                line.rsplit(' ').next().unwrap().parse().unwrap()
            });
            assert_eq!(value, *expected, "{name} {label} in\n{text}");
        }
    }
}

/// Runs `test` with a recorder that only this thread sees.
fn recorded(test: impl AsyncFnOnce(&Scrape)) {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = set_default_local_recorder(&recorder);
    paused_runtime().block_on(test(&Scrape(recorder.handle())));
}

#[test]
fn g15_lookups_and_loads_are_reported_by_outcome_and_timed() {
    recorded(async |scrape| {
        let origin = Origin::default();
        let cache = loading!(
            origin.clone(),
            name("users"),
            expire_after_write(secs(10)),
            refresh_after_write(secs(5)),
            stale_if_error(YEAR),
            load_timeout(secs(3))
        );
        origin.set_latency(secs(1));
        tokio::try_join!(cache.get(KEY), cache.get(KEY)).unwrap();
        pass(secs(5)).await;
        cache.get(KEY).await.unwrap();
        pass(secs(20)).await;
        for (fate, latency) in [
            (Fate::Fail, 1),
            (Fate::Fail, 1),
            (Fate::Panic, 1),
            (Fate::Answer, 9),
        ] {
            origin.set_fate(fate);
            origin.set_latency(secs(latency));
            cache.get(KEY).await.unwrap();
        }
        // Publishing twice must not count twice.
        cache.settle().await;
        cache.publish_metrics();
        scrape.shows(&[
            ("hits_total", "", 1.0),
            ("misses_total", "", 6.0),
            ("joined_total", "", 1.0),
            ("refreshes_total", "", 1.0),
            ("stale_answers_total", "", 4.0),
            ("loads_total", "success", 2.0),
            ("loads_total", "error", 2.0),
            ("loads_total", "panic", 1.0),
            ("loads_total", "timeout", 1.0),
            ("load_duration_seconds_count", "", 6.0),
            ("load_duration_seconds_sum", "", 8.0),
        ]);
    });
}

#[test]
fn removals_are_reported_by_cause_with_the_size() {
    recorded(async |scrape| {
        let cache = roomy!(
            Cache,
            name("users"),
            weigher(|_, &weight| weight),
            expire_after_write(secs(1))
        );
        (0..4).for_each(|key| cache.insert(key, 5));
        pass(secs(5)).await;
        (10..17).for_each(|key| cache.insert(key, 5));
        (10..13).for_each(|key| cache.insert(key, 5));
        (10..12).for_each(|key| _ = cache.invalidate(key));
        cache.insert(KEY, ROOMY + 1);
        cache.run_maintenance();
        scrape.shows(&[
            ("removals_total", "expired", 4.0),
            ("removals_total", "replaced", 3.0),
            ("removals_total", "explicit", 2.0),
            ("removals_total", "size", 1.0),
            ("entries", "", 5.0),
            ("weight", "", 25.0),
            ("capacity", "", 1_000.0),
        ]);
        let stats = cache.stats();
        assert_eq!((stats.replacements, stats.invalidations), (3, 2));
    });
}

#[test]
fn the_task_publishes_hits_and_queues_with_no_call_and_g16_a_hit_does_not() {
    recorded(async |scrape| {
        let origin = Origin::default();
        let cache = roomy!(AsyncCache, name("users"), max_concurrent_loads(2));
        origin.set_latency(secs(30));
        drop([1, 2, 3, 4, 5].map(|key| waiting(Way::Single.read(&cache, &origin, key))));
        pass(PROMPTLY).await;
        scrape.shows(&[("loads_running", "", 2.0), ("loads_queued", "", 3.0)]);
        pass(secs(600)).await;
        cache.get_if_present(1);
        scrape.shows(&[
            ("hits_total", "", 0.0),
            ("loads_running", "", 0.0),
            ("loads_queued", "", 0.0),
        ]);
        pass(secs(16) + PROMPTLY).await;
        scrape.shows(&[("hits_total", "", 1.0)]);
    });
}

#[test]
fn memory_and_advice_are_reported() {
    recorded(async |scrape| {
        let options = AsyncCache::<u64, u64>::builder().name("users").seed(1);
        let cache = options.max_capacity(100).track_sizing().build().unwrap();
        for key in (0..150).cycle().take(5_000) {
            cache.get_with(key, async |key| Ok(key)).await.unwrap();
        }
        cache.settle().await;
        cache.publish_metrics();
        let advice = cache.sizing();
        assert!(advice[0].hit_ratio < advice[4].hit_ratio);
        scrape.shows(&[
            ("memory_bytes", "", cache.memory_used() as f64),
            ("sizing_hit_ratio", r#"scale="0.25""#, advice[0].hit_ratio),
            ("sizing_hit_ratio", r#"scale="4""#, advice[4].hit_ratio),
        ]);
    });
}

#[test]
fn a_feed_is_reported() {
    recorded(async |scrape| {
        let script = Script::default();
        for (step, times) in [
            (Step::Key("x"), 1),
            (Step::Gap, 2),
            (Step::Fail, 3),
            (Step::Key("7"), 4),
        ] {
            script.play(vec![step; times]);
        }
        let options = AsyncCache::<u64, u64>::builder().name("users");
        let options = options.max_capacity(10).expire_after_write(YEAR);
        let cache = options.follow(&script).build().unwrap();
        pass(secs(5)).await;
        cache.publish_metrics();
        scrape.shows(&[
            ("feed_up", "", 1.0),
            ("feed_unparsed_total", "", 1.0),
            ("feed_clears_total", "", 1.0),
            ("feed_gaps_total", "", 2.0),
            ("feed_errors_total", "", 3.0),
            ("feed_invalidations_total", "", 4.0),
        ]);
        script.play([Step::Hang]);
        pass(secs(20)).await;
        cache.publish_metrics();
        let lag = cache.stats().feed.unwrap().lag;
        assert!(lag >= secs(20));
        scrape.shows(&[
            ("feed_up", "", 0.0),
            ("feed_lag_seconds", "", lag.as_secs_f64()),
        ]);
    });
}

#[test]
fn a_cache_built_again_under_its_name_adds_to_the_counters() {
    recorded(async |scrape| {
        for _ in 0..2 {
            let cache = roomy!(Cache, name("users"));
            cache.get_if_present(KEY);
            cache.publish_metrics();
        }
        scrape.shows(&[("misses_total", "", 2.0)]);
    });
}

#[test]
fn unnamed_caches_keys_values_tags_and_errors_stay_out() {
    recorded(async |scrape| {
        let builder = || {
            AsyncCache::<String, String>::builder()
                .unbounded()
                .tags(|key| vec![key.clone()])
        };
        for (builder, reports) in [(builder(), false), (builder().name("users"), true)] {
            let cache = builder.build().unwrap();
            cache
                .get_with("secret", |key| async { Ok(key) })
                .await
                .unwrap();
            cache.invalidate_tag("secret");
            cache
                .get_with("secret", |key| async { Err(key.into()) })
                .await
                .unwrap_err();
            cache.settle().await;
            let text = scrape.0.render();
            assert_eq!(text.contains("cortado_"), reports);
            assert!(!text.contains("secret"), "{text}");
        }
    });
}
