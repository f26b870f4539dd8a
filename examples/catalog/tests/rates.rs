//! The rates cache against the exchange's headers, over real HTTP and on a manual clock.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use cortado::{AsyncLoadingCache, Clock};

use crate::{
    service::Caches,
    settings::Settings,
    upstream::{Quote, Upstream},
};

const YEN: f64 = 151.5;

struct Rates {
    cache: AsyncLoadingCache<String, Quote>,
    upstream: Arc<Upstream>,
    clock: Clock,
}

impl Rates {
    async fn sending(headers: &[(&str, &str)]) -> Self {
        let upstream = Arc::new(Upstream::start().await.unwrap());
        let clock = Clock::manual();
        let settings = Settings::built_in().unwrap();
        let caches = Caches::new(
            &settings,
            Default::default(),
            upstream.clone(),
            clock.clone(),
        )
        .unwrap();
        let rates = Self {
            cache: caches.rates,
            upstream,
            clock,
        };
        rates.send(headers);
        rates
    }

    fn send(&self, headers: &[(&str, &str)]) {
        let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        *self.upstream.exchange.headers.lock() = headers.iter().map(parse).collect();
    }

    /// Reads the yen after `seconds` more, and lets any revalidation finish.
    async fn read_after(&self, seconds: u64) -> f64 {
        self.clock.advance(Duration::from_secs(seconds));
        let quote = self.cache.get("JPY").await.unwrap();
        self.cache.settle().await;
        quote.rate.unwrap().per_dollar
    }

    /// The exchange's count of requests, and of 304s among them.
    fn requests(&self) -> (u64, u64) {
        let not_modified = self.upstream.exchange.not_modified.load(Relaxed);
        (self.upstream.lookups(), not_modified)
    }

    fn seconds_left(&self) -> Option<u64> {
        Some(self.cache.peek("JPY")?.expires_in?.as_secs())
    }
}

const A_MINUTE: &[(&str, &str)] = &[("cache-control", "max-age=60")];

#[tokio::test]
async fn a_rate_is_reused_within_its_max_age_and_never_after() {
    let rates = Rates::sending(A_MINUTE).await;
    rates.read_after(0).await;
    *rates.upstream.exchange.drift.lock() = 1.0;

    assert_eq!(rates.read_after(29).await, YEN);
    assert_eq!(rates.requests(), (1, 0));
    assert_eq!(rates.read_after(31).await, YEN + 1.0);
}

#[tokio::test]
async fn a_304_keeps_the_rate_and_restarts_its_lifetime() {
    let rates = Rates::sending(A_MINUTE).await;
    rates.read_after(0).await;

    assert_eq!(rates.read_after(31).await, YEN);

    assert_eq!(rates.requests(), (2, 1));
    assert_eq!(rates.seconds_left(), Some(60));
}

#[tokio::test]
async fn a_rate_that_moved_is_replaced_in_the_background_with_its_etag() {
    let rates = Rates::sending(A_MINUTE).await;
    rates.read_after(0).await;
    *rates.upstream.exchange.drift.lock() = 1.0;

    assert_eq!(rates.read_after(31).await, YEN);
    assert_eq!(rates.requests(), (2, 0));
    assert_eq!(rates.read_after(31).await, YEN + 1.0);
    assert_eq!(rates.requests(), (3, 1));
}

#[tokio::test]
async fn a_304_changes_the_lifetime_only_by_the_headers_that_it_has() {
    for (headers, expected) in [
        (&[][..], Some(60)),
        (&[("cache-control", "max-age=10")], Some(10)),
        (&[("age", "15")], Some(45)),
        (&[("cache-control", "no-store")], None),
    ] {
        let rates = Rates::sending(A_MINUTE).await;
        rates.read_after(0).await;
        rates.send(headers);

        rates.read_after(31).await;

        assert_eq!(rates.requests(), (2, 1), "{headers:?}");
        assert_eq!(rates.seconds_left(), expected, "{headers:?}");
    }
}

#[tokio::test]
async fn an_answer_without_a_sound_max_age_is_served_but_never_reused() {
    for headers in [
        &[][..],
        &[("cache-control", "max-age=60, no-store")],
        &[("cache-control", "max-age=0")],
        &[("cache-control", "max-age=-60")],
        &[("cache-control", "max-age=60"), ("age", "61")],
    ] {
        let rates = Rates::sending(headers).await;
        for _ in 0..2 {
            assert_eq!(rates.read_after(0).await, YEN, "{headers:?}");
        }
        assert_eq!(rates.requests(), (2, 0), "{headers:?}");
    }
}

#[tokio::test]
async fn an_unknown_currency_is_cached_too() {
    let rates = Rates::sending(A_MINUTE).await;
    for _ in 0..2 {
        assert_eq!(rates.cache.get("XXX").await.unwrap().rate, None);
    }
    assert_eq!(rates.requests(), (1, 0));
}
