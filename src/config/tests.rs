//! Values as people type them, read through the environment's door.

use std::ffi::OsString;
use std::time::Duration;

use proptest::prelude::*;

use super::settings::{SETTINGS, Setting};
use super::*;
use crate::values::EvictionPolicy;

fn read(vars: &[(&str, &str)]) -> Result<Config, String> {
    let vars = vars.iter().map(|&(name, text)| (name.into(), text.into()));
    Config::from_vars("APP", vars).map_err(|error| error.to_string())
}

fn one(key: &str, text: &str) -> Config {
    read(&[(&format!("APP_{key}"), text)]).unwrap()
}

#[test]
fn durations_read_as_people_type_them() {
    for (text, millis) in [
        ("30s", 30_000),
        (" 5 min\r", 300_000),
        ("5M", 300_000),
        ("1h30m", 5_400_000),
        ("1 Hour  30 MINUTES", 5_400_000),
        ("1.5s", 1_500),
        (".5\u{a0}s", 500),
        ("1_500 milliseconds", 1_500),
        ("2000µs", 2),
        ("1w 1d", 691_200_000),
        ("\"0s\"", 0),
    ] {
        let expected = Some(Duration::from_millis(millis));
        assert_eq!(one("LOAD_TIMEOUT", text).load_timeout, expected, "{text}");
    }
    for text in ["Never", "FOREVER"] {
        assert_eq!(one("LOAD_TIMEOUT", text).load_timeout, Some(Duration::MAX));
    }
}

#[test]
fn a_capacity_is_a_count_or_a_byte_size() {
    for (text, max, is_bytes) in [
        ("10_000", 10_000, false),
        ("10000.0", 10_000, false),
        ("18446744073709551615", u64::MAX, false),
        ("64MiB", 64 << 20, true),
        ("1.5 gib", 3 << 29, true),
        ("500KB", 500_000, true),
    ] {
        let config = one("MAX_CAPACITY", text);
        assert_eq!(config.max_capacity, Some(max), "{text}");
        assert_eq!(config.capacity_in_bytes().is_some(), is_bytes, "{text}");
    }
}

#[test]
fn words_ignore_case_but_a_name_keeps_its_own() {
    assert_eq!(one("unbounded", "YES").unbounded, Some(true));
    assert_eq!(one("Record-Stats", "Off").record_stats, Some(false));
    assert_eq!(one("JITTER", "25 %").jitter, Some(0.25));
    assert_eq!(one("NAME", " Users ").name.as_deref(), Some("Users"));
    let policy = one("EVICTION_POLICY", "Hill-Climbing").eviction_policy;
    assert_eq!(policy, Some(EvictionPolicy::HillClimbing));
}

#[test]
fn a_bad_value_is_named_with_its_variable_and_its_fault() {
    for (key, text, fault) in [
        ("MAX_CAPACITY", "1,000", "has a comma"),
        ("MAX_CAPACITY", "1.234", "has a point"),
        ("MAX_CAPACITY", "10.000", "has a point"),
        ("MAX_CAPACITY", "1000.5", "has a point"),
        ("MAX_CAPACITY", "64M", "64MiB"),
        ("MAX_CAPACITY", "10 000", "10_000"),
        ("MAX_CAPACITY", "-1", "negative"),
        ("MAX_CAPACITY", "18446744073709551616", "too large"),
        ("MAX_CAPACITY", "99999999TiB", "too large"),
        ("BATCH_MAX_KEYS", "1kB", "whole number"),
        ("LOAD_TIMEOUT", "30", "no unit"),
        ("LOAD_TIMEOUT", "1h30", "no unit"),
        ("LOAD_TIMEOUT", "1 30s", "not a duration"),
        ("LOAD_TIMEOUT", "1,5s", "has a comma"),
        ("LOAD_TIMEOUT", "3 moons", "not a duration"),
        ("LOAD_TIMEOUT", "18446744073709551615s 1000ms", "too large"),
        ("STALE_IF_ERROR", "never", "0s or forever"),
        ("JITTER", "NaN", "25%"),
        ("JITTER", "0,1", "has a comma"),
        ("UNBOUNDED", "maybe", "true or false"),
        ("EVICTION_POLICY", "lfu", "lru"),
        ("VERSION", "0", "write 1"),
    ] {
        let name = format!("APP_{key}");
        let error = read(&[(&name, text)]).expect_err(text);
        let named = error.starts_with(&format!("{name} ({text:?}) "));
        assert!(named && error.contains(fault), "{error}");
    }
}

#[test]
fn an_unknown_variable_gets_a_suggestion_and_its_value_stays_private() {
    assert_eq!(
        read(&[("APP_MAX_CAPASITY", "secret")]).unwrap_err(),
        "APP_MAX_CAPASITY is not an option: did you mean APP_MAX_CAPACITY?"
    );
    let error = read(&[("APP_TTL", "secret")]).unwrap_err();
    assert!(error.contains(", EXPIRE_AFTER_WRITE, ") && !error.contains("secret"));
}

#[test]
fn two_spellings_of_one_variable_are_an_error() {
    assert_eq!(
        read(&[("app_seed", "1"), ("APP_SEED", "2")]).unwrap_err(),
        "app_seed is given twice, first as APP_SEED: keep one"
    );
}

#[test]
fn empty_values_and_other_prefixes_set_nothing() {
    let vars = [("APP_SEED", " "), ("APPLE_SEED", "1"), ("APPé", "1")];
    assert_eq!(read(&vars), Ok(Config::default()));
}

#[test]
fn a_prefix_may_end_in_an_underscore_but_may_not_be_empty() {
    let vars = || [(OsString::from("APP_SEED"), OsString::from("1"))];
    assert_eq!(Config::from_vars("app_", vars()).unwrap().seed, Some(1));
    assert!(Config::from_vars("", vars()).is_err());
}

#[cfg(unix)]
#[test]
fn bytes_that_are_not_text_matter_only_under_the_prefix() {
    let bytes = || std::os::unix::ffi::OsStringExt::from_vec(vec![0xff]);
    let vars = [(bytes(), bytes()), ("APP_NAME".into(), bytes())];
    let error = Config::from_vars("APP", vars).unwrap_err();
    assert_eq!(error.to_string(), "APP_NAME is not valid UTF-8");
}

#[test]
fn the_reference_lists_every_key() {
    let page = include_str!("../../docs/configuration.md");
    for Setting { key, .. } in SETTINGS {
        assert!(page.contains(&format!("| `{key}` |")), "{key}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_duration_reads_back_as_it_was_written(secs: u64, shift in 0..64, nanos in 0..1_000_000_000u32) {
        let duration = Duration::new(secs >> shift, nanos);
        prop_assert_eq!(one("LOAD_TIMEOUT", &value::shown(duration)).load_timeout, Some(duration));
    }

    #[test]
    fn any_text_is_a_value_or_an_error_that_names_the_key(
        text in r"([0-9]{1,40}|[._, %-]|y|ms|TiB|\PC){1,6}",
    ) {
        for Setting { key, .. } in SETTINGS {
            if let Err(error) = read(&[(&format!("APP_{key}"), &text)]) {
                prop_assert!(error.contains(key), "{error}");
            }
        }
    }
}
