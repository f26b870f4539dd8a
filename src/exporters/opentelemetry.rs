//! Metrics for the [`opentelemetry`](https://docs.rs/opentelemetry/0.33) crate.
//!
//! ```
#![doc = include_str!("../../examples/opentelemetry.rs")]
//! ```

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::metrics::{AsyncInstrument, Histogram, Meter};

use super::error::ExportError;
use super::watched::WatchList;
use crate::any_cache::AnyCache;
use crate::sync::Mutex;
use crate::telemetry::LoadTimer;
use crate::telemetry::series::{
    About, CACHE, Kind, LOAD_TIME, LOAD_TIME_BUCKETS, Label, Read, SERIES, Sample,
};

/// Instruments that read their caches at each collection. Clones share one list of caches.
///
/// They last as long as the meter's provider, so keep this value only to [`add`](Self::add) caches.
///
/// They do not keep a cache alive. Once its last handle is dropped, its gauges go. Its counters stay
/// as they were last collected, and a cache that is added under its name counts on from there.
/// The histogram of load times counts from when a cache was added.
#[derive(Clone, Debug)]
pub struct Instruments {
    caches: Arc<WatchList<Timer>>,
    load_times: Histogram<f64>,
}

impl Instruments {
    /// Makes the instruments on `meter`, for these caches, which may be none.
    ///
    /// A meter may have several `Instruments`, but cannot check that their caches' names differ.
    ///
    /// # Errors
    ///
    /// If a cache has no name, or two have the same. Then none of them is exported.
    pub fn new(meter: &Meter, caches: &[&dyn AnyCache]) -> Result<Self, ExportError> {
        let load_times = meter
            .f64_histogram(LOAD_TIME.name)
            .with_description(LOAD_TIME.help)
            .with_unit("s")
            .with_boundaries(LOAD_TIME_BUCKETS.into())
            .build();
        let instruments = Self {
            caches: Arc::new(WatchList::new()),
            load_times,
        };
        caches
            .iter()
            .try_for_each(|&cache| instruments.add(cache))?;
        for series in SERIES.iter() {
            match &series.kind {
                Kind::Counter(read) => instruments.counter(meter, series.about, read),
                Kind::Gauge(read) => instruments.gauge(meter, series.about, read),
            }
        }
        Ok(instruments)
    }

    /// Adds a cache that was built later, or built again under the name of one that was dropped.
    ///
    /// # Errors
    ///
    /// If the cache has no name, or the name of a live cache in these instruments.
    pub fn add(&self, cache: &dyn AnyCache) -> Result<(), ExportError> {
        self.caches.add(cache, |name| Timer {
            histogram: self.load_times.clone(),
            attributes: attributes(name, None),
        })
    }

    fn counter(&self, meter: &Meter, about: About, read: &'static Read<u64>) {
        let caches = self.caches.clone();
        let totals = Mutex::new(HashMap::<_, Total>::new());
        let observe = move |counter: &dyn AsyncInstrument<u64>| {
            // Held while the caches are read, so that two readers cannot take a total back.
            let mut totals = totals.lock();
            for (cache, report) in caches.reports() {
                for Sample { label, value } in read(&report) {
                    let total = totals.entry((cache.name.clone(), label)).or_default();
                    total.update(Arc::downgrade(&cache.timer), value);
                }
            }
            for ((name, label), total) in totals.iter() {
                counter.observe(total.sum(), &attributes(name, *label));
            }
        };
        let counter = meter.u64_observable_counter(about.name);
        counter
            .with_description(about.help)
            .with_callback(observe)
            .build();
    }

    fn gauge(&self, meter: &Meter, about: About, read: &'static Read<f64>) {
        let caches = self.caches.clone();
        let observe = move |gauge: &dyn AsyncInstrument<f64>| {
            for (cache, report) in caches.reports() {
                for Sample { label, value } in read(&report) {
                    gauge.observe(value, &attributes(&cache.name, label));
                }
            }
        };
        let gauge = meter.f64_observable_gauge(about.name);
        gauge
            .with_description(about.help)
            .with_callback(observe)
            .build();
    }
}

/// One counter, over all the caches that have had one name. It must never fall: the SDK takes a
/// delta by unsigned subtraction.
#[derive(Default)]
struct Total {
    /// Tells the latest cache from those before it.
    cache: Weak<Timer>,
    earlier: u64,
    latest: u64,
}

impl Total {
    fn update(&mut self, cache: Weak<Timer>, count: u64) {
        if !self.cache.ptr_eq(&cache) {
            self.earlier = self.sum();
            self.cache = cache;
        }
        self.latest = count;
    }

    fn sum(&self) -> u64 {
        self.earlier.saturating_add(self.latest)
    }
}

struct Timer {
    histogram: Histogram<f64>,
    attributes: Vec<KeyValue>,
}

impl LoadTimer for Timer {
    fn record(&self, time: Duration) {
        self.histogram.record(time.as_secs_f64(), &self.attributes);
    }
}

fn attributes(cache: &Arc<str>, label: Option<Label>) -> Vec<KeyValue> {
    let other = label.map(|(name, value)| KeyValue::new(name, value));
    [KeyValue::new(CACHE, cache.clone())]
        .into_iter()
        .chain(other)
        .collect()
}
