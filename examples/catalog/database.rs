//! The first origin: a table of products in SQLite or Postgres, through the same SQL.
//!
//! Each run creates a table with a random name, and touches no other. So it can share a database
//! with real data, and with other runs.

use std::{
    fmt, io,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use sqlx::{
    AnyConnection, AnyPool, AssertSqlSafe, ConnectOptions, Connection, Row,
    any::{AnyConnectOptions, AnyPoolOptions, AnyRow},
};
use tempfile::TempDir;

use crate::http::escape;

/// Long enough for a distant server, and short enough to sit through.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A small service's pool, well under Postgres's default limit of 100.
const POOL_SIZE: u32 = 8;
/// Three parameters a row keeps a statement under 999, the lowest limit that SQLite has had.
const ROWS_PER_INSERT: usize = 300;
const COLUMNS: &str = "sku, name, price_cents";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Product {
    pub sku: String,
    pub name: String,
    pub price_cents: i64,
}

pub struct Database {
    pool: AnyPool,
    table: String,
    queries: AtomicU64,
    down: AtomicBool,
    /// Holds SQLite's file. `None` for Postgres.
    directory: Option<TempDir>,
}

impl Database {
    pub async fn sqlite() -> Result<Self> {
        let directory = TempDir::new().context("cannot create a directory for SQLite")?;
        let file = directory.path().join("catalog.db");
        let url = format!("sqlite:{}?mode=rwc", escape(&file.to_string_lossy()));
        let database = Self::open(&url, Some(directory)).await?;
        // So that readers do not wait for writers.
        let wal = sqlx::raw_sql("PRAGMA journal_mode = WAL");
        wal.execute(&database.pool).await?;
        Ok(database)
    }

    /// No error quotes any of `url`: in a mistyped one, the password could be anywhere.
    pub async fn postgres(url: &str) -> Result<Self> {
        ensure!(
            url.starts_with("postgres://") || url.starts_with("postgresql://"),
            "--database-url must look like postgres://USER:PASSWORD@HOST:PORT/DATABASE"
        );
        Self::open(url, None).await.map_err(|error| {
            // sqlx repeats a cause in its message, and adds a line of Postgres's source to a refusal.
            let cause = match error.downcast_ref() {
                Some(sqlx::Error::Database(refusal)) => refusal.message().to_owned(),
                _ => error.to_string(),
            };
            anyhow!("cannot use the database at --database-url: {cause}")
        })
    }

    async fn open(url: &str, directory: Option<TempDir>) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let mut first = connect(&url.parse()?).await?;
        let pool = AnyPoolOptions::new()
            .max_connections(POOL_SIZE)
            .acquire_timeout(CONNECT_TIMEOUT)
            // A ping before each query would flatter the cache.
            .test_before_acquire(false)
            .connect_lazy(url)?;
        let table = format!("cortado_catalog_{:016x}", fastrand::u64(..));
        let create = format!(
            "CREATE TABLE {table} \
             (sku TEXT PRIMARY KEY, name TEXT NOT NULL, price_cents BIGINT NOT NULL)"
        );
        query(create).execute(&mut first).await?;
        first.close().await?;
        Ok(Self {
            pool,
            table,
            queries: AtomicU64::new(0),
            down: AtomicBool::new(false),
            directory,
        })
    }

    /// Adds a product for each SKU, each at a price of its own.
    pub async fn seed(&self, skus: &[String]) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let mut prices = 100_i64..;
        for batch in skus.chunks(ROWS_PER_INSERT) {
            let rows: Vec<_> = (0..batch.len())
                .map(|row| format!("(${}, ${}, ${})", 3 * row + 1, 3 * row + 2, 3 * row + 3))
                .collect();
            let (table, rows) = (&self.table, rows.join(", "));
            let mut insert = query(format!("INSERT INTO {table} ({COLUMNS}) VALUES {rows}"));
            for (sku, price) in batch.iter().zip(&mut prices) {
                insert = insert.bind(sku).bind(format!("Product {sku}")).bind(price);
            }
            insert.execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// The query that the cache wraps.
    pub async fn product(&self, sku: &str) -> sqlx::Result<Option<Product>> {
        self.queries.fetch_add(1, Relaxed);
        if self.down.load(Relaxed) {
            return Err(io::Error::from(io::ErrorKind::ConnectionRefused).into());
        }
        let sql = format!("SELECT {COLUMNS} FROM {} WHERE sku = $1", self.table);
        self.at_most_one(query(sql).bind(sku)).await
    }

    pub async fn set_price(&self, sku: &str, cents: u32) -> sqlx::Result<Option<Product>> {
        let table = &self.table;
        let sql = format!("UPDATE {table} SET price_cents = $1 WHERE sku = $2 RETURNING {COLUMNS}");
        self.at_most_one(query(sql).bind(i64::from(cents)).bind(sku))
            .await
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

    /// While down, [`Self::product`] fails as if refused. The server may be shared, so it stays up.
    pub fn set_down(&self, down: bool) {
        self.down.store(down, Relaxed);
    }

    /// Drops this run's table.
    pub async fn close(&self) -> Result<()> {
        let drop = query(format!("DROP TABLE {}", self.table));
        // On a new connection, since those in the pool are dead if the server has restarted.
        let dropped = async {
            let mut connection = connect(&self.pool.connect_options()).await?;
            drop.execute(&mut connection).await?;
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
        let product = |row: &AnyRow| {
            Ok(Product {
                sku: row.try_get("sku")?,
                name: row.try_get("name")?,
                price_cents: row.try_get("price_cents")?,
            })
        };
        let rows = query.fetch_all(&self.pool).await?;
        rows.iter().map(product).collect()
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.directory {
            Some(_) => write!(f, "a temporary SQLite file"),
            None => write!(f, "Postgres, table {}", self.table),
        }
    }
}

/// A pool would retry, and then report its timeout in place of the cause.
async fn connect(options: &AnyConnectOptions) -> Result<AnyConnection> {
    let connection = tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await;
    Ok(connection.map_err(|_| anyhow!("no answer in {CONNECT_TIMEOUT:?}"))??)
}

type Query<'q> = sqlx::query::Query<'q, sqlx::Any, sqlx::any::AnyArguments>;

/// Only our own names are ever formatted into `sql`. Values are bound.
fn query<'q>(sql: String) -> Query<'q> {
    sqlx::query(AssertSqlSafe(sql))
}
