//! A throw-away `redis-server` on a free loopback port, which saves nothing.

use std::{
    io::ErrorKind,
    net::{Ipv4Addr, TcpListener},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::timeout,
};

/// The first of these that is installed runs.
const PROGRAMS: [&str; 2] = ["redis-server", "valkey-server"];
/// An empty server takes milliseconds.
const START_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping it kills the process.
pub struct Server {
    pub url: String,
    process: Child,
    /// Empty, so that the server finds no `dump.rdb` to load.
    _directory: TempDir,
}

impl Server {
    pub async fn start() -> Result<Self> {
        let directory = TempDir::new().context("cannot create a directory for Redis")?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut process = spawn(address.port(), &directory)?;
        let ready = timeout(START_TIMEOUT, ready(&mut process)).await;
        ready.context("the Redis server did not start")??;
        Ok(Self {
            url: format!("redis://{address}"),
            process,
            _directory: directory,
        })
    }

    pub async fn stop(mut self) -> Result<()> {
        Ok(self.process.kill().await?)
    }
}

fn spawn(port: u16, directory: &TempDir) -> Result<Child> {
    for program in PROGRAMS {
        let spawned = Command::new(program)
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args(["--save", ""])
            .current_dir(directory)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn();
        match spawned {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            spawned => return spawned.with_context(|| format!("cannot run {program}")),
        }
    }
    bail!("found no redis-server or valkey-server on PATH; install one, or give --redis-url")
}

/// Goes by the server's log, since an answer on the port could come from whoever took it first.
async fn ready(process: &mut Child) -> Result<()> {
    let mut log = BufReader::new(process.stdout.as_mut().context("no stdout")?).lines();
    let mut last = String::new();
    while let Some(line) = log.next_line().await? {
        if line.contains("Ready to accept connections") {
            return Ok(());
        }
        last = line;
    }
    bail!("the Redis server exited: {last}")
}
