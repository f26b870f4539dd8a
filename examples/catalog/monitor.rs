//! What an operator reads: `/metrics` for Prometheus, and `/config` for the settings in force.

use std::time::Duration;

use anyhow::Result;
use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::service::Caches;

/// From a query on loopback to the longest `load_timeout`. Without buckets, the exporter makes a
/// summary, which cannot be added up across instances.
const LOAD_SECONDS: [f64; 9] = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];
/// The exporter's own default, when it runs the listener.
const UPKEEP_EVERY: Duration = Duration::from_secs(5);
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Clone)]
pub struct Monitor(PrometheusHandle);

impl Monitor {
    /// Sets the recorder of the whole process, which every named cache reports to.
    pub fn install() -> Result<Self> {
        let builder = PrometheusBuilder::new().set_buckets(&LOAD_SECONDS)?;
        let recorder = builder.install_recorder()?;
        // Or load times would pile up for as long as nobody scrapes.
        let upkeep = recorder.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_EVERY).await;
                upkeep.run_upkeep();
            }
        });
        Ok(Self(recorder))
    }

    pub fn router(self, caches: &Caches) -> Router {
        let Caches {
            products,
            offers,
            rates,
        } = caches.clone();
        let metrics = move || async move {
            // So that a scrape is exact, not some seconds old.
            products.publish_metrics();
            offers.publish_metrics();
            rates.publish_metrics();
            ([(CONTENT_TYPE, PROMETHEUS_TEXT)], self.0.render())
        };
        let Caches {
            products,
            offers,
            rates,
        } = caches.clone();
        let config = move || async move {
            let configs = [products.config(), rates.config(), offers.config()];
            configs.map(|config| format!("{config:#?}\n")).concat()
        };
        Router::new()
            .route("/metrics", get(metrics))
            .route("/config", get(config))
    }
}
