//! Builds a [`Config`] from keys and values, so that files and the environment read alike.

use std::collections::HashMap;

use super::quantity::{self, Capacity};
use super::settings::{SETTINGS, Setting};
use super::value::{folded, is_blank, same_word};
use super::{Config, ConfigError};

/// The key of the format's version.
pub(super) const VERSION_KEY: &str = "version";
/// The newest format that this code reads, and the one that it writes.
pub(super) const VERSION: u64 = 1;
/// The Jaro similarity from which a key is offered as the one meant. Two typos stay above it.
const ALIKE: f64 = 0.8;

/// A value as its source gave it.
pub(super) enum Given {
    Text(String),
    /// A number or flag that a file's parser has interpreted, so its spelling is lost.
    #[cfg(feature = "serde")]
    Literal(String),
    /// Why it is no value at all.
    Unusable(&'static str),
}

/// Gathers every fault, so that one error names them all.
#[derive(Default)]
pub(super) struct Reader {
    config: Config,
    /// How each key so far was spelt.
    seen: HashMap<&'static str, String>,
    problems: Vec<String>,
    /// Reported alone: a newer file's other keys are not faults.
    too_new: Option<String>,
}

impl Reader {
    /// Reads one option. `prefix` is what came before `key` in a variable's name.
    pub(super) fn read(&mut self, prefix: &str, key: &str, given: Given) {
        let label = format!("{prefix}{}", key.trim_matches(is_blank).escape_debug());
        if let Err(problem) = self.try_read(prefix, key, &label, given) {
            self.problems.push(problem);
        }
    }

    pub(super) fn finish(self) -> Result<Config, ConfigError> {
        let problems = self.too_new.map_or(self.problems, |alone| vec![alone]);
        self.config.verdict(problems)?;
        Ok(self.config)
    }

    fn try_read(
        &mut self,
        prefix: &str,
        key: &str,
        label: &str,
        given: Given,
    ) -> Result<(), String> {
        let setting = SETTINGS.iter().find(|one| same_word(one.key, key));
        if setting.is_none() && !same_word(key, VERSION_KEY) {
            // Without the value, which may be someone else's secret.
            return Err(format!("{label} is not an option: {}", advice(prefix, key)));
        }
        let key = setting.map_or(VERSION_KEY, |setting| setting.key);
        if let Some(first) = self.seen.insert(key, label.to_owned()) {
            return Err(format!(
                "{label} is given twice, first as {first}: keep one"
            ));
        }
        let text = match &given {
            Given::Unusable(why) => return Err(format!("{label} {why}")),
            #[cfg(feature = "serde")]
            Given::Literal(_) if matches!(key, "name" | "redis_namespace") => {
                return Err(format!("{label} must be text: put it in quotes"));
            }
            #[cfg(feature = "serde")]
            Given::Literal(text) => text,
            Given::Text(text) => text.trim_matches(is_blank),
        };
        let outcome = match setting {
            _ if text.is_empty() => Ok(()),
            Some(setting) => self.set(setting, text),
            None => self.check_version(label, text),
        };
        outcome.map_err(|why| format!("{label} ({text:?}) {why}"))
    }

    fn set(&mut self, setting: &Setting, text: &str) -> Result<(), &'static str> {
        match setting.key {
            "max_capacity" => {
                let (max, bytes) = match quantity::capacity(text)? {
                    Capacity::Count(max) => (max, None),
                    Capacity::Bytes(max) => (max, Some(max)),
                };
                (self.config.max_capacity, self.config.source.bytes) = (Some(max), bytes);
                Ok(())
            }
            "budget_floor" => {
                bytes(text).map(|bytes| self.config.budget_floor = Some(bytes as u64))
            }
            "budget_ceiling" => {
                bytes(text).map(|bytes| self.config.budget_ceiling = Some(bytes as u64))
            }
            "redis_max_value_size" => {
                bytes(text).map(|bytes| self.config.redis_max_value_size = Some(bytes))
            }
            "redis_max_log_size" => {
                bytes(text).map(|bytes| self.config.redis_max_log_size = Some(bytes))
            }
            // Whoever writes "never" here means none at all, and would get the longest there is.
            "stale_if_error"
            | "failure_backoff_min"
            | "batch_max_wait"
            | "redis_grace"
            | "feed_grace"
            | "postgres_retention"
            | "redis_max_lease_wait"
                if same_word(text, "never") =>
            {
                Err("could mean no time or no limit: write 0s or forever")
            }
            _ => (setting.read)(&mut self.config, text),
        }
    }

    fn check_version(&mut self, label: &str, text: &str) -> Result<(), &'static str> {
        match quantity::count(text.strip_suffix(".0").unwrap_or(text)) {
            Ok(VERSION) => {}
            Ok(newer) if newer > VERSION => {
                self.too_new = Some(format!(
                    "{label} ({newer}) is newer than the format that this release reads \
                     ({VERSION}): upgrade cortado"
                ));
            }
            _ => return Err("is not a version of this format: write 1, or leave it out"),
        }
        Ok(())
    }
}

/// The option that an unknown key most resembles, or else all of them.
fn advice(prefix: &str, unknown: &str) -> String {
    let spelt = |key: &str| match prefix {
        "" => key.to_owned(),
        _ => key.to_uppercase(),
    };
    let unknown = folded(unknown);
    let keys = SETTINGS.iter().map(|setting| setting.key);
    let scored = (keys.clone()).map(|key| (strsim::jaro(&unknown, &folded(key)), key));
    match scored.max_by(|one, other| one.0.total_cmp(&other.0)) {
        Some((score, key)) if score >= ALIKE => format!("did you mean {prefix}{}?", spelt(key)),
        _ => format!("use {}", Vec::from_iter(keys.map(spelt)).join(", ")),
    }
}

/// A number of bytes, with or without a unit.
fn bytes(text: &str) -> Result<usize, &'static str> {
    let (Capacity::Count(bytes) | Capacity::Bytes(bytes)) = quantity::capacity(text)?;
    Ok(bytes.try_into().unwrap_or(usize::MAX))
}
