//! Opens connections, and makes calls that end in time.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, PgConnection, PgPool};
use tokio::time::timeout;

use super::fault::explain;
use crate::feed::{FeedError, FeedFault};

pub(super) enum Source {
    Url(Box<PgConnectOptions>),
    Pool(PgPool),
}

pub(super) struct Server {
    pub(super) source: Source,
    pub(super) call_timeout: Duration,
}

impl Server {
    /// A pool's connection leaves the pool, so that polls never wait behind a service's queries.
    pub(super) async fn connect(&self) -> Result<PgConnection, FeedError> {
        self.in_time(async {
            match &self.source {
                Source::Url(options) => options.connect().await,
                Source::Pool(pool) => Ok(pool.acquire().await?.detach()),
            }
        })
        .await
    }

    /// Runs one statement in a transaction of its own.
    ///
    /// It is one message and prepares nothing, so it takes one round trip, and passes a transaction
    /// pooler. The server has the timeout too, or calls that we gave up would pile up behind a lock.
    pub(super) async fn call(
        &self,
        connection: &mut PgConnection,
        statement: &str,
    ) -> Result<Vec<PgRow>, FeedError> {
        let message = format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {}; {statement}",
            self.call_timeout.as_millis()
        );
        self.in_time(connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(message))))
            .await
    }

    /// Says goodbye, so that the server logs no broken connection.
    pub(super) async fn close(&self, connection: PgConnection) {
        let _ = self.in_time(connection.close()).await;
    }

    async fn in_time<T>(
        &self,
        call: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T, FeedError> {
        match timeout(self.call_timeout, call).await {
            Ok(result) => result.map_err(explain),
            Err(_) => Err(FeedError::new(
                FeedFault::Timeout,
                "Postgres: no answer within postgres_call_timeout",
            )),
        }
    }
}
