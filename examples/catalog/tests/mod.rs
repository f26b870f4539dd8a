//! The routes over real HTTP and SQLite, and proof that the run's own checks can fail.

mod failures;
mod fleet;
mod rates;
mod transaction;

use std::sync::Arc;

use cortado::Clock;
use reqwest::{RequestBuilder, StatusCode};
use serde_json::{Value, json};

use crate::{
    database::{Database, Product},
    driver::measure,
    http::{Server, client},
    ledger::Account,
    service::{Caches, Catalog},
    settings::Settings,
    upstream::Upstream,
    workload::{Step, Workload},
};

/// A cached catalog with a product for each key, and a workload that reads each once.
async fn fixture(keys: &[&str]) -> (Catalog, Workload) {
    let mut workload = Workload::default();
    workload.steps = (keys.iter())
        .map(|key| Step::Read(workload.add_product(key)))
        .collect();
    let database = Arc::new(Database::sqlite().await.unwrap());
    database.seed(&workload.skus).await.unwrap();
    let upstream = Arc::new(Upstream::start().await.unwrap());
    let settings = Settings::built_in().unwrap();
    let caches = Some(
        Caches::new(
            &settings,
            Default::default(),
            upstream.clone(),
            Clock::manual(),
        )
        .unwrap(),
    );
    let catalog = Catalog {
        database,
        upstream,
        caches,
    };
    (catalog, workload)
}

async fn start(catalog: &Catalog) -> (Server, reqwest::Client) {
    let server = Server::start(catalog.clone().router(), Server::ANY_PORT);
    (server.await.unwrap(), client().unwrap())
}

async fn status(request: RequestBuilder) -> StatusCode {
    request.send().await.unwrap().status()
}

async fn body(request: RequestBuilder) -> Value {
    request.send().await.unwrap().json().await.unwrap()
}

#[tokio::test]
async fn a_product_is_queried_once_and_a_put_writes_through() {
    let (catalog, _) = fixture(&["a"]).await;
    let (server, client) = start(&catalog).await;
    let url = server.url("products", "sku-a");
    for _ in 0..2 {
        assert_eq!(body(client.get(&url)).await["price_cents"], 100);
    }
    assert_eq!(catalog.database.queries(), 1);

    body(client.put(&url).json(&json!({ "price_cents": 7 }))).await;

    assert_eq!(body(client.get(&url)).await["price_cents"], 7);
    let stats = body(client.get(format!("{server}/stats"))).await;
    assert_eq!(stats["products"]["loads"], 1);
    assert_eq!(catalog.database.queries(), 1);
}

#[tokio::test]
async fn racing_puts_each_get_their_own_row_and_leave_the_cache_equal_to_the_database() {
    let (catalog, _) = fixture(&["a"]).await;
    let (server, client) = start(&catalog).await;
    let url = server.url("products", "sku-a");
    let put = async |cents: u32| {
        let row = body(client.put(&url).json(&json!({ "price_cents": cents }))).await;
        assert_eq!(row["price_cents"], cents);
    };

    futures_util::future::join_all((1..=20).map(put)).await;

    let rows = catalog.database.products().await.unwrap();
    assert_eq!(body(client.get(&url)).await, json!(rows[0]));
    assert_eq!(catalog.database.queries(), 0);
}

#[tokio::test]
async fn a_failed_put_drops_the_cached_product() {
    let (catalog, _) = fixture(&["a"]).await;
    let (server, client) = start(&catalog).await;
    let url = server.url("products", "sku-a");
    assert_eq!(status(client.get(&url)).await, StatusCode::OK);
    catalog.database.close().await.unwrap();

    let put = client.put(&url).json(&json!({ "price_cents": 7 }));

    assert_eq!(status(put).await, StatusCode::BAD_GATEWAY);
    assert_eq!(status(client.get(&url)).await, StatusCode::BAD_GATEWAY);
}

#[tokio::test]
async fn unknown_names_bad_prices_and_a_lost_database_each_have_their_status() {
    let (catalog, _) = fixture(&["a"]).await;
    let (server, client) = start(&catalog).await;
    let get = |collection, id| status(client.get(server.url(collection, id)));
    let put = |sku, cents: i64| {
        let request = client.put(server.url("products", sku));
        status(request.json(&json!({ "price_cents": cents })))
    };

    assert_eq!(get("rates", "EUR").await, StatusCode::OK);
    assert_eq!(get("rates", "XXX").await, StatusCode::NOT_FOUND);
    assert_eq!(get("products", "none").await, StatusCode::NOT_FOUND);
    assert_eq!(put("none", 1).await, StatusCode::NOT_FOUND);
    assert_eq!(put("sku-a", -1).await, StatusCode::UNPROCESSABLE_ENTITY);
    catalog.database.close().await.unwrap();
    assert_eq!(get("products", "sku-a").await, StatusCode::BAD_GATEWAY);
}

#[tokio::test]
async fn keys_stay_text_in_urls_and_sql() {
    let keys = [
        "..",
        "a/../b",
        "?x=1#y",
        "%41",
        "A",
        "it's $1; --",
        "a\tb",
        "é\\\"",
    ];
    let (catalog, workload) = fixture(&keys).await;

    let run = measure("test", catalog, &workload.into(), 1).await.unwrap();

    assert_eq!(run.database.queries, keys.len() as u64);
}

#[tokio::test]
async fn a_run_fails_if_the_cache_serves_what_the_database_does_not_hold() {
    let (catalog, workload) = fixture(&["a"]).await;
    let workload = Arc::new(workload);
    measure("warm", catalog.clone(), &workload, 1)
        .await
        .unwrap();
    catalog.database.set_price("sku-a", 7).await.unwrap();

    let error = measure("stale", catalog, &workload, 1).await.err().unwrap();

    assert!(format!("{error:#}").contains("at 7..=7 cents"), "{error:#}");
}

#[tokio::test]
async fn a_run_fails_on_too_few_hits_or_on_a_query_that_was_no_load() {
    let (catalog, mut workload) = fixture(&["a"]).await;
    workload.steps.extend_from_within(..);
    let mut run = measure("test", catalog, &workload.into(), 1).await.unwrap();

    assert!(run.check(Some(50.0)).is_ok());
    assert!(run.check(Some(50.1)).is_err());
    run.database.queries += 1;
    assert!(run.check(None).is_err());
}

#[tokio::test]
async fn after_a_write_only_the_new_price_is_right() {
    let at = |price_cents| Product {
        sku: "a".into(),
        name: "A".into(),
        price_cents,
    };
    let account = Account::new(at(1));
    let write = account.write(|cents| async move { Ok(at(cents.into())) });
    write.await.unwrap();

    for (cents, right) in [(1, false), (2, true), (3, false)] {
        let read = account.read(async { Ok(at(cents)) }).await;
        assert_eq!(read.is_ok(), right, "{cents}");
    }
}
