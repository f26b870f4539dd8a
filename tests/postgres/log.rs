//! The cursor, the bounds on a poll, and trimming.

use std::time::Duration;

use cortado::postgres::Changes;

use crate::fixture::{ALL, Fixture, HOUR, NONE, feed, follow, lost, named, reader, users};
use crate::support::{Postgres, Session, eventually_async};

/// A reader that polls only for `catch_up`, and so stays behind.
fn idle_reader(server: &Postgres) -> cortado::postgres::ChangesBuilder {
    reader(&server.url())
        .poll_interval(HOUR)
        .retention(2 * HOUR)
}

async fn follow_idly(changes: &Changes) -> crate::fixture::Users {
    let users = users()
        .feed_grace(4 * HOUR)
        .follow(changes)
        .build()
        .unwrap();
    // The second poll takes any hurry that is left from the start.
    lost(&users).await;
    lost(&users).await;
    users
}

async fn trim_all(sql: &mut Session) {
    for _ in 0..2 {
        while sql.text("SELECT cortado_trim('0s')").await != "f" {}
    }
}

#[tokio::test]
async fn transactions_are_heard_once_in_the_order_of_their_commits() {
    let mut f = Fixture::new().await;
    let (mut first, mut second) = (f.server.session().await, f.server.session().await);
    first.run("BEGIN; DELETE FROM users WHERE id = 1").await;
    second.run("BEGIN; DELETE FROM users WHERE id = 2").await;
    assert_eq!(
        f.invalidated_by("DELETE FROM users WHERE id = 3").await,
        [3]
    );
    second.run("COMMIT").await;
    assert_eq!(lost(&f.users).await, [2]);
    first.run("DELETE FROM users WHERE id = 4; COMMIT").await;
    assert_eq!(lost(&f.users).await, [1, 4]);
    assert_eq!(feed(&f.users).invalidations, 4);
}

#[tokio::test]
async fn a_replica_gives_transactions_that_commit_out_of_order() {
    let mut f = Fixture::new().await;
    let replica = Postgres::replica_of(f.server.port()).await;
    let mut on_replica = replica.session().await;
    let mut replayed = async |sql: &mut Session| {
        let position = sql.text("SELECT pg_current_wal_flush_lsn()").await;
        let has_it = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        eventually_async("it has replayed", async || {
            on_replica.text(&has_it).await == "t"
        })
        .await;
    };
    let (mut first, mut second) = (f.server.session().await, f.server.session().await);
    first
        .run("BEGIN; SAVEPOINT a; DELETE FROM users WHERE id = 1")
        .await;
    // More transaction ids than one poll asks about.
    f.sql.run("DO $$ BEGIN FOR n IN 1..210000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$").await;
    second.run("BEGIN; DELETE FROM users WHERE id = 2").await;
    f.sql.run("DELETE FROM users WHERE id = 5").await;
    replayed(&mut f.sql).await;
    let users = follow(&reader(&replica.url()).build().unwrap()).await;

    f.sql.run("DELETE FROM users WHERE id = 3").await;
    replayed(&mut f.sql).await;
    assert_eq!(lost(&users).await, [3]);
    first.run("COMMIT").await;
    replayed(&mut f.sql).await;
    assert_eq!(lost(&users).await, [1]);
    second.run("COMMIT").await;
    replayed(&mut f.sql).await;
    assert_eq!(lost(&users).await, [2]);

    replica.promote().await;
    on_replica.run("DELETE FROM users WHERE id = 4").await;
    assert_eq!(lost(&users).await, [4]);
    assert_eq!((feed(&users).gaps, feed(&users).errors), (0, 0));
}

#[tokio::test]
async fn too_many_changes_clear_their_own_cache_and_far_too_many_clear_all() {
    let mut f = Fixture::new().await;
    let users = follow(&reader(&f.server.url()).max_changes(3).build().unwrap()).await;
    let many = |cache, count| {
        format!("SELECT cortado_invalidate('{cache}', n::text) FROM generate_series(1, {count}) n;")
    };
    let cases: [(String, &[i64]); 4] = [
        (many("users", 3), &[1, 2, 3]),
        (many("users", 4), &ALL),
        (many("pages", 29) + &many("users", 1), &[1]),
        (many("pages", 31) + &many("users", 1), &ALL),
    ];
    for (sql, keys) in cases {
        f.sql.run(&sql).await;
        assert_eq!(lost(&users).await, keys, "{sql}");
    }
}

#[tokio::test]
async fn many_caches_share_one_connection_which_goes_with_the_last() {
    let Fixture {
        mut sql,
        changes,
        users,
        server: _server,
    } = Fixture::new().await;
    let build = |n| {
        named::<i64>(&format!("cache {n}"))
            .follow(&changes)
            .build()
            .unwrap()
    };
    let (caches, twin) = (Vec::from_iter((0..100).map(build)), follow(&changes).await);
    for cache in &caches {
        cache.catch_up().await.unwrap();
        cache.insert(1, ());
    }
    sql.run("SELECT cortado_invalidate('cache 7', '1'), cortado_invalidate('users', '2')")
        .await;
    for (n, cache) in caches.iter().enumerate() {
        cache.catch_up().await.unwrap();
        assert_eq!(cache.contains_key(1), n != 7);
    }
    assert_eq!((lost(&users).await, lost(&twin).await), (vec![2], vec![2]));
    let count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'cortado'";
    assert_eq!(sql.text(count).await, "1");

    // Whichever of them was polling, the last takes over.
    drop((users, caches, changes));
    sql.run("DELETE FROM users WHERE id = 3").await;
    assert_eq!((lost(&twin).await, feed(&twin).gaps), (vec![3], 0));
    drop(twin);
    eventually_async("it has closed", async || sql.text(count).await == "0").await;
}

#[tokio::test]
async fn an_instance_trims_the_log_but_not_past_an_open_transaction() {
    let mut f = Fixture::new().await;
    let mut open = f.server.session().await;
    f.sql
        .run("SELECT cortado_invalidate('pages', n::text) FROM generate_series(1, 25000) n")
        .await;
    open.run("BEGIN; DELETE FROM users WHERE id = 1").await;
    assert_eq!(
        f.invalidated_by("DELETE FROM users WHERE id = 2").await,
        [2]
    );

    let trimming = reader(&f.server.url()).retention(Duration::from_millis(200));
    let _trimmer = follow(&trimming.build().unwrap()).await;
    let subjects = "SELECT subject FROM cortado_changes LIMIT 2";
    eventually_async("the old rows have gone", async || {
        f.sql.run(subjects).await == ["2"]
    })
    .await;
    assert_eq!((lost(&f.users).await, feed(&f.users).gaps), (vec![], 0));
    open.run("COMMIT").await;
    eventually_async("all rows have gone", async || {
        f.sql.run(subjects).await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn trimming_is_a_gap_only_for_a_reader_that_lacks_the_rows() {
    let mut f = Fixture::new().await;
    let behind = follow_idly(&idle_reader(&f.server).build().unwrap()).await;
    trim_all(&mut f.sql).await;
    assert_eq!(lost(&behind).await, NONE);

    assert_eq!(
        f.invalidated_by("DELETE FROM users WHERE id = 1").await,
        [1]
    );
    trim_all(&mut f.sql).await;
    assert_eq!((lost(&f.users).await, feed(&f.users).gaps), (vec![], 0));
    assert_eq!((lost(&behind).await, feed(&behind).gaps), (ALL.to_vec(), 1));

    // The same for a transaction that was running at the reader's last poll.
    let mut open = f.server.session().await;
    open.run("BEGIN; DELETE FROM users WHERE id = 2").await;
    f.sql.run("SELECT pg_current_xact_id()").await;
    assert_eq!(lost(&behind).await, NONE);
    open.run("COMMIT").await;
    trim_all(&mut f.sql).await;
    assert_eq!((lost(&behind).await, feed(&behind).gaps), (ALL.to_vec(), 2));
}

#[tokio::test]
async fn a_truncated_log_is_a_gap() {
    let mut f = Fixture::new().await;
    let sql = "DELETE FROM users WHERE id = 1; TRUNCATE cortado_changes";
    assert_eq!(f.invalidated_by(sql).await, ALL);
    assert_eq!(feed(&f.users).gaps, 1);
}

#[tokio::test]
async fn marks_restored_from_an_older_server_trim_nothing_early_and_cause_no_gap() {
    let mut f = Fixture::new().await;
    let behind = follow_idly(&idle_reader(&f.server).build().unwrap()).await;
    f.sql.run("UPDATE cortado_state SET mark = '900000', trim_below = '800000', last_trimmed = '700000'").await;
    f.sql.run("DELETE FROM users WHERE id = 1").await;
    f.sql.run("SELECT cortado_trim('1h')").await;
    f.sql.run("SELECT cortado_trim('1h')").await;
    assert_eq!(lost(&behind).await, [1]);
    trim_all(&mut f.sql).await;
    assert_eq!(
        f.sql.text("SELECT count(*) FROM cortado_changes").await,
        "0"
    );
}
