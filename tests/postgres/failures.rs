//! What a cache does while Postgres or the way to it fails, and afterwards.

use std::time::Duration;

use cortado::Clock;
use cortado::feed::{FeedFault, FeedState};

use crate::fixture::{ALL, Fixture, Users, fails_as, feed, follow, lost, reader, users};
use crate::support::{Postgres, Proxy, Session, eventually, eventually_async, url};

async fn behind_proxy(server: &Postgres) -> (Proxy, Users) {
    let proxy = Proxy::start(server.port());
    let changes = reader(&url("admin", proxy.port())).call_timeout(Duration::from_secs(1));
    let users = follow(&changes.build().unwrap()).await;
    (proxy, users)
}

/// Takes transaction ids that no log on disk has, so that another server or a crash uses them again.
async fn use_ids(sql: &mut Session, count: usize) {
    for _ in 0..count {
        sql.run("BEGIN; SELECT pg_current_xact_id(); ROLLBACK")
            .await;
    }
}

#[tokio::test]
async fn after_a_cut_or_silent_link_it_replays_what_it_missed() {
    let mut f = Fixture::new().await;
    let (proxy, users) = behind_proxy(&f.server).await;
    let faults: [(fn(&Proxy), _); 2] = [
        (Proxy::cut, FeedFault::Unreachable),
        (Proxy::go_silent, FeedFault::Timeout),
    ];
    for (id, (fail, fault)) in (1..).zip(faults) {
        fail(&proxy);
        fails_as(&users, fault).await;
        f.sql
            .run(&format!("DELETE FROM users WHERE id = {id}"))
            .await;
        assert_eq!(users.len(), 9);
        proxy.heal();
        eventually("it is back", || feed(&users).state == FeedState::Up).await;
        assert_eq!((lost(&users).await, feed(&users).gaps), (vec![id], 0));
    }
}

#[tokio::test]
async fn while_postgres_is_down_entries_last_for_the_grace_and_reads_go_on() {
    let (f, clock) = (Fixture::new().await, Clock::manual());
    let users = users()
        .clock(clock.clone())
        .follow(&f.changes)
        .build()
        .unwrap();
    lost(&users).await;
    f.server.stop().await;
    fails_as(&users, FeedFault::Unreachable).await;
    clock.advance(Duration::from_secs(14));
    assert!(ALL.iter().all(|id| users.contains_key(*id)));
    clock.advance(Duration::from_secs(16));
    assert!(!ALL.iter().any(|id| users.contains_key(*id)));
    users.get_with(1, |_| async { Ok(()) }).await.unwrap();

    f.server.resume().await;
    eventually("it is back", || feed(&users).state == FeedState::Up).await;
    assert_eq!(feed(&users).gaps, 1);
}

#[tokio::test]
async fn ids_that_are_used_again_after_a_backend_crashes_are_a_gap() {
    let mut f = Fixture::new().await;
    let (proxy, users) = behind_proxy(&f.server).await;
    use_ids(&mut f.sql, 20).await;
    lost(&users).await;
    proxy.cut();
    f.server.crash_backend().await;
    let mut sql = f.server.session().await;
    sql.run("DELETE FROM users WHERE id = 1").await;
    use_ids(&mut sql, 40).await;
    proxy.heal();
    assert_eq!((lost(&users).await, feed(&users).gaps), (ALL.to_vec(), 1));
}

#[tokio::test]
async fn a_failover_to_a_replica_that_lagged_and_has_since_overtaken_is_a_gap() {
    let mut f = Fixture::new().await;
    let link = Proxy::start(f.server.port());
    let replica = Postgres::replica_of(link.port()).await;
    let (proxy, users) = behind_proxy(&f.server).await;
    link.cut();
    use_ids(&mut f.sql, 20).await;
    lost(&users).await;

    replica.promote().await;
    let mut sql = replica.session().await;
    sql.run("DELETE FROM users WHERE id = 1").await;
    use_ids(&mut sql, 40).await;
    proxy.retarget(replica.port());
    assert_eq!((lost(&users).await, feed(&users).gaps), (ALL.to_vec(), 1));
}

#[tokio::test]
async fn polls_do_not_pile_up_behind_a_lock() {
    let mut f = Fixture::new().await;
    let changes = reader(&f.server.url()).call_timeout(Duration::from_millis(100));
    let users = follow(&changes.build().unwrap()).await;
    drop((f.users, f.changes));
    let mut locker = f.server.session().await;
    locker.run("BEGIN; LOCK cortado_changes").await;
    let errors = feed(&users).errors;
    eventually("four polls have failed", || {
        feed(&users).errors >= errors + 4
    })
    .await;
    let few = "SELECT count(*) <= 2 FROM pg_locks WHERE NOT granted";
    eventually_async("they have ended", async || f.sql.text(few).await == "t").await;
    locker.run("DELETE FROM users WHERE id = 1; COMMIT").await;
    assert_eq!(lost(&users).await, [1]);
}

#[test]
fn a_cache_goes_on_following_on_the_next_runtime() {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
    };
    let f = runtime().block_on(Fixture::new());
    runtime().block_on(async {
        f.server
            .session()
            .await
            .run("DELETE FROM users WHERE id = 1")
            .await;
        assert!(lost(&f.users).await.contains(&1));
        f.server
            .session()
            .await
            .run("DELETE FROM users WHERE id = 2")
            .await;
        assert_eq!(lost(&f.users).await, [2]);
    });
}
