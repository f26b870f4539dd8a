//! Each exporter's output, in one form.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cortado::Cache;
use opentelemetry::KeyValue;
use opentelemetry::metrics::{Meter, MeterProvider};
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::metrics::data::{AggregatedMetrics, Metric, MetricData, ResourceMetrics};
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::metrics::{PeriodicReader, SdkMeterProvider, Temporality};
use parking_lot::Mutex;
use prometheus::{Registry, TextEncoder};

/// A name that would end its label and its line, if it were not escaped.
pub const ODD_NAME: &str = "a \"b\" c\\d\né} 1";

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A cache that has had this many misses.
pub fn missed(name: &str, misses: u64) -> Cache<u64, u64> {
    let cache = Cache::builder()
        .name(name)
        .max_capacity(10)
        .build()
        .unwrap();
    (0..misses).for_each(|key| _ = cache.get_if_present(key));
    cache
}

pub fn text(registry: &Registry) -> String {
    TextEncoder::new()
        .encode_to_string(&registry.gather())
        .unwrap()
}

#[derive(Debug, Default, PartialEq)]
pub struct Scrape {
    /// By name and labels, as in Prometheus's text format.
    pub values: BTreeMap<String, f64>,
    pub types: BTreeMap<String, String>,
    pub help: BTreeMap<String, String>,
}

impl Scrape {
    pub fn of(registry: &Registry) -> Self {
        Self::parse(&text(registry))
    }

    pub fn parse(text: &str) -> Self {
        let mut scrape = Self::default();
        let pair = |line: &str| {
            line.split_once(' ')
                .map(|(name, text)| (name.to_owned(), text.to_owned()))
        };
        for line in text.lines().filter(|line| !line.is_empty()) {
            if let Some(line) = line.strip_prefix("# TYPE ") {
                scrape.types.extend(pair(line));
            } else if let Some(line) = line.strip_prefix("# HELP ") {
                scrape.help.extend(pair(line));
            } else {
                let (series, value) = line.rsplit_once(' ').unwrap();
                let earlier = scrape
                    .values
                    .insert(series.to_owned(), value.parse().unwrap());
                assert_eq!(earlier, None, "{series} comes twice");
            }
        }
        scrape
    }

    /// `name` lacks the prefix.
    pub fn get(&self, name: &str, cache: &str) -> Option<f64> {
        self.values
            .get(&format!("cortado_{name}{{cache={cache:?}}}"))
            .copied()
    }

    fn add(&mut self, metric: &Metric) {
        let name = metric.name();
        let mut put = |suffix: &str, labels: String, value: f64| {
            self.values
                .insert(format!("{name}{suffix}{{{labels}}}"), value);
        };
        let kind = match metric.data() {
            AggregatedMetrics::U64(MetricData::Sum(sum)) if sum.is_monotonic() => {
                for point in sum.data_points() {
                    put("", labels(point.attributes()), point.value() as f64);
                }
                "counter"
            }
            AggregatedMetrics::F64(MetricData::Gauge(gauge)) => {
                for point in gauge.data_points() {
                    put("", labels(point.attributes()), point.value());
                }
                "gauge"
            }
            AggregatedMetrics::F64(MetricData::Histogram(histogram)) => {
                assert_eq!(metric.unit(), "s");
                for point in histogram.data_points() {
                    let labels = labels(point.attributes());
                    let bounds = point.bounds().map(|bound| bound.to_string());
                    let mut within = 0;
                    for (bound, count) in bounds.chain(["+Inf".into()]).zip(point.bucket_counts()) {
                        within += count;
                        put("_bucket", format!("{labels},le={bound:?}"), within as f64);
                    }
                    put("_count", labels.clone(), point.count() as f64);
                    put("_sum", labels, point.sum());
                }
                "histogram"
            }
            other => panic!("{name} is {other:?}"),
        };
        self.types.insert(name.into(), kind.into());
        self.help.insert(name.into(), metric.description().into());
    }
}

fn labels<'a>(attributes: impl Iterator<Item = &'a KeyValue>) -> String {
    let mut labels =
        Vec::from_iter(attributes.map(|pair| format!("{}={:?}", pair.key, pair.value.as_str())));
    labels.sort();
    labels.join(",")
}

/// OpenTelemetry's SDK, which exports only when it is asked.
pub struct Sdk {
    provider: SdkMeterProvider,
    exported: Arc<Mutex<Scrape>>,
}

impl Sdk {
    pub fn new(temporality: Temporality) -> Self {
        let exported = Arc::<Mutex<Scrape>>::default();
        let reader = PeriodicReader::builder(Exporter(exported.clone(), temporality));
        let reader = reader.with_interval(secs(100_000)).build();
        let provider = SdkMeterProvider::builder().with_reader(reader).build();
        Self { provider, exported }
    }

    pub fn meter(&self) -> Meter {
        self.provider.meter("test")
    }

    pub fn scrape(&self) -> Scrape {
        self.provider.force_flush().unwrap();
        std::mem::take(&mut self.exported.lock())
    }
}

struct Exporter(Arc<Mutex<Scrape>>, Temporality);

impl PushMetricExporter for Exporter {
    async fn export(&self, metrics: &ResourceMetrics) -> OTelSdkResult {
        let metrics = metrics.scope_metrics().flat_map(|scope| scope.metrics());
        metrics.for_each(|metric| self.0.lock().add(metric));
        Ok(())
    }

    fn force_flush(&self) -> OTelSdkResult {
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }

    fn temporality(&self) -> Temporality {
        self.1
    }
}
