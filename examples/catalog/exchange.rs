//! The second origin: a small exchange-rate service, which answers conditional requests.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{
        HeaderMap, HeaderValue, StatusCode,
        header::{CACHE_CONTROL, ETAG, IF_NONE_MATCH},
    },
    response::{IntoResponse, Response},
    routing::get,
};
use get_size2::GetSize;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Short, so that a run of a few seconds revalidates.
const FRESH_FOR: HeaderValue = HeaderValue::from_static("max-age=2");

/// Made-up rates, in units to the dollar.
pub const RATES: [(&str, f64); 6] = [
    ("EUR", 0.92),
    ("GBP", 0.79),
    ("JPY", 151.5),
    ("CHF", 0.88),
    ("CAD", 1.36),
    ("INR", 83.25),
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, GetSize)]
pub struct Rate {
    pub currency: String,
    pub per_dollar: f64,
}

impl Rate {
    /// What the upstream answers for `currency`.
    pub fn published(currency: &str) -> Option<Self> {
        let &(currency, per_dollar) = RATES.iter().find(|(name, _)| *name == currency)?;
        Some(Self {
            currency: currency.to_owned(),
            per_dollar,
        })
    }
}

pub struct Exchange {
    /// Requests received.
    pub lookups: AtomicU64,
    /// Those of them that got a 304.
    pub not_modified: AtomicU64,
    /// Sent with every answer.
    pub headers: Mutex<HeaderMap>,
    /// Added to every rate.
    pub drift: Mutex<f64>,
}

impl Exchange {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            lookups: AtomicU64::new(0),
            not_modified: AtomicU64::new(0),
            headers: Mutex::new(HeaderMap::from_iter([(CACHE_CONTROL, FRESH_FOR)])),
            drift: Mutex::new(0.0),
        })
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/rates/{currency}", get(answer))
            .with_state(self)
    }
}

async fn answer(
    State(exchange): State<Arc<Exchange>>,
    Path(currency): Path<String>,
    request: HeaderMap,
) -> Response {
    exchange.lookups.fetch_add(1, Relaxed);
    let headers = exchange.headers.lock().clone();
    let Some(mut rate) = Rate::published(&currency) else {
        return (StatusCode::NOT_FOUND, headers).into_response();
    };
    rate.per_dollar += *exchange.drift.lock();
    let etag = format!("\"{}\"", rate.per_dollar);
    // Our one client sends back one tag, as it got it.
    if request.get(IF_NONE_MATCH).is_some_and(|held| *held == etag) {
        exchange.not_modified.fetch_add(1, Relaxed);
        return (StatusCode::NOT_MODIFIED, headers, [(ETAG, etag)]).into_response();
    }
    (headers, [(ETAG, etag)], Json(rate)).into_response()
}
