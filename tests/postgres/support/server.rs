//! A real Postgres server, in a directory of its own.

use std::process::Stdio;

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, Row};

use super::programs::Home;
use super::{Port, eventually_async};

/// Every role's.
pub const PASSWORD: &str = "never-print-this";

/// The URL of a role at a loopback port. The superuser is `admin`.
pub fn url(role: &str, port: u16) -> String {
    format!("postgres://{role}:{PASSWORD}@127.0.0.1:{port}/postgres")
}

/// It runs until it is dropped.
pub struct Postgres {
    home: Home,
    port: Port,
    settings: String,
}

impl Postgres {
    pub async fn start() -> Self {
        Self::start_with("").await
    }

    /// With settings such as `-c fsync=on`.
    pub async fn start_with(settings: &str) -> Self {
        let home = Home::new();
        home.write("password", PASSWORD);
        // SCRAM takes an unoptimised client most of a second.
        let login = ["--username=admin", "--pwfile=password", "--auth=password"];
        let rest = ["--encoding=UTF8", "--locale=C", "--no-sync"];
        home.run("initdb", &[&login[..], &rest].concat()).await;
        Self::start_in(home, settings).await
    }

    /// A streaming replica of the server at this port, which may be a proxy's.
    pub async fn replica_of(port: u16) -> Self {
        let (home, primary) = (Home::new(), url("admin", port));
        let arguments = [
            "-d",
            &primary,
            "-D",
            "data",
            "-R",
            "--checkpoint=fast",
            "--no-sync",
        ];
        home.run("pg_basebackup", &arguments).await;
        Self::start_in(home, "").await
    }

    async fn start_in(home: Home, settings: &str) -> Self {
        let server = Self {
            home,
            port: Port::reserve(),
            settings: settings.to_owned(),
        };
        server.resume().await;
        server
    }

    /// Starts it after a stop, on the same port.
    pub async fn resume(&self) {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off {}",
            self.port(),
            self.settings
        );
        self.home
            .run("pg_ctl", &["start", "--wait", "--log=log", "-o", &options])
            .await;
    }

    pub async fn stop(&self) {
        self.home.run("pg_ctl", &["stop", "--mode=fast"]).await;
    }

    /// Stops it as a power cut would: what its log lacks is lost.
    pub async fn crash(&self) {
        self.home.run("pg_ctl", &["stop", "--mode=immediate"]).await;
    }

    /// Kills one of its backends, which makes it recover as from a crash, but keep its start time.
    pub async fn crash_backend(&self) {
        let mut session = self.session().await;
        let backend = session.text("SELECT pg_backend_pid()").await;
        let recoveries = || {
            self.home
                .log()
                .matches("ready to accept connections")
                .count()
        };
        let before = recoveries();
        self.home.run("pg_ctl", &["kill", "KILL", &backend]).await;
        eventually_async("it has recovered", async || recoveries() > before).await;
    }

    pub async fn promote(&self) {
        self.home.run("pg_ctl", &["promote", "--wait"]).await;
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn url(&self) -> String {
        url("admin", self.port())
    }

    pub async fn session(&self) -> Session {
        Session::open(&self.url()).await.unwrap()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let mut stop = self.home.command("pg_ctl");
        let _ = stop
            .args(["stop", "--mode=immediate"])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status();
    }
}

/// A connection that prepares nothing, and so passes PgBouncer.
pub struct Session(PgConnection);

impl Session {
    pub async fn open(url: &str) -> sqlx::Result<Self> {
        let options: sqlx::postgres::PgConnectOptions = url.parse()?;
        PgConnection::connect_with(&options.extra_float_digits(None))
            .await
            .map(Self)
    }

    /// The first column of each row, as text. A null is empty.
    pub async fn try_run(&mut self, sql: &str) -> sqlx::Result<Vec<String>> {
        let rows = self.0.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql))).await?;
        let first = |row: &sqlx::postgres::PgRow| row.try_get_unchecked::<Option<String>, _>(0);
        rows.iter()
            .map(|row| first(row).map(Option::unwrap_or_default))
            .collect()
    }

    pub async fn run(&mut self, sql: &str) -> Vec<String> {
        self.try_run(sql)
            .await
            .unwrap_or_else(|error| panic!("{sql} failed: {error:?}"))
    }

    /// The first column of the only row.
    pub async fn text(&mut self, sql: &str) -> String {
        let [text] = self.run(sql).await.try_into().unwrap();
        text
    }

    /// The message of a statement that must fail.
    pub async fn refusal(&mut self, sql: &str) -> String {
        self.try_run(sql).await.expect_err(sql).to_string()
    }
}
