//! Metrics for the [`prometheus`](https://docs.rs/prometheus/0.14) crate.
//!
//! ```
#![doc = include_str!("../../examples/prometheus.rs")]
//! ```

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use prometheus::core::{Collector as _, Desc, Describer};
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge, Histogram, HistogramOpts, Opts};

use super::error::ExportError;
use super::watched::WatchList;
use crate::any_cache::AnyCache;
use crate::telemetry::series::{
    About, CACHE, Kind, LOAD_TIME, LOAD_TIME_BUCKETS, Label, SERIES, Series,
};
use crate::telemetry::{LoadTimer, Report};

/// `prometheus` checks only constants of ours. A cache's name is a label's value, which may be any text.
const VALID: &str = "the series' names, help texts, label names and buckets are valid";

/// Reads its caches at each scrape. Clones share one list of caches.
///
/// It does not keep a cache alive: once the last handle is dropped, that cache's series go.
/// Counters count from when a cache was built, and the histogram of load times from when it was added.
#[derive(Clone, Debug)]
pub struct Collector {
    caches: Arc<WatchList<Histogram>>,
    descs: Arc<[Desc]>,
}

impl Collector {
    /// A collector of these caches, which may be none.
    ///
    /// A registry takes many collectors, but refuses one that was made with the same name as another.
    ///
    /// # Errors
    ///
    /// If a cache has no name, or two have the same.
    pub fn new(caches: &[&dyn AnyCache]) -> Result<Self, ExportError> {
        let names = caches.iter().filter_map(|cache| cache.name());
        let descs = names.flat_map(|name| {
            let all = SERIES.iter().map(|series| series.about).chain([LOAD_TIME]);
            all.map(|about| describe(about, name))
        });
        let collector = Self {
            caches: Arc::new(WatchList::new()),
            descs: descs.collect(),
        };
        caches.iter().try_for_each(|&cache| collector.add(cache))?;
        Ok(collector)
    }

    /// Adds a cache that was built later, or built again under the name of one that was dropped.
    ///
    /// Call it on a clone of the registered collector. The registry is not asked, so its other
    /// collectors must not have the name.
    ///
    /// # Errors
    ///
    /// If the cache has no name, or the name of a live cache in this collector.
    pub fn add(&self, cache: &dyn AnyCache) -> Result<(), ExportError> {
        self.caches.add(cache, |name| {
            let opts = HistogramOpts::from(opts(LOAD_TIME, name, None));
            Histogram::with_opts(opts.buckets(LOAD_TIME_BUCKETS.into())).expect(VALID)
        })
    }
}

impl prometheus::core::Collector for Collector {
    fn desc(&self) -> Vec<&Desc> {
        self.descs.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let reports = self.caches.reports();
        let families = SERIES.iter().map(|series| {
            merge(
                reports
                    .iter()
                    .flat_map(|(cache, report)| samples(series, &cache.name, report)),
            )
        });
        let load_times = merge(reports.iter().flat_map(|(cache, _)| cache.timer.collect()));
        families.chain([load_times]).flatten().collect()
    }
}

impl LoadTimer for Histogram {
    fn record(&self, time: Duration) {
        self.observe(time.as_secs_f64());
    }
}

/// Goes through that crate's own metrics, as its `proto` types change with its `protobuf` feature.
fn samples(series: &Series, cache: &str, report: &Report) -> Vec<MetricFamily> {
    let opts = |label| opts(series.about, cache, label);
    match &series.kind {
        Kind::Counter(read) => Vec::from_iter(read(report).into_iter().flat_map(|sample| {
            let counter = Counter::with_opts(opts(sample.label)).expect(VALID);
            counter.inc_by(sample.value as f64);
            counter.collect()
        })),
        Kind::Gauge(read) => Vec::from_iter(read(report).into_iter().flat_map(|sample| {
            let gauge = Gauge::with_opts(opts(sample.label)).expect(VALID);
            gauge.set(sample.value);
            gauge.collect()
        })),
    }
}

fn describe(about: About, cache: &str) -> Desc {
    let mut desc = opts(about, cache, None).describe().expect(VALID);
    // A registry knows a collector by the sum of these ids. They are FNV hashes, whose sums are often
    // equal for names such as "users-1" and "users-2", so they are hashed again.
    desc.id = BuildHasherDefault::<DefaultHasher>::new().hash_one(desc.id);
    desc
}

fn opts(about: About, cache: &str, label: Option<Label>) -> Opts {
    let opts = Opts::new(about.name, about.help).const_label(CACHE, cache);
    match label {
        Some((name, value)) => opts.const_label(name, value),
        None => opts,
    }
}

/// Joins families of one name.
fn merge(families: impl Iterator<Item = MetricFamily>) -> Option<MetricFamily> {
    families.reduce(|mut all, mut next| {
        all.mut_metric().extend(next.take_metric());
        all
    })
}
