//! How the instruments take caches, and let them go.

use cortado::ExportError;
use cortado::opentelemetry::Instruments;
use opentelemetry_sdk::metrics::Temporality;

use crate::support::*;

#[test]
fn a_dropped_cache_loses_its_gauges_and_its_counters_never_fall() {
    for (temporality, expected) in [
        (Temporality::Cumulative, [5.0, 7.0, 7.0, 8.0]),
        (Temporality::Delta, [5.0, 2.0, 0.0, 1.0]),
    ] {
        let sdk = Sdk::new(temporality);
        let instruments = Instruments::new(&sdk.meter(), &[]).unwrap();
        for (misses, expected) in [Some(5), Some(2), None, Some(1)].into_iter().zip(expected) {
            let users = misses.map(|misses| missed("users", misses));
            users
                .iter()
                .for_each(|users| instruments.add(users).unwrap());
            let scrape = sdk.scrape();
            assert_eq!(scrape.get("misses_total", "users"), Some(expected));
            assert_eq!(scrape.get("capacity", "users"), misses.map(|_| 10.0));
        }
    }
}

#[test]
fn one_meter_takes_several_instruments_and_nothing_of_those_that_failed() {
    let sdk = Sdk::new(Temporality::Cumulative);
    let (users, rates, pages) = (missed("users", 1), missed("rates", 2), missed("pages", 3));
    Instruments::new(&sdk.meter(), &[&users]).unwrap();
    Instruments::new(&sdk.meter(), &[&rates]).unwrap();
    let error = Instruments::new(&sdk.meter(), &[&pages, &pages]).unwrap_err();
    assert_eq!(error, ExportError::DuplicateName("pages".into()));

    let scrape = sdk.scrape();
    let misses = ["users", "rates", "pages"].map(|name| scrape.get("misses_total", name));
    assert_eq!(misses, [Some(1.0), Some(2.0), None]);
}
