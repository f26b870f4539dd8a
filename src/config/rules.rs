//! Which options go together. Every fault is reported at once, each with what would be right.

use std::time::Duration;

use super::options::DEFAULT_LOAD_TIMEOUT;
use super::settings::{Group, SETTINGS};
use super::value::shown;
use super::{Config, ConfigError, Handle, InCode};
use crate::types::Nanos;

impl Config {
    pub(crate) fn validate(&self, code: InCode) -> Result<(), ConfigError> {
        let mut problems = Vec::new();
        self.check_handle(code.handle, &mut problems);
        self.check_conflicts(code, &mut problems);
        match code.budget {
            true => self.check_budget(code, &mut problems),
            false => self.check_bound(code, &mut problems),
        }
        self.check_lifetimes(code, &mut problems);
        self.check_loads(&mut problems);
        self.check_groups(code, &mut problems);
        self.check_source(code, &mut problems);
        self.verdict(problems)
    }

    fn check_handle(&self, handle: Handle, problems: &mut Vec<String>) {
        // Every cache reports the default timeout, and must be able to take back what it reports.
        let given = Config {
            load_timeout: self.load_timeout.filter(|&t| t != DEFAULT_LOAD_TIMEOUT),
            ..self.clone()
        };
        for setting in SETTINGS {
            if setting.needs > handle && (setting.is_set)(&given) {
                let handles = match setting.needs {
                    Handle::Loading => "an AsyncLoadingCache",
                    _ => "an AsyncCache or an AsyncLoadingCache",
                };
                let key = setting.key;
                problems.push(format!("{key} needs {handles}: build one, or leave it out"));
            }
        }
    }

    fn check_conflicts(&self, code: InCode, problems: &mut Vec<String>) {
        let expire_after = ("expire_after", code.expire_after);
        let expiry = ("expiry", code.expiry);
        let refresh = ("refresh_after_write", self.refresh_after_write.is_some());
        for ((one, has_one), (other, has_other)) in [
            (expire_after, expiry),
            (("refresh_after", code.refresh_after), refresh),
        ] {
            if has_one && has_other {
                problems.push(format!("{one} conflicts with {other}: set only one"));
            }
        }
    }

    fn check_budget(&self, code: InCode, problems: &mut Vec<String>) {
        for (other, is_given) in [
            ("max_capacity", self.max_capacity.is_some()),
            ("unbounded", self.is_unbounded()),
            ("weigher", code.weigher),
        ] {
            if is_given {
                problems.push(format!("budget conflicts with {other}: set only one"));
            }
        }
        if let (Some(floor), Some(ceiling)) = (self.budget_floor, self.budget_ceiling)
            && floor > ceiling
        {
            problems.push(format!(
                "budget_floor ({floor} bytes) must not be above budget_ceiling ({ceiling} bytes)"
            ));
        }
    }

    fn check_bound(&self, code: InCode, problems: &mut Vec<String>) {
        for (key, bytes) in [
            ("budget_floor", self.budget_floor),
            ("budget_ceiling", self.budget_ceiling),
        ] {
            if bytes.is_some() {
                problems.push(format!(
                    "{key} can only be tuned here: give the cache a budget in code"
                ));
            }
        }
        if self.track_sizing == Some(true) && self.is_unbounded() {
            problems.push(
                "track_sizing compares capacities, but the cache is unbounded: set max_capacity"
                    .to_owned(),
            );
        }
        match (self.max_capacity, self.is_unbounded()) {
            (None, false) => problems.push(
                "set max_capacity, or unbounded if the cache may grow without limit".to_owned(),
            ),
            (Some(max), true) => problems.push(format!(
                "max_capacity ({max}) conflicts with unbounded: set only one"
            )),
            _ => {}
        }
        if let Some(bytes) = self.capacity_in_bytes()
            && !code.weigher
        {
            problems.push(format!(
                "max_capacity is a byte size ({bytes} bytes), but the cache has no weigher: \
                 give a number of entries, or set a weigher in code"
            ));
        }
    }

    fn check_lifetimes(&self, code: InCode, problems: &mut Vec<String>) {
        if let (Some(refresh), Some(expire)) = (self.refresh_after_write, self.expire_after_write)
            && refresh >= expire
            && expire != Duration::MAX
        {
            problems.push(format!(
                "refresh_after_write ({}) must be shorter than expire_after_write ({}), \
                 or entries expire before they refresh",
                shown(refresh),
                shown(expire),
            ));
        }
        if self.expire_not_found_after.is_some() && !code.not_found {
            problems.push(
                "expire_not_found_after can only be tuned here: switch it on in code, \
                 on the builder of a cache whose values are an Option"
                    .to_owned(),
            );
        }
        let fixed = (self.expire_after_write)
            .or(self.expire_after_access)
            .or(self.expire_not_found_after);
        if self.stale_if_error.is_some() && fixed.is_none() && !code.expire_after && !code.expiry {
            problems.push(
                "stale_if_error keeps expired values, but nothing expires: \
                 set expire_after_write or another lifetime"
                    .to_owned(),
            );
        }
        if let Some(jitter) = self.jitter
            && !(0.0..=1.0).contains(&jitter)
        {
            problems.push(format!(
                "jitter ({jitter}) must be a share from 0 to 1, such as 0.1 for 10%"
            ));
        }
    }

    fn check_groups(&self, code: InCode, problems: &mut Vec<String>) {
        for (group, is_on, how) in [
            (
                Group::Redis,
                code.tier,
                "switch the tier on in code, with redis or redis_shared",
            ),
            (
                Group::Feed,
                code.feeds > 0,
                "give the cache a feed in code, with follow",
            ),
            (
                Group::Postgres,
                code.postgres,
                "have the cache follow a postgres::Changes in code",
            ),
        ] {
            // A `Cache` has been told that it needs another handle.
            if !is_on
                && code.handle > Handle::Sync
                && let Some(key) = self.keys_unlike(&Config::default(), group).first()
            {
                problems.push(format!("{key} can only be tuned here: {how}"));
            }
        }
    }

    /// Checks what a source of invalidations needs.
    fn check_source(&self, code: InCode, problems: &mut Vec<String>) {
        let (source, name_is_for) = match (code.tier, code.feeds) {
            (false, 0) => return,
            (true, 0) => ("a Redis tier", "the instances of a cache find each other"),
            (false, 1) => ("follow", "the feed's changes find their cache"),
            (true, _) => {
                return problems.push(
                    "follow conflicts with a Redis tier: a cache has one source of invalidations"
                        .to_owned(),
                );
            }
            (false, _) => {
                return problems.push(
                    "follow was called twice: a cache has one source of invalidations".to_owned(),
                );
            }
        };
        if self.name.as_deref().is_none_or(str::is_empty) {
            problems.push(format!("{source} needs a name, by which {name_is_for}"));
        }
        let is_endless = |lifetime: Duration| Nanos::from(lifetime) == Nanos::FOREVER;
        if !code.expire_after && !code.expiry && self.expire_after_write.is_none_or(is_endless) {
            problems.push(format!(
                "{source} needs a finite lifetime, in case an invalidation is lost: \
                 set expire_after_write"
            ));
        }
        if self.expire_not_found_after.is_some_and(is_endless) {
            problems.push(format!("{source} needs a finite expire_not_found_after"));
        }
        if self.feed_grace == Some(Duration::ZERO) {
            problems.push("feed_grace must be above zero, or nothing could be served".to_owned());
        }
        if self.feed_catch_up_timeout == Some(Duration::ZERO) {
            problems.push(
                "feed_catch_up_timeout must be above zero, or every catch_up would fail".to_owned(),
            );
        }
    }

    fn check_loads(&self, problems: &mut Vec<String>) {
        let min = ("failure_backoff_min", self.failure_backoff_min.is_some());
        let max = ("failure_backoff_max", self.failure_backoff_max.is_some());
        let keys = ("batch_max_keys", self.batch_max_keys.is_some());
        let wait = ("batch_max_wait", self.batch_max_wait.is_some());
        let queued = ("max_queued_loads", self.max_queued_loads.is_some());
        let running = ("max_concurrent_loads", self.max_concurrent_loads.is_some());
        let slow = ("stale_if_slow", self.stale_if_slow.is_some());
        let stale = ("stale_if_error", self.stale_if_error.is_some());
        for ((one, has_one), (other, has_other)) in [
            (slow, stale),
            (min, max),
            (max, min),
            (keys, wait),
            (wait, keys),
            (queued, running),
        ] {
            if has_one && !has_other {
                problems.push(format!("{one} needs {other}: set both"));
            }
        }
        if let (Some(min), Some(max)) = (self.failure_backoff_min, self.failure_backoff_max)
            && min > max
        {
            problems.push(format!(
                "failure_backoff_min ({}) must not be longer than failure_backoff_max ({})",
                shown(min),
                shown(max),
            ));
        }
        if let Some(wait) = self.batch_max_wait
            && wait >= self.load_timeout()
            && self.load_timeout() != Duration::MAX
        {
            problems.push(format!(
                "batch_max_wait ({}) must be shorter than load_timeout ({}), \
                 or a batch times out before it leaves",
                shown(wait),
                shown(self.load_timeout()),
            ));
        }
        for (key, limit) in [
            ("batch_max_keys", self.batch_max_keys),
            ("max_concurrent_loads", self.max_concurrent_loads),
        ] {
            if limit == Some(0) {
                problems.push(format!("{key} must be at least 1, or nothing could load"));
            }
        }
    }
}
