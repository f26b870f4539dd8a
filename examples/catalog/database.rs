//! The first origin: a table of products in SQLite or Postgres, through the same SQL.
//!
//! Each run creates a table with a random name, and touches no other. So it can share a database
//! with real data, and with other runs. Instances that are to have one origin agree on that name
//! through a second table, of one row.

use std::{
    fmt, io,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use sqlx::{
    AnyConnection, AnyPool, AssertSqlSafe, ConnectOptions, Connection, Row,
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
/// Its one row has the id of the shared table.
const REGISTER: &str = "cortado_catalog_shared";
/// Of instances that set a database up at the same moment, all but one may fail at any statement.
const SET_UP_RETRIES: u32 = 10;
const SET_UP_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Product {
    pub sku: String,
    pub name: String,
    pub price_cents: i64,
}

/// Whose the table is.
#[derive(Clone, Copy, PartialEq)]
pub enum Tenure {
    /// This run creates it, and drops it.
    Own,
    /// The first instance creates it, the others find it, and it stays.
    Shared,
}

pub struct Database {
    pool: AnyPool,
    id: String,
    table: String,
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

    /// Adds a product for each SKU, each at a price of its own. Rows that are there stay as they are.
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
        Ok(transaction.commit().await?)
    }

    /// The query that the cache wraps.
    pub async fn product(&self, sku: &str) -> sqlx::Result<Option<Product>> {
        self.queries.fetch_add(1, Relaxed);
        if self.down.load(Relaxed) {
            return Err(io::Error::from(io::ErrorKind::ConnectionRefused).into());
        }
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

    /// Makes [`Self::product`] slow from now on.
    pub fn throttle(&self) -> &Throttle {
        self.throttle.get_or_init(Throttle::default)
    }

    /// Drops the table, if it is this run's own.
    pub async fn close(&self) -> Result<()> {
        if self.tenure == Tenure::Shared {
            self.pool.close().await;
            return Ok(());
        }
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
            None => write!(f, "the table {}", self.table),
        }
    }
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

fn sqlite_url(file: &str) -> String {
    format!("sqlite:{}?mode=rwc", escape(file))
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
