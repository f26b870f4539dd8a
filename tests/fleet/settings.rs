//! Settings arrive through `Config`, and bad ones are refused with no password shown.

use std::time::Duration;

use cortado::redis::{Tier, TierFault};
use cortado::{AsyncCache, Config};

use crate::fixture::*;

const SECRET: &str = "hunter2";

fn config(text: &str) -> Config {
    toml::from_str(text).unwrap()
}

#[track_caller]
fn assert_names(error: impl ToString, what: &str) {
    let message = error.to_string();
    assert!(message.contains(what), "{message:?} does not name {what}");
}

#[tokio::test]
async fn a_tier_is_built_from_a_config_file() {
    let fleet = Fleet::new();
    let sample = include_str!("../samples/config/v1-redis.toml");
    let config = config(&sample.replace("redis://127.0.0.1:6379", &fleet.server.url()));
    let tier = Tier::from_config(&config).unwrap();
    let a = connected(fleet.builder(fleet.tier()).redis_shared(tier)).await;
    let b = fleet
        .join_by(fleet.tier().namespace("shop").partitions(2).schema(3))
        .await;
    fleet.assert_coherent(&b, &a, KEY).await;

    fleet.clock.advance(secs(10));
    assert_eq!(held(&a, KEY), None);
}

#[tokio::test]
async fn a_config_given_after_the_tier_overrides_it() {
    let (fleet, elsewhere) = (Fleet::new(), Server::start());
    let text = format!(
        "redis_url = '{}'\nredis_namespace = 'shop'",
        fleet.server.url()
    );
    let a = connected(fleet.builder(tier(&elsewhere.url())).config(&config(&text))).await;
    let b = fleet.join_by(fleet.tier().namespace("shop")).await;
    fleet.assert_coherent(&a, &b, KEY).await;
    assert_eq!(elsewhere.query::<u64>(&["DBSIZE"]), 0);
}

#[tokio::test]
async fn an_instance_that_disagrees_on_partitions_stays_out() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let odd = fleet.builder(fleet.tier().partitions(2)).build().unwrap();
    eventually("it is refused", || {
        stats(&odd).fault == Some(TierFault::Incompatible)
    })
    .await;
    assert_eq!(load_all(&odd, 10..30).await, [FIRST; 20]);
    assert_eq!(
        stats(&odd).stores,
        0,
        "it shared where no invalidation reaches"
    );
    fleet.assert_coherent(&a, &b, KEY).await;
}

#[test]
fn a_bad_url_is_refused_without_its_password() {
    for url in [
        "",
        "hunter2",
        "http://user:hunter2@127.0.0.1",
        "redis:/user:hunter2@127.0.0.1",
        "redis://",
        "redis://user:hunter2@",
        "redis://user:hunter2",
        "redis://user:hunter2@127.0.0.1:port",
        "redis://user:hunter2@127.0.0.1:65536",
        "redis://user:hunter2@127.0.0.1/first",
        "redis://user:hunter2@[::1",
        "redis+sentinel://user:hunter2@127.0.0.1:26379",
        "unix://",
    ] {
        let error = Tier::builder(url).build().expect_err(url);
        assert!(!format!("{error} {error:?}").contains(SECRET), "{error}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let port = Port::reserve();
    let tier = || tier(&format!("redis://127.0.0.1:{}", port.number()));
    assert_names(tier().partitions(0).build().unwrap_err(), "partitions");
    assert_names(tier().partitions(1_025).build().unwrap_err(), "partitions");
    assert_names(
        tier().call_timeout(Duration::ZERO).build().unwrap_err(),
        "call_timeout",
    );
    assert_names(
        Tier::from_config(&Config::default()).unwrap_err(),
        "redis_url",
    );
}

#[tokio::test]
async fn a_tier_needs_a_name_and_a_finite_lifetime() {
    let fleet = Fleet::new();
    let builder = || {
        let tier = fleet.tier().build().unwrap();
        AsyncCache::<u64, u64>::builder()
            .max_capacity(10)
            .redis(tier)
    };
    let named = || builder().name("rows");
    assert_names(
        builder().expire_after_write(LIFETIME).build().unwrap_err(),
        "name",
    );
    for endless in [
        named(),
        named().expire_after_write(Duration::MAX),
        named().expire_after_access(LIFETIME),
    ] {
        assert_names(endless.build().unwrap_err(), "expire_after_write");
    }
    named().expire_after(|_, _| LIFETIME).build().unwrap();
}

#[tokio::test]
async fn reconfigure_may_change_the_lifetime_but_not_lift_it_or_change_the_tier() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let change = |text| cache.reconfigure(&config(text));
    assert_names(
        change("expire_after_write = 'never'").unwrap_err(),
        "expire_after_write",
    );
    assert_names(
        change("redis_namespace = 'shop'").unwrap_err(),
        "redis_namespace",
    );
    assert_eq!(cache.config().expire_after_write, Some(LIFETIME));
    change("expire_after_write = '1h'").unwrap();
    cache.reconfigure(&cache.config()).unwrap();
}

#[tokio::test]
async fn no_debug_output_or_error_shows_a_password() {
    let fleet = Fleet::on(Server::start_with(&["--requirepass", SECRET]));
    let url = format!("redis://default:{SECRET}@127.0.0.1:{}", fleet.server.port());
    let tier = || {
        tier(&url)
            .credentials("default", SECRET)
            .sentinel_credentials("default", SECRET)
    };
    let with_url = config(&format!("redis_url = '{url}'"));
    let builder = fleet.builder(tier()).config(&with_url);
    let mut shown = format!("{:?} {:?} {with_url:?} {builder:?}", tier(), tier().build());

    let cache = connected(builder).await;
    let moved = cache
        .reconfigure(&config(&format!("redis_url = '{url}/1'")))
        .unwrap_err();
    shown += &format!(
        "{cache:?} {:?} {:?} {moved} {moved:?}",
        cache.config(),
        cache.stats()
    );
    assert!(!shown.contains(SECRET), "{shown}");
}
