//! Which instances share an origin, and so may meet in Redis.

use cortado::Config;
use futures_util::future::try_join_all;
use tempfile::TempDir;

use crate::{
    database::{Database, Tenure},
    fleet,
    settings::Settings,
};

fn url(directory: &TempDir, file: &str) -> String {
    format!("sqlite:{}", directory.path().join(file).display())
}

/// A tier holds no connection, so nothing calls this Redis.
fn namespace(database: &Database, prefix: Option<&str>) -> String {
    let mut layer = Config::default();
    layer.redis_url = Some("redis://redis.invalid".into());
    layer.redis_namespace = prefix.map(Into::into);
    let mut settings = Settings::built_in().unwrap();
    settings.products.push(layer);
    assert!(fleet::join(&mut settings, database).unwrap().is_some());
    assert_eq!(settings.offers.last(), settings.products.last());
    settings.products.pop().unwrap().redis_namespace.unwrap()
}

#[tokio::test]
async fn instances_that_start_together_on_a_shared_table_get_one_namespace() {
    let directory = TempDir::new().unwrap();
    let url = url(&directory, "shop.db");
    let starts = (0..4).map(|_| Database::at(&url, Tenure::Shared));

    let databases = try_join_all(starts).await.unwrap();

    for database in &databases {
        assert_eq!(namespace(database, None), namespace(&databases[0], None));
    }
}

#[tokio::test]
async fn a_shared_table_keeps_its_prices_when_an_instance_restarts() {
    let directory = TempDir::new().unwrap();
    let (url, skus) = (url(&directory, "shop.db"), ["a".to_owned()]);
    let before = Database::at(&url, Tenure::Shared).await.unwrap();
    before.seed(&skus).await.unwrap();
    before.set_price("a", 7).await.unwrap();
    before.close().await.unwrap();

    let after = Database::at(&url, Tenure::Shared).await.unwrap();
    after.seed(&skus).await.unwrap();

    assert_eq!(after.product("a").await.unwrap().unwrap().price_cents, 7);
}

#[tokio::test]
async fn different_tables_get_different_namespaces_even_under_one_setting() {
    let directory = TempDir::new().unwrap();
    let mut seen = Vec::new();
    for (file, tenure) in [
        ("shop.db", Tenure::Shared),
        ("shop.db", Tenure::Own),
        ("other.db", Tenure::Shared),
    ] {
        let database = Database::at(&url(&directory, file), tenure).await.unwrap();
        let namespace = namespace(&database, Some("shop"));
        assert!(namespace.starts_with("shop-") && !seen.contains(&namespace));
        seen.push(namespace);
    }
}
