//! What a loader can fail with, and what its callers then see.

use std::future::ready;

use cortado::{Error, ErrorKind, LoadError};

use crate::origin::{Fate, Origin, Outage};
use crate::support::*;

async fn seen_by_caller(error: LoadError) -> Error {
    let cache = roomy!(AsyncCache);
    let outcome = cache.get_with(KEY, |_| ready(Err(error))).await;
    outcome.unwrap_err()
}

/// The messages of an error and its sources.
fn story(error: Error) -> String {
    format!("{:#}", anyhow::Error::new(error))
}

#[tokio::test(start_paused = true)]
async fn callers_can_get_the_loaders_own_error_back() {
    let error = seen_by_caller(Outage.into()).await;
    assert_eq!(error.kind(), ErrorKind::Load);
    assert_eq!(error.clone().downcast_ref(), Some(&Outage));
    assert!(error.downcast_ref::<std::io::Error>().is_none());
    assert_eq!(story(error).matches("the origin is down").count(), 1);
}

#[tokio::test(start_paused = true)]
async fn text_and_boxed_errors_are_load_errors() {
    let boxed: Box<dyn std::error::Error + Send + Sync> = Box::new(Outage);
    let error = seen_by_caller(boxed.into()).await;
    assert_eq!(error.downcast_ref(), Some(&Outage));
    for text in ["no such row".into(), String::from("no such row").into()] {
        assert!(story(seen_by_caller(text).await).contains("no such row"));
    }
}

#[tokio::test(start_paused = true)]
async fn the_loaders_own_error_is_in_the_chain_and_is_printed_once() {
    let error = seen_by_caller(Outage.into()).await;
    assert_eq!(format!("{error:#}"), "the load failed: the origin is down");
    let report = anyhow::Error::new(error);
    assert!(report.chain().any(|error| error.is::<Outage>()));
    assert_eq!(format!("{report:#}"), "the load failed: the origin is down");
}

#[test]
fn a_load_error_converts_to_an_error() {
    let error = Error::from(LoadError::from(Outage).no_stale());
    assert_eq!(error.kind(), ErrorKind::Load);
    assert_eq!(error.downcast_ref(), Some(&Outage));
}

#[tokio::test(start_paused = true)]
async fn an_error_that_a_loader_passes_on_keeps_its_kind_and_cause() {
    let (inner, origin) = fixture();
    let _hung = origin.stall_next_read();
    let timeout = origin.through(&inner, KEY).await.unwrap_err();
    let passed_on = seen_by_caller(timeout.into()).await;
    assert_eq!(passed_on.kind(), ErrorKind::Timeout);

    let outage = seen_by_caller(Outage.into()).await;
    let passed_on = seen_by_caller(outage.into()).await;
    assert_eq!(passed_on.downcast_ref(), Some(&Outage));
}

#[tokio::test(start_paused = true)]
async fn a_loaders_panic_message_reaches_the_caller() {
    let origin = Origin::default();
    origin.set_fate(Fate::Panic);
    let error = origin.through(&roomy!(AsyncCache), KEY).await.unwrap_err();
    assert!(story(error).contains("driver panicked"));
}

#[tokio::test(start_paused = true)]
async fn downcasting_reaches_through_anyhow_and_its_context() {
    let wrapped = anyhow::Error::new(Outage).context("reading the user");
    let error = seen_by_caller(wrapped.into()).await;
    assert_eq!(error.downcast_ref(), Some(&Outage));
    assert!(story(error).contains("reading the user"));
}
