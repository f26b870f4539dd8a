//! The options that are plain data, and the rules about which go together.

use std::fmt;
use std::time::Duration;

use humantime::format_duration;

use crate::values::EvictionPolicy;

/// Long enough for any healthy origin. A hung load would otherwise hold its key for ever.
const DEFAULT_LOAD_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default)]
pub(crate) struct Config {
    pub(crate) name: Option<String>,
    pub(crate) max_capacity: Option<u64>,
    pub(crate) unbounded: bool,
    pub(crate) initial_capacity: Option<usize>,
    pub(crate) expire_after_write: Option<Duration>,
    pub(crate) expire_after_access: Option<Duration>,
    pub(crate) refresh_after_write: Option<Duration>,
    pub(crate) load_timeout: Option<Duration>,
    pub(crate) record_stats: Option<bool>,
    pub(crate) eviction_policy: Option<EvictionPolicy>,
    pub(crate) seed: Option<u64>,
}

impl Config {
    pub(crate) fn load_timeout(&self) -> Duration {
        self.load_timeout.unwrap_or(DEFAULT_LOAD_TIMEOUT)
    }

    pub(crate) fn validate(&self, code: InCode) -> Result<(), ConfigError> {
        let mut problems = Vec::new();
        let expire_after = ("expire_after", code.expire_after);
        let expiry = ("expiry", code.expiry);
        let after_write = ("expire_after_write", self.expire_after_write.is_some());
        let after_access = ("expire_after_access", self.expire_after_access.is_some());
        let refresh = ("refresh_after_write", self.refresh_after_write.is_some());
        for ((one, has_one), (other, has_other)) in [
            (expire_after, expiry),
            (expire_after, after_write),
            (expire_after, after_access),
            (expiry, after_write),
            (expiry, after_access),
            (("refresh_after", code.refresh_after), refresh),
        ] {
            if has_one && has_other {
                problems.push(format!("{one} conflicts with {other}: set only one"));
            }
        }

        match (self.max_capacity, self.unbounded) {
            (None, false) => problems.push(
                "set max_capacity, or unbounded if the cache may grow without limit".to_owned(),
            ),
            (Some(max), true) => {
                problems.push(format!(
                    "max_capacity ({max}) conflicts with unbounded: set only one"
                ));
            }
            _ => {}
        }
        if let (Some(refresh), Some(expire)) = (self.refresh_after_write, self.expire_after_write)
            && refresh >= expire
            && expire != Duration::MAX
        {
            problems.push(format!(
                "refresh_after_write ({}) must be shorter than expire_after_write ({}), \
                 or entries expire before they refresh",
                format_duration(refresh),
                format_duration(expire),
            ));
        }
        if problems.is_empty() {
            Ok(())
        } else {
            Err(self.error(problems))
        }
    }

    pub(crate) fn error(&self, problems: Vec<String>) -> ConfigError {
        ConfigError {
            cache: self.name.clone(),
            problems,
        }
    }
}

/// Which of the options that only code can give a cache has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct InCode {
    pub(crate) expire_after: bool,
    pub(crate) expiry: bool,
    pub(crate) refresh_after: bool,
}

/// Options that are missing, invalid or in conflict. Its message names each one.
///
/// ```
/// let error = cortado::Cache::<u64, u64>::builder().name("users").build().unwrap_err();
/// assert!(error.to_string().starts_with(r#"cache "users": set max_capacity"#));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    cache: Option<String>,
    problems: Vec<String>,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.cache {
            write!(f, "cache {name:?}: ")?;
        }
        f.write_str(&self.problems.join("; "))
    }
}

impl std::error::Error for ConfigError {}
