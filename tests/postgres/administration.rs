//! What migrations, restores and test suites do to a database that has a log.

use cortado::feed::FeedFault;
use cortado::postgres::INSTALL_SQL;

use crate::fixture::{ALL, Fixture, NONE, USERS, fails_as, feed, follow, lost, reader};
use crate::support::{PASSWORD, Postgres, Session, url};

const PARTED: &str = "CREATE TABLE parted (id bigint) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (5);";
const WATCH_PARTED: &str = "SELECT cortado_watch('parted', 'users', 'id');";

#[tokio::test]
async fn triggers_have_the_rights_of_the_tables_owner_who_can_add_partitions() {
    let mut f = Fixture::new().await;
    let roles = "CREATE ROLE app; CREATE ROLE heir; GRANT CREATE ON SCHEMA public TO app, heir;";
    f.invalidated_by(&format!(
        "{roles} SET ROLE app; {PARTED} RESET ROLE; {WATCH_PARTED}"
    ))
    .await;
    let owner = "SELECT proowner::regrole::text FROM pg_proc WHERE oid = cortado_watcher('parted', 'users', 'id')";
    for (role, id) in [("app", 5), ("heir", 6)] {
        f.sql
            .run(&format!(
                "ALTER TABLE parted OWNER TO {role}; {WATCH_PARTED}"
            ))
            .await;
        assert_eq!(f.sql.text(owner).await, role);
        let add = format!(
            "SET ROLE {role}; CREATE TABLE of_{role} PARTITION OF parted FOR VALUES FROM ({id}) TO ({id} + 1);
            INSERT INTO parted VALUES ({id}); RESET ROLE"
        );
        f.invalidated_by("").await;
        assert_eq!(f.invalidated_by(&add).await, [id]);
    }
}

#[tokio::test]
async fn row_security_that_would_hide_changes_is_denied() {
    let mut f = Fixture::new().await;
    let role = format!(
        "CREATE ROLE reader LOGIN PASSWORD '{PASSWORD}'; GRANT SELECT ON cortado_changes TO reader"
    );
    f.sql.run(&role).await;
    let users = follow(&reader(&url("reader", f.server.port())).build().unwrap()).await;
    f.sql
        .run(
            "ALTER TABLE cortado_changes ENABLE ROW LEVEL SECURITY; DELETE FROM users WHERE id = 1",
        )
        .await;
    fails_as(&users, FeedFault::Denied).await;
    f.sql
        .run("ALTER TABLE cortado_changes DISABLE ROW LEVEL SECURITY")
        .await;
    assert_eq!(lost(&users).await, [1]);
}

#[tokio::test]
async fn a_state_with_no_row_or_two_is_a_gap_and_is_repaired() {
    let mut f = Fixture::new().await;
    for damage in [
        "TRUNCATE cortado_state",
        "INSERT INTO cortado_state TABLE cortado_state",
    ] {
        assert_eq!(f.invalidated_by(damage).await, ALL, "{damage}");
        f.changes.install().await.unwrap();
        for _ in 0..3 {
            f.invalidated_by("SELECT cortado_trim('0s')").await;
        }
        let rows =
            "SELECT count(*) FROM cortado_state UNION ALL SELECT count(*) FROM cortado_changes";
        assert_eq!(f.sql.run(rows).await, ["1", "0"]);
        assert_eq!(
            f.invalidated_by("UPDATE users SET name = '' WHERE id = 1")
                .await,
            [1]
        );
    }
    assert_eq!(feed(&f.users).errors, 0);
}

#[tokio::test]
async fn an_open_migration_holds_up_neither_install_nor_the_watch_of_another_table() {
    let mut f = Fixture::new().await;
    let mut migration = f.server.session().await;
    migration
        .run(&format!("BEGIN; {INSTALL_SQL} {PARTED} {WATCH_PARTED}"))
        .await;
    f.changes.install().await.unwrap();
    let watch = "SET LOCAL lock_timeout = '1s'; SELECT cortado_watch('users', 'users', 'name')";
    assert_eq!(f.invalidated_by(watch).await, ALL);
}

#[tokio::test]
async fn unwatching_a_detached_partition_leaves_its_former_parent_watched() {
    let mut f = Fixture::new().await;
    let high = "CREATE TABLE high PARTITION OF parted DEFAULT;";
    f.invalidated_by(&format!("{PARTED} {high} {WATCH_PARTED}"))
        .await;
    let detach =
        "ALTER TABLE parted DETACH PARTITION low; SELECT cortado_unwatch('low', 'users', 'id');
        TRUNCATE low; INSERT INTO parted VALUES (7)";
    assert_eq!(f.invalidated_by(detach).await, [7]);
    let unwatch =
        "SELECT cortado_unwatch('parted', 'users', 'id'); DELETE FROM parted; TRUNCATE high";
    assert_eq!(f.invalidated_by(unwatch).await, NONE);
}

#[tokio::test]
async fn watching_again_repairs_triggers_that_were_switched_off_and_on() {
    let mut f = Fixture::new().await;
    f.sql.run(&format!("{PARTED} {WATCH_PARTED}")).await;
    for (table, watched) in [("users", "users"), ("low", "parted")] {
        let switch = format!(
            "ALTER TABLE {table} DISABLE TRIGGER ALL; ALTER TABLE {table} ENABLE TRIGGER ALL;
            SELECT cortado_watch('{watched}', 'users', 'id')"
        );
        assert_eq!(f.invalidated_by(&switch).await, ALL);
        let write = format!(
            "SET LOCAL session_replication_role = replica; DELETE FROM {table} WHERE id = 1; INSERT INTO {table} VALUES (1)"
        );
        assert_eq!(f.invalidated_by(&write).await, [1]);
    }
}

#[tokio::test]
async fn uninstall_leaves_nothing_even_of_a_damaged_log() {
    let mut f = Fixture::new().await;
    for damage in ["", "DROP TABLE cortado_changes CASCADE"] {
        f.sql.run(damage).await;
        let refusal = f.changes.install().await.err();
        let names_the_cure =
            refusal.is_some_and(|error| error.to_string().contains("cortado_uninstall"));
        assert_eq!(names_the_cure, !damage.is_empty());

        f.sql
            .run("SELECT cortado_uninstall(); DELETE FROM users")
            .await;
        let left = "SELECT proname FROM pg_proc WHERE proname LIKE 'cortado%'
            UNION ALL SELECT relname FROM pg_class WHERE relname LIKE 'cortado%'";
        assert_eq!(f.sql.run(left).await, [""; 0]);
        f.changes.install().await.unwrap();
        assert_eq!(
            f.invalidated_by(&format!("DROP TABLE users; {USERS}"))
                .await,
            ALL
        );
    }
}

#[tokio::test]
async fn a_key_that_is_not_utf8_clears_the_cache_and_stops_no_poll() {
    let server = Postgres::start().await;
    let create = "CREATE DATABASE bytes ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0";
    server.session().await.run(create).await;
    let url = server.url().replace("/postgres", "/bytes");
    let mut sql = Session::open(&url).await.unwrap();
    sql.run(INSTALL_SQL).await;
    let users = follow(&reader(&url).build().unwrap()).await;
    sql.run(r"SELECT cortado_invalidate_tag('users', E'caf\xe9')")
        .await;
    assert_eq!((lost(&users).await, feed(&users).errors), (ALL.to_vec(), 0));
}
