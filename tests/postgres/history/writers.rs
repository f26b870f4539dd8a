//! Writers that know nothing of the caches. Their transactions overlap, roll back and commit out of order.

use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::check::{Key, Version, Write};
use super::run::{Shared, any_key};
use crate::support::{Session, program, url};

const WRITERS: usize = 4;

pub fn start(port: u16, shared: &Arc<Shared>, rng: &mut Rng, tasks: &mut JoinSet<()>) {
    for _ in 0..WRITERS {
        tasks.spawn(write(url("admin", port), shared.clone(), rng.fork()));
    }
    tasks.spawn(write_and_die(
        url("admin", port),
        shared.clone(),
        rng.fork(),
    ));
}

/// The clock gives versions that no crash or failover uses again. The rows are locked in order, so
/// that writers do not deadlock.
fn update(keys: &[Key]) -> String {
    format!(
        "WITH locked AS (SELECT id FROM items WHERE id = ANY (ARRAY{keys:?}) ORDER BY id FOR UPDATE),
         changed AS (
             UPDATE items SET version = greatest(version + 1, extract(epoch FROM clock_timestamp()) * 1e6)
             WHERE id IN (SELECT id FROM locked) RETURNING id, version)
         INSERT INTO kept SELECT * FROM changed RETURNING id || ' ' || version"
    )
}

pub fn parse(row: &str) -> (Key, Version) {
    let (key, version) = row.split_once(' ').unwrap();
    (key.parse().unwrap(), version.parse().unwrap())
}

fn record(shared: &Shared, rows: &[impl AsRef<str>], sent: Instant, acknowledged: Option<Instant>) {
    let writes = rows.iter().map(|row| parse(row.as_ref()));
    let writes = writes.map(|(key, version)| Write {
        key,
        version,
        sent,
        acknowledged,
    });
    shared.history.lock().unwrap().writes.extend(writes);
    shared.operations.fetch_add(1, SeqCst);
}

async fn write(url: String, shared: Arc<Shared>, mut rng: Rng) {
    while shared.goes_on() {
        if let Ok(mut session) = Session::open(&url).await {
            while shared.goes_on() && transact(&mut session, &shared, &mut rng).await.is_ok() {}
        }
        sleep(Duration::from_millis(20)).await;
    }
}

async fn transact(session: &mut Session, shared: &Shared, rng: &mut Rng) -> sqlx::Result<()> {
    let keys = Vec::from_iter((0..rng.usize(1..4)).map(|_| any_key(rng)));
    let (begin, end, commits) = match rng.u8(..10) {
        0 => ("BEGIN", "ROLLBACK", false),
        1 => ("BEGIN; SAVEPOINT a", "ROLLBACK TO a; COMMIT", false),
        2 => ("BEGIN; SAVEPOINT a", "RELEASE a; COMMIT", true),
        _ => ("BEGIN", "COMMIT", true),
    };
    let sent = Instant::now();
    let rows = session
        .try_run(&format!("{begin}; {}", update(&keys)))
        .await?;
    // Some stay open for many polls.
    let longest = if rng.u8(..20) == 0 { 200 } else { 10 };
    sleep(Duration::from_millis(rng.u64(..longest))).await;
    let ended = session.try_run(end).await;
    if commits {
        record(shared, &rows, sent, ended.is_ok().then(Instant::now));
    }
    ended.map(drop)
}

/// Each of these writers is a `psql` that has itself killed once its commit is acknowledged.
async fn write_and_die(url: String, shared: Arc<Shared>, mut rng: Rng) {
    while shared.goes_on() {
        let (update, sent) = (update(&[any_key(&mut rng)]), Instant::now());
        let mut psql = tokio::process::Command::from(program("psql"));
        psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", &url]);
        psql.args([
            "-c",
            "BEGIN",
            "-c",
            &update,
            "-c",
            "COMMIT",
            "-c",
            r"\! kill -KILL $PPID",
        ]);
        let output = psql.output().await.unwrap();
        let was_killed = output.status.signal().is_some();
        let rows = String::from_utf8(output.stdout).unwrap();
        record(
            &shared,
            &Vec::from_iter(rows.lines()),
            sent,
            was_killed.then(Instant::now),
        );
        shared
            .killed_writers
            .fetch_add(usize::from(was_killed), SeqCst);
        sleep(Duration::from_millis(150)).await;
    }
}
