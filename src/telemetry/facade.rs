//! Reports through the `metrics` facade.
//!
//! A hit only counts in its own thread's stats, so totals are published from those at intervals.
//! Metrics are looked up at each report, so that a recorder installed after the cache still works.

use std::sync::Arc;
use std::time::Duration;

use super::report::{Ending, Report};
use super::series::{About, CACHE, Kind, LOAD_TIME, LOADS, Label, OUTCOME, SERIES, Sample};
use crate::panics::quietly;
use crate::sync::Mutex;

/// One call on a recorder.
#[derive(Clone, Copy)]
enum Update {
    Add(About, Option<Label>, u64),
    Set(About, Option<Label>, f64),
    DescribeLoadTime,
    LoadEnded(Ending, Duration),
}

/// Each version of the crate has its own types and its own recorder.
macro_rules! recorder {
    ($facade:ident) => {
        |cache, update| {
            let labels = |other: Option<Label>| {
                let other = other.map(|(name, value)| $facade::Label::new(name, value));
                let cache = $facade::Label::new(CACHE, cache.clone());
                [cache].into_iter().chain(other).collect::<Vec<_>>()
            };
            match update {
                Update::Add(About { name, help }, label, growth) => {
                    $facade::describe_counter!(name, help);
                    $facade::counter!(name, labels(label)).increment(growth);
                }
                Update::Set(About { name, help }, label, level) => {
                    $facade::describe_gauge!(name, help);
                    $facade::gauge!(name, labels(label)).set(level);
                }
                Update::DescribeLoadTime => {
                    let About { name, help } = LOAD_TIME;
                    $facade::describe_histogram!(name, $facade::Unit::Seconds, help);
                }
                Update::LoadEnded(ending, time) => {
                    $facade::counter!(LOADS, labels(Some((OUTCOME, ending.label())))).increment(1);
                    $facade::histogram!(LOAD_TIME.name, labels(None)).record(time);
                }
            }
        }
    };
}

const RECORDERS: &[fn(&Arc<str>, Update)] = &[
    #[cfg(feature = "metrics")]
    recorder!(metrics),
    #[cfg(feature = "metrics-024")]
    recorder!(metrics_024),
];

pub(super) struct Facade {
    cache: Arc<str>,
    published: Mutex<Report>,
}

impl Facade {
    pub(super) fn new(cache: &str) -> Self {
        Self {
            cache: cache.into(),
            published: Mutex::default(),
        }
    }

    pub(super) fn load_ended(&self, ending: Ending, time: Duration) {
        self.send(&[Update::LoadEnded(ending, time)]);
    }

    /// Returns whether anything had changed.
    pub(super) fn publish(&self, report: impl FnOnce() -> Report) -> bool {
        // Taken under the lock, so that the totals never go back.
        let mut published = self.published.lock();
        let now = report();
        let before = std::mem::replace(&mut *published, now);
        drop(published);
        self.send(&updates(&before, &now));
        now != before
    }

    fn send(&self, updates: &[Update]) {
        for record in RECORDERS {
            quietly(|| {
                updates
                    .iter()
                    .for_each(|&update| record(&self.cache, update))
            });
        }
    }
}

/// Counters go up by differences, so caches that share a name, or follow each other, add up.
fn updates(before: &Report, now: &Report) -> Vec<Update> {
    let mut updates = vec![Update::DescribeLoadTime];
    for series in SERIES.iter() {
        let about = series.about;
        match &series.kind {
            Kind::Counter(read) => {
                // Loads were added as they ended. Adding zero lets a rate show a series' first event.
                let sent = read(if about.name == LOADS { now } else { before });
                for Sample { label, value } in read(now) {
                    let sent = sent.iter().find(|sample| sample.label == label);
                    let growth = value.saturating_sub(sent.map_or(0, |sample| sample.value));
                    updates.push(Update::Add(about, label, growth));
                }
            }
            Kind::Gauge(read) => {
                for Sample { label, value } in read(now) {
                    updates.push(Update::Set(about, label, value));
                }
            }
        }
    }
    updates
}
