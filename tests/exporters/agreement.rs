//! All exporters at once, on the same caches.

use std::future::pending;
use std::net::TcpListener;

use cortado::opentelemetry::Instruments;
use cortado::prometheus::Collector;
use cortado::redis::Tier;
use cortado::{AnyCache, AsyncCache, LoadError};
use opentelemetry_sdk::metrics::Temporality;
use prometheus::Registry;
use tokio::time::sleep;

use crate::support::*;

const BUCKETS: [f64; 16] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
    60.0,
];

async fn answer(seconds: u64) -> Result<u64, LoadError> {
    sleep(secs(seconds)).await;
    Ok(1)
}

async fn fail() -> Result<u64, LoadError> {
    Err("the origin is down".into())
}

async fn exercise(users: &AsyncCache<u64, u64>) {
    let read = |key, seconds| users.get_with(key, move |_| answer(seconds));
    // One runs, one joins it, one queues, and two are refused.
    let ends = tokio::join!(read(1, 2), read(1, 2), read(2, 1), read(3, 1), read(4, 1));
    assert!(ends.2.is_ok() && ends.3.is_err());
    sleep(secs(20)).await;
    // A hit, whose refresh fails.
    users.get_with(1, |_| fail()).await.unwrap();
    users.settle().await;
    users.get_with(5, |_| fail()).await.unwrap_err();
    users.get_with(6, |_| pending()).await.unwrap_err();
    (0..3).for_each(|value| users.insert(2, value));
    users.invalidate(1);
}

#[tokio::test(start_paused = true)]
async fn all_exporters_give_the_same_series_and_values() {
    let new = metrics_exporter_prometheus::PrometheusBuilder::new();
    let new = new.set_buckets(&BUCKETS).unwrap().build_recorder();
    let _new = metrics::set_default_local_recorder(&new);
    let old = metrics_exporter_prometheus_018::PrometheusBuilder::new();
    let old = old.set_buckets(&BUCKETS).unwrap().build_recorder();
    let _old = metrics_024::set_default_local_recorder(&old);

    let users = AsyncCache::<u64, u64>::builder()
        .name("users")
        .max_capacity(100)
        .weigher(|_, _| 7)
        .refresh_after_write(secs(10))
        .load_timeout(secs(8))
        .max_concurrent_loads(1)
        .max_queued_loads(1)
        .build()
        .unwrap();
    let silent_server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", silent_server.local_addr().unwrap());
    let odd = AsyncCache::<String, u64>::builder()
        .name(ODD_NAME)
        .unbounded()
        .expire_after_write(secs(1_000))
        .redis(Tier::builder(&url).build().unwrap())
        .build()
        .unwrap();
    let caches: [&dyn AnyCache; 2] = [&users, &odd];
    let (registry, sdk) = (Registry::new(), Sdk::new(Temporality::Cumulative));
    registry
        .register(Box::new(Collector::new(&caches).unwrap()))
        .unwrap();
    Instruments::new(&sdk.meter(), &caches).unwrap();

    exercise(&users).await;
    odd.get_with("secret", |_| async { Ok(1) }).await.unwrap();
    odd.invalidate("secret");
    // Nothing is awaited from here on, so no task changes a cache between scrapes.
    users.publish_metrics();
    odd.publish_metrics();

    let text = text(&registry);
    // For `promtool`, in .ci/operations.sh.
    std::fs::write(
        concat!(env!("CARGO_TARGET_TMPDIR"), "/collector.prom"),
        &text,
    )
    .unwrap();
    assert!(!text.contains("secret"), "{text}");
    let scrape = Scrape::parse(&text);
    assert_eq!(sdk.scrape(), scrape, "opentelemetry");
    assert_eq!(Scrape::parse(&new.handle().render()), scrape, "metrics");
    assert_eq!(
        Scrape::parse(&old.handle().render()),
        scrape,
        "metrics 0.24"
    );

    for (name, label, value) in [
        ("hits_total", "", 1),
        ("misses_total", "", 7),
        ("joined_total", "", 1),
        ("refreshes_total", "", 1),
        ("refresh_failures_total", "", 1),
        ("refused_loads_total", "", 2),
        ("loads_total", r#",outcome="success""#, 2),
        ("loads_total", r#",outcome="error""#, 2),
        ("loads_total", r#",outcome="timeout""#, 1),
        ("loads_total", r#",outcome="panic""#, 0),
        ("loads_total", r#",outcome="cancelled""#, 0),
        ("load_duration_seconds_bucket", r#",le="0.0005""#, 2),
        ("load_duration_seconds_bucket", r#",le="2.5""#, 4),
        ("load_duration_seconds_count", "", 5),
        ("load_duration_seconds_sum", "", 11),
        ("removals_total", r#",cause="replaced""#, 3),
        ("removals_total", r#",cause="explicit""#, 1),
        ("entries", "", 1),
        ("weight", "", 7),
        ("capacity", "", 100),
    ] {
        let series = format!(r#"cortado_{name}{{cache="users"{label}}}"#);
        assert_eq!(
            scrape.values.get(&series),
            Some(&f64::from(value)),
            "{series}"
        );
    }
    assert_eq!(scrape.get("redis_up", "users"), None);
    assert_eq!(scrape.get("capacity", ODD_NAME), None);
    assert_eq!(scrape.get("redis_up", ODD_NAME), Some(0.0));
    assert_eq!(scrape.get("redis_stores_total", ODD_NAME), Some(0.0));
    assert_eq!(
        scrape.get("redis_invalidations_queued", ODD_NAME),
        Some(1.0)
    );
}
