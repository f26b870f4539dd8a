//! The same options read alike from TOML, JSON, YAML and the environment.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use cortado::{Config, EvictionPolicy};

use crate::support::*;

const TOML: &str = include_str!("../samples/config/v1.toml");
const JSON: &str = include_str!("../samples/config/v1.json");
const YAML: &str = include_str!("../samples/config/v1.yaml");
const ENV: &str = include_str!("../samples/config/v1.env");

type Read = fn(&str) -> Result<Config, String>;

const FROM_TOML: Read = |text| toml::from_str(text).map_err(|e| e.message().to_owned());
const FROM_JSON: Read = |text| serde_json::from_str(text).map_err(|e| e.to_string());
const FROM_YAML: Read = |text| serde_norway::from_str(text).map_err(|e| e.to_string());
const SAMPLES: [(Read, &str); 3] = [(FROM_TOML, TOML), (FROM_JSON, JSON), (FROM_YAML, YAML)];

/// What every sample says.
fn sample() -> Config {
    let mut config = Config::default();
    config.name = Some("users".to_owned());
    config.max_capacity = Some(64 << 20);
    config.unbounded = Some(false);
    config.initial_capacity = Some(10_000);
    config.eviction_policy = Some(EvictionPolicy::HillClimbing);
    config.expire_after_write = Some(secs(300));
    config.expire_after_access = Some(secs(5_400));
    config.refresh_after_write = Some(secs(30));
    config.expire_not_found_after = Some(millis(1_500));
    config.stale_if_error = Some(secs(86_400));
    config.load_timeout = Some(Duration::MAX);
    config.failure_backoff_min = Some(millis(250));
    config.failure_backoff_max = Some(secs(20));
    config.batch_max_keys = Some(100);
    config.batch_max_wait = Some(millis(2));
    config.max_concurrent_loads = Some(32);
    config.max_queued_loads = Some(5_000);
    config.jitter = Some(0.25);
    config.record_stats = Some(true);
    config.seed = Some(7);
    config
}

#[test]
fn version_1_reads_in_every_syntax_with_either_line_ending() {
    for (read, text) in SAMPLES {
        assert_eq!(read(text), Ok(sample()));
        assert_eq!(read(&text.replace('\n', "\r\n")), Ok(sample()));
    }
}

/// Setting a variable is unsafe with threads about, so the test runs itself again with them set.
#[test]
fn version_1_reads_from_the_environment() {
    if std::env::var_os("USERS_CACHE_VERSION").is_some() {
        return assert_eq!(Config::from_env("USERS_CACHE"), Ok(sample()));
    }
    let child = Command::new(std::env::current_exe().unwrap())
        .arg("version_1_reads_from_the_environment")
        .envs(ENV.lines().filter_map(|line| line.split_once('=')))
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&child.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}

#[test]
fn a_byte_order_mark_in_toml_is_ignored() {
    assert_eq!(FROM_TOML(&format!("\u{feff}{TOML}")), Ok(sample()));
}

/// These two parsers stumble before `Config` sees a key. The manual says to trim the mark.
#[test]
fn a_byte_order_mark_in_json_or_yaml_is_never_misread() {
    for (read, text) in [(FROM_JSON, JSON), (FROM_YAML, YAML)] {
        let outcome = read(&format!("\u{feff}{text}"));
        assert!(outcome.is_err() || outcome == Ok(sample()), "{outcome:?}");
    }
}

#[test]
fn a_byte_order_mark_that_a_parser_leaves_on_a_key_is_ignored() {
    let config = FROM_JSON("{\"\u{feff}seed\": 7}").unwrap();
    assert_eq!(config.seed, Some(7));
}

#[test]
fn letter_case_and_separators_do_not_matter() {
    for (read, text) in SAMPLES {
        let mut shouted = text.to_uppercase().replace("MAX_", "Max-");
        // TOML and JSON spell their own two words in one way only, and a name keeps its case.
        for word in ["true", "false", "\"users\"", ": users"] {
            shouted = shouted.replace(&word.to_uppercase(), word);
        }
        assert_eq!(read(&shouted), Ok(sample()));
    }
    assert_eq!(FROM_YAML("maxCapacity: 5"), FROM_YAML("max_capacity: 5"));
}

#[test]
fn what_is_written_reads_back_the_same() {
    let mut extreme = FROM_TOML(TOML).unwrap();
    extreme.name = Some("007".to_owned());
    extreme.seed = Some(u64::MAX);
    extreme.jitter = Some(1e-9);
    extreme.expire_after_write = Some(Duration::MAX - Duration::from_nanos(1));
    extreme.stale_if_error = Some(Duration::MAX);
    extreme.batch_max_wait = Some(Duration::ZERO);
    for config in [Config::default(), sample(), extreme] {
        for (read, text) in [
            (FROM_TOML, toml::to_string(&config).unwrap()),
            (FROM_JSON, serde_json::to_string(&config).unwrap()),
            (FROM_YAML, serde_norway::to_string(&config).unwrap()),
        ] {
            assert_eq!(read(&text).as_ref(), Ok(&config), "{text}");
        }
    }
}

#[test]
fn a_byte_size_is_written_as_one() {
    let config = FROM_YAML("max_capacity: 1KiB").unwrap();
    let text = serde_json::to_string(&config).unwrap();
    assert_eq!(text, r#"{"version":1,"max_capacity":"1024 bytes"}"#);
}

#[test]
fn a_config_nests_in_a_programs_own_settings() {
    #[derive(serde::Deserialize)]
    struct Shard {
        port: u16,
        #[serde(flatten)]
        cache: Config,
    }
    let text = "[eu]\nport = 80\nmax_capacity = 5\n[us]\nport = 81";
    let shards: BTreeMap<String, Shard> = toml::from_str(text).unwrap();
    let (eu, us) = (&shards["eu"], &shards["us"]);
    assert_eq!((eu.port, eu.cache.max_capacity), (80, Some(5)));
    assert_eq!(us.cache, Config::default());
}

#[test]
fn null_and_an_empty_file_set_nothing() {
    assert_eq!(FROM_JSON(r#"{"seed": null}"#), Ok(Config::default()));
    assert_eq!(FROM_YAML("seed:"), Ok(Config::default()));
    assert_eq!(FROM_YAML(""), Ok(Config::default()));
    assert_eq!(FROM_TOML(""), Ok(Config::default()));
}

#[test]
fn a_fault_in_a_file_names_its_key() {
    for (read, text, fault) in [
        (
            FROM_TOML,
            "max_capacity = 10.000",
            "max_capacity (\"10.0\") has a point",
        ),
        (
            FROM_YAML,
            "max_capacity: 1,000",
            "max_capacity (\"1,000\") has a comma",
        ),
        (
            FROM_TOML,
            "load_timeout = 30",
            "load_timeout (\"30\") has a number with no unit",
        ),
        (
            FROM_TOML,
            "load_timeout = 00:00:30",
            "load_timeout takes one value",
        ),
        (FROM_JSON, r#"{"seed": [1]}"#, "seed takes one value"),
        (
            FROM_JSON,
            r#"{"seed": 18446744073709551616}"#,
            "is too large",
        ),
        (
            FROM_JSON,
            r#"{"seed": 1, "seed": 2}"#,
            "seed is given twice",
        ),
        (FROM_TOML, "seed = 1\nSEED = 2", "is given twice"),
        (FROM_YAML, "name: 1.10", "name must be text"),
        (
            FROM_YAML,
            "expire_after_writes: 1s",
            "did you mean expire_after_write?",
        ),
        (FROM_YAML, "seed: x\njitter: y", "10_000; jitter"),
    ] {
        let error = read(text).expect_err(text);
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn a_newer_file_is_refused_for_that_alone() {
    let error = FROM_TOML("colour = 'red'\nversion = 2").unwrap_err();
    assert!(error.starts_with("version (2) is newer"), "{error}");
    assert!(!error.contains("colour"), "{error}");
}
