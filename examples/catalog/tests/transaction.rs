//! `DELETE`, whose one transaction outdates a product and its offer.

use std::{future::poll_fn, task::Poll, time::Duration};

use axum::{body::Body, http::Request};
use reqwest::StatusCode;
use tokio::{runtime::Handle, task::yield_now, time::timeout};
use tower::ServiceExt;

use super::{body, fixture, start, status};
use crate::service::Catalog;

const ON_SALE: [StatusCode; 2] = [StatusCode::OK; 2];
const DELETED: [StatusCode; 2] = [StatusCode::NOT_FOUND, StatusCode::FORBIDDEN];
/// Only ends a test that has failed.
const HUNG: Duration = Duration::from_secs(30);

/// The statuses of a product and its offer. It leaves them cached.
async fn statuses(catalog: &Catalog, sku: &str) -> [StatusCode; 2] {
    let (server, client) = start(catalog).await;
    let get = |collection| status(client.get(server.url(collection, sku)));
    [get("products").await, get("offers").await]
}

#[tokio::test]
async fn a_delete_changes_the_product_and_its_offer_and_no_other() {
    let (catalog, _) = fixture(&["a", "b"]).await;
    let (server, client) = start(&catalog).await;
    let delete = || client.delete(server.url("products", "sku-a"));
    assert_eq!(statuses(&catalog, "sku-a").await, ON_SALE);

    assert_eq!(body(delete()).await["price_cents"], 100);

    assert_eq!(statuses(&catalog, "sku-a").await, DELETED);
    assert_eq!(statuses(&catalog, "sku-b").await, ON_SALE);
    assert_eq!(status(delete()).await, StatusCode::NOT_FOUND);
}

#[tokio::test]
async fn a_delete_that_is_dropped_during_its_commit_still_changes_both_caches() {
    let (catalog, _) = fixture(&["a"]).await;
    let caches = catalog.caches.as_ref().unwrap();
    assert_eq!(statuses(&catalog, "sku-a").await, ON_SALE);
    let request = Request::delete("/products/sku-a").body(Body::empty());
    let mut delete = Box::pin(catalog.clone().router().oneshot(request.unwrap()));

    // The commit is the first task that the handler starts. On one thread it cannot have ended yet.
    let tasks = || Handle::current().metrics().num_alive_tasks();
    let committing = poll_fn(|task| {
        let before = tasks();
        assert!(
            delete.as_mut().poll(task).is_pending(),
            "it was never seen to commit"
        );
        match tasks() > before {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    });
    committing.await;
    drop(delete);
    assert!(caches.products.peek("sku-a").is_some() && caches.offers.peek("sku-a").is_some());

    let invalidated = async {
        while caches.products.peek("sku-a").is_some() || caches.offers.peek("sku-a").is_some() {
            yield_now().await;
        }
    };
    timeout(HUNG, invalidated).await.unwrap();
    assert_eq!(statuses(&catalog, "sku-a").await, DELETED);
}
