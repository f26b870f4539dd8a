//! Each status of the service's own error, and which of them a stale value may hide.

use std::{future::pending, time::Duration};

use cortado::{Clock, Config};
use futures_util::FutureExt;
use reqwest::StatusCode;
use sqlx::AssertSqlSafe;

use super::{body, fixture, start, status};
use crate::{
    service::{Caches, Catalog},
    settings::Settings,
};

/// Past `expire_after_write`, and within `stale_if_error`.
const UNTIL_STALE: Duration = Duration::from_secs(20 * 60);

/// A catalog of one product, whose caches of the database have `layer` over their settings.
async fn catalog_with(layer: Config) -> (Catalog, Clock) {
    let (mut catalog, _) = fixture(&["a"]).await;
    let (mut settings, clock) = (Settings::built_in().unwrap(), Clock::manual());
    settings.products.push(layer.clone());
    settings.offers.push(layer);
    let caches = Caches::new(
        &settings,
        Default::default(),
        catalog.upstream.clone(),
        clock.clone(),
    );
    catalog.caches = Some(caches.unwrap());
    (catalog, clock)
}

/// The statuses of an expired value once `sql` has changed its row unseen, and in a later outage.
async fn statuses_after(collection: &str, sql: &str) -> [StatusCode; 2] {
    let (catalog, clock) = catalog_with(Config::default()).await;
    let (server, client) = start(&catalog).await;
    let get = || status(client.get(server.url(collection, "sku-a")));
    assert_eq!(get().await, StatusCode::OK);
    let sql = sql.replace(
        "$TABLE",
        &format!("cortado_catalog_{}", catalog.database.id()),
    );
    let mut transaction = catalog.database.begin().await.unwrap();
    let change = sqlx::query(AssertSqlSafe(sql)).execute(&mut *transaction);
    change.await.unwrap();
    transaction.commit().await.unwrap();

    clock.advance(UNTIL_STALE);
    let first = get().await;
    catalog.database.set_down(true);
    clock.advance(UNTIL_STALE);
    [first, get().await]
}

#[tokio::test]
async fn a_revoked_offer_is_a_403_and_is_never_served_stale() {
    let statuses = statuses_after("offers", "UPDATE $TABLE_offers SET revoked = 1").await;
    assert_eq!(statuses, [StatusCode::FORBIDDEN, StatusCode::BAD_GATEWAY]);
}

#[tokio::test]
async fn a_deleted_offer_is_a_404_and_is_never_served_stale() {
    let statuses = statuses_after("offers", "DELETE FROM $TABLE_offers").await;
    assert_eq!(statuses, [StatusCode::NOT_FOUND, StatusCode::BAD_GATEWAY]);
}

#[tokio::test]
async fn a_deleted_product_is_a_404_even_in_an_outage() {
    let statuses = statuses_after("products", "DELETE FROM $TABLE").await;
    assert_eq!(statuses, [StatusCode::NOT_FOUND; 2]);
}

#[tokio::test]
async fn a_sound_offer_is_served_stale_in_an_outage_and_its_state_says_so() {
    let (catalog, clock) = catalog_with(Config::default()).await;
    let (server, client) = start(&catalog).await;
    let url = server.url("offers", "sku-a");
    body(client.get(&url)).await;
    catalog.database.set_down(true);
    clock.advance(UNTIL_STALE);

    assert_eq!(body(client.get(&url)).await["percent_off"], 10);

    let state = body(client.get(format!("{url}/state"))).await;
    assert_eq!(state["value"], "Stale");
    assert!(state["last_error"].is_string(), "{state}");
}

#[tokio::test]
async fn a_refused_load_is_a_503() {
    let mut one_load = Config::default();
    one_load.max_concurrent_loads = Some(1);
    one_load.max_queued_loads = Some(0);
    let (catalog, _) = catalog_with(one_load).await;
    let (server, client) = start(&catalog).await;
    let caches = catalog.caches.as_ref().unwrap();
    assert!(
        caches
            .products
            .get_with("slow", |_| pending())
            .now_or_never()
            .is_none()
    );
    assert!(
        caches
            .offers
            .get_with("slow", |_| pending())
            .now_or_never()
            .is_none()
    );

    for collection in ["products", "offers"] {
        let get = client.get(server.url(collection, "sku-a"));
        assert_eq!(status(get).await, StatusCode::SERVICE_UNAVAILABLE);
    }
}

#[tokio::test]
async fn a_502_names_its_cause() {
    let (catalog, _) = fixture(&["a"]).await;
    let (server, client) = start(&catalog).await;
    let url = server.url("products", "sku-a");
    catalog.database.close().await.unwrap();

    let put = client
        .put(&url)
        .json(&serde_json::json!({ "price_cents": 7 }));

    for request in [put, client.get(&url), client.delete(&url)] {
        let error = body(request).await["error"].to_string();
        assert!(error.contains("closed pool"), "{error}");
    }
}
