//! Installing, versions, roles and pools.

use std::time::Duration;

use cortado::ErrorKind;
use cortado::feed::{FeedFault, FeedState};
use cortado::postgres::{Changes, INSTALL_SQL};
use futures_util::future::try_join_all;
use sqlx::postgres::PgPoolOptions;

use crate::fixture::{Fixture, USERS, Users, fails_as, feed, follow, lost, reader, users};
use crate::support::{Bouncer, PASSWORD, Postgres, Session, eventually, url};

/// A cache whose feed fails like this, and that still loads.
async fn failing(changes: &Changes, fault: FeedFault, cause: &str) -> Users {
    let users = users()
        .feed_catch_up_timeout(Duration::from_millis(50))
        .follow(changes)
        .build()
        .unwrap();
    fails_as(&users, fault).await;
    users.get_with(1, |_| async { Ok(()) }).await.unwrap();
    let error = users.catch_up().await.unwrap_err();
    let said = format!("{error} {error:?} {changes:?} {:?}", users.config());
    assert_eq!(
        (error.kind(), feed(&users).state),
        (ErrorKind::Unavailable, FeedState::Down)
    );
    assert!(said.contains(cause) && !said.contains(PASSWORD), "{said}");
    users
}

async fn recovers(users: &Users) {
    eventually("the feed is up", || feed(users).state == FeedState::Up).await;
}

#[tokio::test]
async fn a_missing_log_shows_in_the_state_until_many_install_it_at_once() {
    let server = Postgres::start().await;
    let changes = Changes::connect(server.url()).unwrap();
    let users = failing(&changes, FeedFault::NotInstalled, "run Changes::install").await;
    try_join_all((0..8).map(|_| changes.install()))
        .await
        .unwrap();
    recovers(&users).await;
}

#[tokio::test]
async fn a_migration_installs_it_in_its_own_schema_and_keeps_its_search_path() {
    let server = Postgres::start().await;
    let mut sql = server.session().await;
    sql.run(
        "CREATE SCHEMA \"my $$ app\"; ALTER ROLE admin SET search_path = \"my $$ app\", public",
    )
    .await;
    let mut sql = server.session().await;
    let path = sql
        .text(&format!("{INSTALL_SQL} {INSTALL_SQL} SHOW search_path"))
        .await;
    assert_eq!(path, "\"my $$ app\", public");
    sql.run(&USERS.replace("public.", "")).await;
    let users = follow(&reader(&server.url()).build().unwrap()).await;
    sql.run("SET search_path = ''; DELETE FROM \"my $$ app\".users WHERE id = 1")
        .await;
    assert_eq!(lost(&users).await, [1]);
}

#[tokio::test]
async fn a_log_of_version_1_is_read_written_and_trimmed() {
    let server = Postgres::start().await;
    let mut sql = server.session().await;
    sql.run(include_str!("../samples/postgres/v1.sql")).await;
    sql.run(USERS).await;
    let changes = reader(&server.url())
        .retention(Duration::from_secs(1))
        .build()
        .unwrap();
    changes.install().await.unwrap();
    let users = follow(&changes).await;
    sql.run("DELETE FROM users WHERE id = 1").await;
    assert!(lost(&users).await.contains(&1));
    let count = "SELECT count(*) FROM cortado_changes";
    crate::support::eventually_async("it is trimmed", async || sql.text(count).await == "0").await;
}

#[tokio::test]
async fn a_newer_schema_is_left_alone() {
    let mut f = Fixture::new().await;
    f.sql.run("UPDATE cortado_state SET version = 2").await;
    let everything =
        "SELECT s::text FROM cortado_state s UNION ALL SELECT count(*)::text FROM cortado_changes
        UNION ALL SELECT xmin::text FROM pg_proc WHERE proname LIKE 'cortado%'";
    let before = f.sql.run(everything).await;
    assert_eq!(
        f.changes.install().await.unwrap_err().fault(),
        FeedFault::Incompatible
    );
    failing(&f.changes, FeedFault::Incompatible, "has version 2").await;
    f.sql
        .run("SELECT cortado_trim('0s'), cortado_trim('0s')")
        .await;
    assert_eq!(f.sql.run(everything).await, before);
}

#[tokio::test]
async fn a_reader_needs_only_to_read_the_log_and_a_writer_needs_nothing() {
    let mut f = Fixture::new().await;
    f.sql
        .run(&format!(
            "CREATE ROLE reader LOGIN PASSWORD '{PASSWORD}';
        ALTER ROLE reader SET default_transaction_isolation = serializable;
        CREATE ROLE writer LOGIN PASSWORD '{PASSWORD}'; GRANT ALL ON users TO writer"
        ))
        .await;
    let changes = reader(&url("reader", f.server.port()))
        .retention(Duration::from_millis(21))
        .build()
        .unwrap();
    let denied = failing(
        &changes,
        FeedFault::Denied,
        "permission denied for table cortado_changes",
    )
    .await;
    f.sql.run("GRANT SELECT ON cortado_changes TO reader").await;
    recovers(&denied).await;
    changes.install().await.unwrap();

    let users = follow(&changes).await;
    let mut writer = Session::open(&url("writer", f.server.port()))
        .await
        .unwrap();
    writer.run("DELETE FROM users WHERE id = 1").await;
    assert_eq!((lost(&users).await, feed(&users).errors), (vec![1], 0));
    assert_eq!(writer.text("SELECT cortado_trim('0s')").await, "");
    let refusal = writer
        .refusal("SELECT cortado_invalidate_all('users')")
        .await;
    assert!(refusal.contains("permission denied"), "{refusal}");
}

#[tokio::test]
async fn a_wrong_password_is_denied_and_not_shown() {
    let server = Postgres::start().await;
    let changes = Changes::connect(url("stranger", server.port())).unwrap();
    failing(
        &changes,
        FeedFault::Denied,
        "password authentication failed",
    )
    .await;
    let error = changes.install().await.unwrap_err();
    assert!(!format!("{error:?}").contains(PASSWORD));
}

#[tokio::test]
async fn a_pool_whose_connections_are_all_busy_does_not_stop_the_polls() {
    let mut f = Fixture::new().await;
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .connect_lazy(&f.server.url())
        .unwrap();
    let users = follow(&Changes::from_pool(pool.clone())).await;
    let _busy = pool.acquire().await.unwrap();
    f.sql.run("DELETE FROM users WHERE id = 1").await;
    assert_eq!(lost(&users).await, [1]);
}

#[tokio::test]
async fn it_installs_and_polls_through_pgbouncer() {
    let server = Postgres::start().await;
    let bouncer = Bouncer::start(server.port()).await;
    let changes = reader(&url("admin", bouncer.port())).build().unwrap();
    try_join_all((0..4).map(|_| changes.install()))
        .await
        .unwrap();
    let mut sql = server.session().await;
    sql.run(USERS).await;
    let users = follow(&changes).await;
    for id in 1..=5 {
        sql.run(&format!("DELETE FROM users WHERE id = {id}")).await;
        assert_eq!(lost(&users).await, [id]);
    }
    assert_eq!((feed(&users).gaps, feed(&users).errors), (0, 0));
}
