//! How a collector takes caches, and lets them go.

use std::sync::Arc;

use cortado::prometheus::Collector;
use cortado::{AnyCache, AsyncCache, Cache, ExportError};
use prometheus::Registry;

use crate::support::*;

fn register(registry: &Registry, caches: &[&dyn AnyCache]) -> prometheus::Result<Collector> {
    let collector = Collector::new(caches).unwrap();
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

#[test]
fn one_registry_takes_many_collectors_of_caches_with_like_names() {
    let registry = Registry::new();
    let tenants = Vec::from_iter((0..100).map(|tenant| {
        let users = missed(&format!("users-{tenant}"), tenant);
        let rates = AsyncCache::<String, f64>::builder().name(&format!("rates-{tenant}"));
        let rates = rates.unbounded().build().unwrap();
        register(&registry, &[&users, &rates]).unwrap();
        (users, rates)
    }));
    let scrape = Scrape::of(&registry);
    for (tenant, (users, rates)) in (0..).zip(&tenants) {
        assert_eq!(
            scrape.get("misses_total", users.name().unwrap()),
            Some(tenant.into())
        );
        assert_eq!(scrape.get("misses_total", rates.name().unwrap()), Some(0.0));
    }
}

#[test]
fn a_dropped_cache_is_freed_its_series_go_and_its_name_is_free() {
    let (registry, value) = (Registry::new(), Arc::new(()));
    let users = Cache::builder().name("users").unbounded().build().unwrap();
    users.insert(1, value.clone());
    let rates = missed("rates", 1);
    let collector = register(&registry, &[&users, &rates]).unwrap();
    assert_eq!(Scrape::of(&registry).get("entries", "users"), Some(1.0));

    drop(users);
    assert_eq!(Arc::strong_count(&value), 1);
    assert!(!text(&registry).contains("users"));
    assert_eq!(
        Scrape::of(&registry).get("misses_total", "rates"),
        Some(1.0)
    );

    let users = missed("users", 3);
    collector.add(&users).unwrap();
    assert_eq!(
        Scrape::of(&registry).get("misses_total", "users"),
        Some(3.0)
    );
}

#[test]
fn a_cache_with_no_name_or_a_taken_one_is_refused() {
    let unnamed = Cache::<u8, u8>::builder().unbounded().build().unwrap();
    assert_eq!(
        Collector::new(&[&unnamed]).unwrap_err(),
        ExportError::Unnamed
    );
    assert_eq!(
        Collector::new(&[&missed("", 0)]).unwrap_err(),
        ExportError::Unnamed
    );

    let (first, second) = (missed("users", 1), missed("users", 2));
    let taken = Collector::new(&[&first, &second]).unwrap_err();
    assert!(taken.to_string().contains(r#""users" is already exported"#));

    let registry = Registry::new();
    let collector = register(&registry, &[&first]).unwrap();
    assert_eq!(collector.add(&second), Err(taken));
    let again = register(&registry, &[&second, &missed("rates", 0)]);
    assert!(matches!(again, Err(prometheus::Error::AlreadyReg)));
    assert_eq!(
        Scrape::of(&registry).get("misses_total", "users"),
        Some(1.0)
    );

    registry.unregister(Box::new(collector)).unwrap();
    register(&registry, &[&second]).unwrap();
    assert_eq!(
        Scrape::of(&registry).get("misses_total", "users"),
        Some(2.0)
    );
}

#[tokio::test(start_paused = true)]
async fn each_registry_counts_all_loads_and_times_those_since_it_had_the_cache() {
    let users = AsyncCache::<u64, u64>::builder()
        .name("users")
        .unbounded()
        .build()
        .unwrap();
    let registries = [Registry::new(), Registry::new()];
    for (key, registry) in (0..).zip(&registries) {
        register(registry, &[&users]).unwrap();
        users
            .get_with(key, |key| async move { Ok(key) })
            .await
            .unwrap();
    }
    for (registry, timed) in registries.iter().zip([2.0, 1.0]) {
        let scrape = Scrape::of(registry);
        assert_eq!(
            scrape.values[r#"cortado_loads_total{cache="users",outcome="success"}"#],
            2.0
        );
        assert_eq!(
            scrape.get("load_duration_seconds_count", "users"),
            Some(timed)
        );
    }
}
