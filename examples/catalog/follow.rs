//! Has products and offers follow Postgres's own log of changes, so that any writer reaches them.

use anyhow::{Context, Result, ensure};
use cortado::{Config, postgres::Changes};

use crate::{
    database::Database,
    options::Options,
    settings::{Settings, merged},
};

/// The feed, with `--follow`. Its settings are the `postgres_` keys of the products.
pub async fn start(
    options: &Options,
    settings: &Settings,
    database: &Database,
) -> Result<Option<Changes>> {
    let Some(url) = options.database_url.as_ref().filter(|_| options.follow) else {
        return Ok(None);
    };
    ensure!(
        url.starts_with("postgres"),
        "--follow needs a Postgres --database-url"
    );
    let (products, offers) = (merged(&settings.products), merged(&settings.offers));
    let changes = Changes::builder().url(url).config(&products).build()?;

    // A service would do these two in a migration.
    changes
        .install()
        .await
        .context("cannot install the log of changes")?;
    let name = |config: Config| config.name.unwrap_or_default();
    let watched = database.watch(&name(products), &name(offers)).await;
    watched.context("cannot watch the tables")?;
    Ok(Some(changes))
}
