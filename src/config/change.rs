//! Laying one set of options over another, before a cache is built and while it runs.

use super::settings::{Mutability, SETTINGS};
use super::{Config, ConfigError, InCode};

impl Config {
    /// Takes every option that `other` sets, and keeps the rest.
    ///
    /// The bound counts as one option: `max_capacity` there replaces `unbounded` here, and the
    /// other way round.
    ///
    /// ```
    /// use cortado::Config;
    ///
    /// let (mut config, mut production) = (Config::default(), Config::default());
    /// config.name = Some("users".to_owned());
    /// config.unbounded = Some(true);
    /// production.max_capacity = Some(10_000);
    ///
    /// config.overlay(&production);
    /// assert_eq!(config.name.as_deref(), Some("users"));
    /// assert_eq!((config.max_capacity, config.unbounded), (Some(10_000), None));
    /// ```
    pub fn overlay(&mut self, other: &Config) {
        if other.max_capacity.is_some() || other.is_unbounded() {
            (self.max_capacity, self.unbounded) = (None, None);
            self.source.bytes = other.source.bytes;
            self.source.bound_yields = true;
        }
        for setting in SETTINGS.iter().filter(|setting| (setting.is_set)(other)) {
            (setting.copy)(self, other);
        }
    }

    /// Makes way for a bound given in code, by dropping one that was overlaid.
    pub(crate) fn yield_bound(&mut self) {
        if std::mem::take(&mut self.source.bound_yields) {
            (self.max_capacity, self.unbounded, self.source.bytes) = (None, None, None);
        }
    }

    /// These options as a live cache reports them: with the defaults filled in.
    pub(crate) fn complete(&self) -> Config {
        let mut complete = Config {
            unbounded: self.is_unbounded().then_some(true),
            eviction_policy: Some(self.eviction_policy.unwrap_or_default()),
            load_timeout: Some(self.load_timeout()),
            record_stats: Some(self.record_stats.unwrap_or(true)),
            ..self.clone()
        };
        complete.source.is_complete = true;
        complete
    }

    /// What a live cache with these options has once it takes `new`, or why it cannot.
    pub(crate) fn reconfigured(&self, new: &Config, code: InCode) -> Result<Config, ConfigError> {
        let old = self.complete();
        let mut next = if new.source.is_complete {
            new.clone()
        } else {
            let mut next = old.clone();
            next.overlay(new);
            next
        };
        next.unbounded = next.is_unbounded().then_some(true);

        let changed = SETTINGS.iter().filter(|one| (one.differs)(&old, &next));
        let refusals = changed.filter_map(|setting| {
            let verb = match ((setting.is_set)(&old), (setting.is_set)(&next)) {
                _ if setting.change == Mutability::Fixed => "changed",
                (false, _) => "switched on",
                (_, false) => "switched off",
                _ => return None,
            };
            let key = setting.key;
            Some(format!(
                "{key} cannot be {verb} on a live cache, only when one is built"
            ))
        });
        self.verdict(refusals.collect())?;
        next.validate(code)?;
        Ok(next)
    }
}
