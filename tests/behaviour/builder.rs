//! A bad configuration is an error that names the options at fault.

use cortado::{AsyncCache, AsyncLoadingCache, Cache, ConfigError};

use crate::origin::Origin;
use crate::support::*;

#[track_caller]
pub fn assert_names<T: std::fmt::Debug>(built: Result<T, ConfigError>, words: &[&str]) {
    let error: Box<dyn std::error::Error + Send + Sync> = built.unwrap_err().into();
    let text = error.to_string();
    assert!(words.iter().all(|word| text.contains(word)), "{text}");
}

#[test]
fn every_handle_needs_a_bound_or_an_explicit_lack_of_one() {
    let words = ["max_capacity", "unbounded"];
    assert_names(Cache::<u64, u64>::builder().build(), &words);
    assert_names(AsyncCache::<u64, u64>::builder().build(), &words);
    assert_names(
        AsyncLoadingCache::builder(Origin::default()).build(),
        &words,
    );
}

#[test]
fn a_capacity_conflicts_with_unbounded_in_either_order() {
    let (builder, words) = (Cache::<u64, u64>::builder, ["max_capacity", "unbounded"]);
    assert_names(builder().max_capacity(1).unbounded().build(), &words);
    assert_names(builder().unbounded().max_capacity(1).build(), &words);
}

#[test]
fn refresh_must_come_before_expiry() {
    let build = |refresh| {
        let builder = AsyncCache::<u64, u64>::builder().name("users").unbounded();
        let builder = builder.expire_after_write(secs(300));
        builder.refresh_after_write(refresh).build()
    };
    let words = ["users", "refresh_after_write", "expire_after_write"];
    assert_names(build(secs(600)), &words);
    assert_names(build(secs(300)), &words);
    assert!(build(secs(299)).is_ok());
}

#[test]
fn one_error_names_every_fault() {
    let builder = AsyncCache::<u64, u64>::builder().expire_after_write(secs(1));
    let built = builder.refresh_after_write(secs(2)).build();
    assert_names(built, &["max_capacity", "refresh_after_write"]);
}

#[test]
fn the_two_kinds_of_lifetime_per_entry_exclude_each_other() {
    let builder = Cache::<u64, u64>::builder().unbounded();
    let builder = builder.expire_after(|_, _| YEAR);
    assert_names(
        builder.expiry(crate::lifetimes::Budget).build(),
        &["expire_after", "expiry"],
    );
}

#[test]
fn a_refresh_age_per_entry_excludes_the_fixed_one() {
    let builder = AsyncCache::<u64, u64>::builder().unbounded();
    let builder = builder.refresh_after(|_, _| YEAR).refresh_after_write(YEAR);
    assert_names(builder.build(), &["refresh_after_write"]);
}

#[test]
fn an_unbounded_cache_cannot_be_given_a_capacity_later() {
    let cache = Cache::<u64, u64>::builder().name("users").unbounded();
    assert_names(
        cache.build().unwrap().set_max_capacity(1),
        &["users", "unbounded"],
    );
}
