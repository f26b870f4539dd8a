//! Runs random reads and transactions on three instances, with faults, and checks their record.
//!
//! `HISTORY_SEED` and `HISTORY_OPERATIONS` change the seed and the least number of operations. The
//! seed fixes each task's choices, but not how the tasks interleave.

mod check;
mod readers;
mod run;
mod writers;

use std::time::Duration;

use tokio::time::sleep;

use self::run::{GRACE, Route, Run};
use crate::support::{Postgres, Proxy};

/// Long enough for every entry's grace to end.
const OUTAGE: Duration = GRACE.saturating_mul(3).checked_div(2).unwrap();
/// Short enough for entries to outlast it.
const BLIP: Duration = GRACE.checked_div(5).unwrap();

#[tokio::test(flavor = "multi_thread")]
async fn no_read_is_stale_while_all_is_well() {
    let server = Postgres::start().await;
    let run = Run::start(&server, Route::Direct).await;
    assert_eq!(run.finish().await.gaps, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_read_is_stale_beside_an_open_transaction_and_an_update_of_a_million_rows() {
    let server = Postgres::start().await;
    let (mut open, mut sql) = (server.session().await, server.session().await);
    sql.run("CREATE UNLOGGED TABLE large AS SELECT generate_series(1, 1000000) id")
        .await;
    let run = Run::start(&server, Route::Direct).await;
    sql.run("SELECT cortado_watch('large', 'items', 'id')")
        .await;
    open.run("BEGIN; SELECT cortado_invalidate('items', '1') FROM generate_series(1, 20000)")
        .await;
    let rows = "UPDATE large SET id = id; SELECT kind FROM cortado_changes WHERE xid = pg_current_xact_id()";
    assert_eq!(sql.run(rows).await, ["all"]);
    run.recover().await;
    assert_eq!(run.finish().await.gaps, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_read_is_stale_on_a_replica() {
    let server = Postgres::start().await;
    let replica = Postgres::replica_of(server.port()).await;
    let mut sql = server.session().await;
    // So that the replica has each commit before its writer hears of it.
    sql.run("ALTER SYSTEM SET synchronous_standby_names = '*'")
        .await;
    sql.run("ALTER SYSTEM SET synchronous_commit = remote_apply")
        .await;
    sql.run("SELECT pg_reload_conf()").await;
    let is_sync = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'";
    crate::support::eventually_async("commits wait", async || sql.text(is_sync).await == "1").await;
    let run = Run::start(&server, Route::Replica(replica.port())).await;
    assert_eq!(run.finish().await.gaps, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_read_is_stale_through_every_fault() {
    every_fault(Route::Direct).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_read_is_stale_through_every_fault_behind_pgbouncer() {
    every_fault(Route::Pooled).await;
}

async fn every_fault(route: Route) {
    // So that a crash loses commits which readers have seen.
    let server = Postgres::start_with("-c synchronous_commit=off").await;
    let run = Run::start(&server, route).await;

    for (link, outage) in run.links.iter().zip([OUTAGE, BLIP, OUTAGE]) {
        link.cut();
        sleep(outage).await;
        link.heal();
        run.recover().await;
    }
    run.links[1].go_silent();
    sleep(OUTAGE).await;
    run.links[1].heal();
    run.recover().await;
    assert_eq!(run.gaps(), [0; 3], "a link that fails loses nothing");

    run.links.iter().for_each(Proxy::cut);
    sleep(BLIP / 2).await;
    run.trim_all().await;
    run.links.iter().for_each(Proxy::heal);
    run.recover_with_gap([0; 3]).await;

    let gaps = run.gaps();
    server.stop().await;
    server.resume().await;
    run.recover_with_gap(gaps).await;

    let gaps = run.gaps();
    run.lose_commits(server.crash_backend()).await;
    run.recover_with_gap(gaps).await;

    let gaps = run.gaps();
    run.lose_commits(server.crash()).await;
    server.resume().await;
    run.recover_with_gap(gaps).await;

    let stream = Proxy::start(server.port());
    let replica = Postgres::replica_of(stream.port()).await;
    stream.cut();
    sleep(BLIP).await;
    replica.promote().await;
    let gaps = run.gaps();
    run.lose_commits(async {
        server.crash().await;
        run.address.retarget(replica.port());
    })
    .await;
    run.recover_with_gap(gaps).await;

    let summary = run.finish().await;
    assert!(summary.lost_commits > 0, "the replica did not lag");
}
