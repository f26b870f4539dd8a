//! Passwords, access lists, and other ways to address a server.

use cortado::redis::TierFault;

use crate::fixture::*;
use crate::grace::assert_a_gap_ends_the_old_value;

/// Has what a URL must escape.
const PASSWORD: &str = "p@ss/w:rd#1";
const ESCAPED: &str = "p%40ss%2Fw%3Ard%231";

/// What the tier needs of a single server, from the client or from its scripts.
pub const NEEDED: &str =
    "+eval +evalsha +xread +xadd +time +hget +hmget +hset +hdel +unlink +pttl +pexpire";
/// What it also tries: to notice restarts, to name its connections, and to detect a Cluster.
pub const WANTED: &str = "+info +client|setname +cluster|slots";

fn locked() -> Fleet {
    Fleet::on(Server::start_with(&["--requirepass", PASSWORD]))
}

/// Adds the user `shop`, with the keys of the namespace and `commands`.
pub fn restrict(server: &Server, commands: &str) {
    let rule = format!("ACL SETUSER shop on >secret ~cortado:* -@all {commands}");
    server.run(&Vec::from_iter(rule.split_whitespace()));
}

pub fn assert_nothing_was_refused(server: &Server) {
    assert_eq!(server.query::<Vec<redis::Value>>(&["ACL", "LOG"]), []);
}

async fn restricted_pair(fleet: &Fleet, commands: &str) -> (Instance, Instance) {
    restrict(&fleet.server, commands);
    let join = || fleet.join_by(fleet.tier().credentials("shop", "secret"));
    (join().await, join().await)
}

#[tokio::test]
async fn a_password_may_be_in_the_url_or_given_apart() {
    let fleet = locked();
    let url = format!("redis://:{ESCAPED}@127.0.0.1:{}", fleet.server.port());
    let a = fleet.join_by(tier(&url)).await;
    let b = fleet
        .join_by(fleet.tier().credentials("default", PASSWORD))
        .await;
    fleet.assert_coherent(&a, &b, KEY).await;
}

#[tokio::test]
async fn a_wrong_password_is_reported_as_denied_and_the_cache_serves_until_it_is_right() {
    let fleet = locked();
    let tier = fleet
        .tier()
        .credentials("default", "hunter2")
        .call_timeout(secs(1));
    let cache = fleet.builder(tier).build().unwrap();
    assert_eq!(down(&cache).await, TierFault::Denied);
    assert_eq!(load(&cache, KEY).await, FIRST);
    cache.invalidate(KEY);
    let error = cache.flush().await.unwrap_err();
    let shown = format!("{error} {error:?} {cache:?} {:?}", cache.stats());
    assert!(!shown.contains("hunter2"), "{shown}");

    fleet.server.run(&["ACL", "SETUSER", "default", ">hunter2"]);
    up(&cache).await;
}

#[tokio::test]
async fn a_missing_password_is_reported_as_denied() {
    let fleet = locked();
    let cache = fleet.builder(fleet.tier()).build().unwrap();
    assert_eq!(down(&cache).await, TierFault::Denied);
}

#[tokio::test]
async fn a_user_with_only_the_needed_commands_is_refused_nothing() {
    let fleet = locked();
    let (a, b) = restricted_pair(&fleet, &format!("{NEEDED} {WANTED}")).await;
    fleet.assert_coherent(&a, &b, KEY).await;
    a.invalidate_tag(TAG);
    a.mark_stale(KEY);
    a.flush().await.unwrap();
    a.invalidate_all();
    received(&b, 4).await;
    // Long enough for a renewal, and then a failure for a release.
    let (failing, stall) = fleet.stalled(read(&a, OTHER)).await;
    tokio::time::sleep(millis(1_200)).await;
    drop(stall);
    failing.await.unwrap().unwrap_err();
    fleet.assert_coherent(&b, &a, OTHER).await;

    assert_nothing_was_refused(&fleet.server);
}

#[tokio::test]
async fn with_info_client_and_cluster_forbidden_the_tier_still_works() {
    let fleet = locked();
    let (a, b) = restricted_pair(&fleet, NEEDED).await;
    fleet.assert_coherent(&a, &b, KEY).await;
    assert_eq!((stats(&a).gaps, stats(&b).gaps), (0, 0));
}

#[tokio::test]
async fn with_info_forbidden_a_reader_that_is_ahead_of_an_old_snapshot_still_sees_a_gap() {
    let mut fleet = Fleet::on(Server::start_configured(
        "user shop on >secret ~* +@all -info",
        &[],
    ));
    let join = || fleet.join_by(fleet.tier().credentials("shop", "secret"));
    let (writer, reader) = (join().await, join().await);
    load(&reader, KEY).await;
    fleet.server.run(&["SAVE"]);
    fleet.change(&writer, OTHER, SECOND).await;
    received(&reader, 1).await;
    fleet.origin.write(KEY, SECOND);
    fleet.server.restart();
    assert_a_gap_ends_the_old_value(&fleet, &reader).await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_unix_socket_reaches_the_same_fleet() {
    let fleet = Fleet::on(Server::start_with(&["--unixsocket", "redis.sock"]));
    let url = format!("unix://{}/redis.sock", fleet.server.dir().display());
    let a = fleet.join_by(tier(&url)).await;
    fleet.assert_coherent(&a, &fleet.join().await, KEY).await;
}

#[tokio::test]
async fn a_url_may_name_a_database_several_hosts_or_valkey() {
    let (fleet, absent) = (Fleet::new(), Port::reserve());
    let (port, absent) = (fleet.server.port(), absent.number());
    let a = fleet
        .join_by(tier(&format!("valkey://127.0.0.1:{port}/3")))
        .await;
    let b = fleet
        .join_by(tier(&format!(
            "redis://127.0.0.1:{absent},127.0.0.1:{port}/3"
        )))
        .await;
    fleet.assert_coherent(&a, &b, KEY).await;
    let keyspace = fleet.server.query::<String>(&["INFO", "keyspace"]);
    assert!(
        keyspace.contains("db3:") && !keyspace.contains("db0:"),
        "{keyspace}"
    );
}

#[tokio::test]
async fn no_answer_of_the_servers_brings_the_password_into_the_log() {
    // Such a server quotes the arguments of the command that it does not know.
    let fleet = Fleet::on(Server::start_configured("rename-command AUTH \"\"\n", &[]));
    let builder = fleet.builder(fleet.tier().credentials("default", "swordfish"));
    let _cache = builder.name("quoting").build().unwrap();
    logged("\"quoting\"").await;
    assert!(!was_logged("swordfish"));
}
