//! The first origin: tables of products and offers in SQLite or Postgres, through the same SQL.
//!
//! Each run creates its tables under a random name, and touches no others. So it can share a
//! database with real data, and with other runs. Instances that are to have one origin agree on that
//! name through a third table, of one row.

use std::{
    fmt, io,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use get_size2::GetSize;
use serde::{Deserialize, Serialize};
use sqlx::{
    Any, AnyConnection, AnyPool, AssertSqlSafe, ConnectOptions, Connection, Row, Transaction,
    any::{AnyConnectOptions, AnyPoolOptions, AnyRow},
};
use tempfile::TempDir;

use crate::{http::escape, throttle::Throttle};

/// Long enough for a distant server, and short enough to sit through.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A small service's pool, well under Postgres's default limit of 100.
const POOL_SIZE: u32 = 8;
/// Three parameters a row keeps a statement under 999, the lowest limit that SQLite has had.
const ROWS_PER_INSERT: usize = 300;
const COLUMNS: &str = "sku, name, price_cents";
/// The discount that every product is seeded with.
const PERCENT_OFF: i64 = 10;
/// Its one row has the id of the shared table.
const REGISTER: &str = "cortado_catalog_shared";
/// Of instances that set a database up at the same moment, all but one may fail at any statement.
const SET_UP_RETRIES: u32 = 10;
const SET_UP_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, GetSize)]
pub struct Product {
    pub sku: String,
    pub name: String,
    pub price_cents: i64,
}

/// A product's discount. Its row outlives the product, as revoked.
#[derive(Clone, Serialize, GetSize)]
pub struct Offer {
    pub percent_off: i64,
    #[serde(skip)]
    pub is_revoked: bool,
}

/// Whose the tables are.
#[derive(Clone, Copy, PartialEq)]
pub enum Tenure {
    /// This run creates them, and drops them.
    Own,
    /// The first instance creates them, the others find them, and they stay.
    Shared,
}

pub struct Database {
    pool: AnyPool,
    id: String,
    table: String,
    offers: String,
    tenure: Tenure,
    queries: AtomicU64,
    down: AtomicBool,
    throttle: OnceLock<Throttle>,
    /// Holds SQLite's file, if that is temporary.
    directory: Option<TempDir>,
}

impl Database {
    pub async fn sqlite() -> Result<Self> {
        let directory = TempDir::new().context("cannot create a directory for SQLite")?;
        let url = sqlite_url(&directory.path().join("catalog.db").to_string_lossy());
        Self::open(&url, Tenure::Own, Some(directory)).await
    }

    /// No error quotes any of `url`: in a mistyped one, the password could be anywhere.
    pub async fn at(url: &str, tenure: Tenure) -> Result<Self> {
        let url = match url.split_once(':') {
            Some(("postgres" | "postgresql", rest)) if rest.starts_with("//") => url.to_owned(),
            Some(("sqlite", file)) if !matches!(file, "" | "//") && !file.contains(":memory:") => {
                sqlite_url(file.strip_prefix("//").unwrap_or(file))
            }
            _ => bail!(
                "--database-url must look like postgres://USER:PASSWORD@HOST:PORT/DATABASE \
                 or sqlite:FILE"
            ),
        };
        Self::open(&url, tenure, None).await.map_err(|error| {
            // sqlx repeats a cause in its message, and adds a line of Postgres's source to a refusal.
            let cause = match error.downcast_ref() {
                Some(sqlx::Error::Database(refusal)) => refusal.message().to_owned(),
                _ => error.to_string(),
            };
            anyhow!("cannot use the database at --database-url: {cause}")
        })
    }

    async fn open(url: &str, tenure: Tenure, directory: Option<TempDir>) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let mut first = connect(&url.parse()?).await?;
        let pool = AnyPoolOptions::new()
            .max_connections(POOL_SIZE)
            .acquire_timeout(CONNECT_TIMEOUT)
            // A ping before each query would flatter the cache.
            .test_before_acquire(false)
            .connect_lazy(url)?;
        let mut retries = 0..SET_UP_RETRIES;
        let id = loop {
            match set_up(&mut first, tenure).await {
                Err(_) if retries.next().is_some() => tokio::time::sleep(SET_UP_PAUSE).await,
                id => break id?,
            }
        };
        first.close().await?;
        Ok(Self {
            pool,
            table: table_name(&id),
            offers: offers_name(&id),
            id,
            tenure,
            queries: AtomicU64::new(0),
            down: AtomicBool::new(false),
            throttle: OnceLock::new(),
            directory,
        })
    }

    /// The same in two instances only if they read the same table.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The name of the table of products.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// Has Postgres log each changed SKU, for the caches of these names.
    pub async fn watch(&self, products: &str, offers: &str) -> sqlx::Result<()> {
        for (table, cache) in [(&self.table, products), (&self.offers, offers)] {
            let watch = query("SELECT cortado_watch($1::regclass, $2, 'sku')::text".to_owned());
            watch.bind(table).bind(cache).execute(&self.pool).await?;
        }
        Ok(())
    }

    /// Adds a product and an offer for each SKU, at a price of its own. Rows that are there stay.
    pub async fn seed(&self, skus: &[String]) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let mut prices = 100_i64..;
        for batch in skus.chunks(ROWS_PER_INSERT) {
            let rows: Vec<_> = (0..batch.len())
                .map(|row| format!("(${}, ${}, ${})", 3 * row + 1, 3 * row + 2, 3 * row + 3))
                .collect();
            let (table, rows) = (&self.table, rows.join(", "));
            let mut insert = query(format!(
                "INSERT INTO {table} ({COLUMNS}) VALUES {rows} ON CONFLICT DO NOTHING"
            ));
            for (sku, price) in batch.iter().zip(&mut prices) {
                insert = insert.bind(sku).bind(format!("Product {sku}")).bind(price);
            }
            insert.execute(&mut *transaction).await?;
        }
        // Without a `WHERE`, SQLite would take the `ON` for a join's.
        let offers = query(format!(
            "INSERT INTO {} SELECT sku, $1, 0 FROM {} WHERE true ON CONFLICT DO NOTHING",
            self.offers, self.table
        ));
        offers.bind(PERCENT_OFF).execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// The query that the cache wraps.
    pub async fn product(&self, sku: &str) -> sqlx::Result<Option<Product>> {
        self.queries.fetch_add(1, Relaxed);
        self.ensure_up()?;
        let sql = format!("SELECT {COLUMNS} FROM {} WHERE sku = $1", self.table);
        let select = self.at_most_one(query(sql).bind(sku));
        match self.throttle.get() {
            Some(throttle) => throttle.run(select).await,
            None => select.await,
        }
    }

    pub async fn set_price(&self, sku: &str, cents: u32) -> sqlx::Result<Option<Product>> {
        let table = &self.table;
        let sql = format!("UPDATE {table} SET price_cents = $1 WHERE sku = $2 RETURNING {COLUMNS}");
        self.at_most_one(query(sql).bind(i64::from(cents)).bind(sku))
            .await
    }

    pub async fn offer(&self, sku: &str) -> sqlx::Result<Option<Offer>> {
        self.ensure_up()?;
        let sql = format!(
            "SELECT percent_off, revoked FROM {} WHERE sku = $1",
            self.offers
        );
        let row = query(sql).bind(sku).fetch_optional(&self.pool).await?;
        let offer = |row: AnyRow| {
            Ok(Offer {
                percent_off: row.try_get("percent_off")?,
                is_revoked: row.try_get::<i64, _>("revoked")? != 0,
            })
        };
        row.map(offer).transpose()
    }

    pub async fn begin(&self) -> sqlx::Result<Transaction<'static, Any>> {
        self.pool.begin().await
    }

    /// Gives the product that it deleted.
    pub async fn delete(
        &self,
        transaction: &mut AnyConnection,
        sku: &str,
    ) -> sqlx::Result<Option<Product>> {
        let sql = format!(
            "DELETE FROM {} WHERE sku = $1 RETURNING {COLUMNS}",
            self.table
        );
        let rows = query(sql).bind(sku).fetch_all(transaction).await?;
        rows.first().map(product).transpose()
    }

    pub async fn revoke_offer(
        &self,
        transaction: &mut AnyConnection,
        sku: &str,
    ) -> sqlx::Result<()> {
        let sql = format!("UPDATE {} SET revoked = 1 WHERE sku = $1", self.offers);
        query(sql).bind(sku).execute(transaction).await.map(drop)
    }

    /// Every row, to check answers against. It is not counted in [`Self::queries`].
    pub async fn products(&self) -> sqlx::Result<Vec<Product>> {
        self.fetch(query(format!("SELECT {COLUMNS} FROM {}", self.table)))
            .await
    }

    /// How many times [`Self::product`] has run.
    pub fn queries(&self) -> u64 {
        self.queries.load(Relaxed)
    }

    /// While down, the caches' queries fail as if refused. The server may be shared, so it stays up.
    pub fn set_down(&self, down: bool) {
        self.down.store(down, Relaxed);
    }

    fn ensure_up(&self) -> io::Result<()> {
        match self.down.load(Relaxed) {
            true => Err(io::ErrorKind::ConnectionRefused.into()),
            false => Ok(()),
        }
    }

    /// Makes [`Self::product`] slow from now on.
    pub fn throttle(&self) -> &Throttle {
        self.throttle.get_or_init(Throttle::default)
    }

    /// Drops the tables, if they are this run's own.
    pub async fn close(&self) -> Result<()> {
        if self.tenure == Tenure::Shared {
            self.pool.close().await;
            return Ok(());
        }
        // On a new connection, since those in the pool are dead if the server has restarted.
        let dropped = async {
            let mut connection = connect(&self.pool.connect_options()).await?;
            for table in [&self.offers, &self.table] {
                let drop = query(format!("DROP TABLE {table}"));
                drop.execute(&mut connection).await?;
            }
            anyhow::Ok(connection.close().await?)
        };
        let dropped = dropped.await;
        self.pool.close().await;
        dropped.map_err(|error| anyhow!("cannot drop table {}: {error}", self.table))?;
        Ok(())
    }

    /// Reads to the end, where `fetch_optional` can return before SQLite has committed an update.
    async fn at_most_one(&self, query: Query<'_>) -> sqlx::Result<Option<Product>> {
        Ok(self.fetch(query).await?.pop())
    }

    async fn fetch(&self, query: Query<'_>) -> sqlx::Result<Vec<Product>> {
        let rows = query.fetch_all(&self.pool).await?;
        rows.iter().map(product).collect()
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.directory {
            Some(_) => write!(f, "a temporary SQLite file"),
            None => write!(f, "the table {}", self.table),
        }
    }
}

fn product(row: &AnyRow) -> sqlx::Result<Product> {
    Ok(Product {
        sku: row.try_get("sku")?,
        name: row.try_get("name")?,
        price_cents: row.try_get("price_cents")?,
    })
}

/// Creates whatever is missing, and gives the table's id.
async fn set_up(connection: &mut AnyConnection, tenure: Tenure) -> sqlx::Result<String> {
    if connection.backend_name() == "SQLite" {
        // So that readers do not wait for writers.
        let wal = sqlx::raw_sql("PRAGMA journal_mode = WAL");
        wal.execute(&mut *connection).await?;
    }
    let mut id = fastrand::i64(..);
    if tenure == Tenure::Shared {
        id = register(connection, id).await?;
    }
    let id = format!("{id:016x}");
    let create = format!(
        "CREATE TABLE IF NOT EXISTS {} \
         (sku TEXT PRIMARY KEY, name TEXT NOT NULL, price_cents BIGINT NOT NULL)",
        table_name(&id)
    );
    query(create).execute(&mut *connection).await?;
    let create = format!(
        "CREATE TABLE IF NOT EXISTS {} \
         (sku TEXT PRIMARY KEY, percent_off BIGINT NOT NULL, revoked BIGINT NOT NULL)",
        offers_name(&id)
    );
    query(create).execute(connection).await?;
    Ok(id)
}

/// Proposes `id` for the shared table, and gives the one that was proposed first.
async fn register(connection: &mut AnyConnection, id: i64) -> sqlx::Result<i64> {
    let create =
        format!("CREATE TABLE IF NOT EXISTS {REGISTER} (slot INT PRIMARY KEY, id BIGINT NOT NULL)");
    query(create).execute(&mut *connection).await?;
    let propose = format!("INSERT INTO {REGISTER} VALUES (1, $1) ON CONFLICT DO NOTHING");
    query(propose).bind(id).execute(&mut *connection).await?;
    let first = query(format!("SELECT id FROM {REGISTER}")).fetch_one(connection);
    first.await?.try_get("id")
}

fn table_name(id: &str) -> String {
    format!("cortado_catalog_{id}")
}

fn offers_name(id: &str) -> String {
    format!("{}_offers", table_name(id))
}

fn sqlite_url(file: &str) -> String {
    format!("sqlite:{}?mode=rwc", escape(file))
}

/// A pool would retry, and then report its timeout in place of the cause.
async fn connect(options: &AnyConnectOptions) -> Result<AnyConnection> {
    let connection = tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await;
    Ok(connection.map_err(|_| anyhow!("no answer in {CONNECT_TIMEOUT:?}"))??)
}

type Query<'q> = sqlx::query::Query<'q, Any, sqlx::any::AnyArguments>;

/// Only our own names are ever formatted into `sql`. Values are bound.
fn query<'q>(sql: String) -> Query<'q> {
    sqlx::query(AssertSqlSafe(sql))
}
