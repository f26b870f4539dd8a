//! Which writes reach a cache.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use crate::fixture::{ALL, Fixture, NONE, feed, named};
use crate::support::eventually;

#[tokio::test]
async fn every_kind_of_write_invalidates_its_own_keys() {
    let mut f = Fixture::new().await;
    let cases: [(&str, &[i64]); 13] = [
        ("UPDATE users SET name = 'new' WHERE id = 1", &[1]),
        ("UPDATE users SET name = 'new' WHERE id IN (2, 3)", &[2, 3]),
        ("UPDATE users SET name = 'new' WHERE id = 99", &[]),
        ("INSERT INTO users VALUES (6), (7)", &[6, 7]),
        ("UPDATE users SET id = 8 WHERE id = 7", &[7, 8]),
        ("DELETE FROM users WHERE id = 6", &[6]),
        (
            "INSERT INTO users VALUES (1), (9) ON CONFLICT (id) DO UPDATE SET name = 'x'",
            &[1, 9],
        ),
        (
            "MERGE INTO users USING (VALUES (2), (6)) v (n) ON id = n
          WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (n)",
            &[2, 6],
        ),
        ("BEGIN; DELETE FROM users; ROLLBACK", &[]),
        (
            "BEGIN; SAVEPOINT a; DELETE FROM users WHERE id = 1; ROLLBACK TO a;
          SAVEPOINT b; DELETE FROM users WHERE id = 3; COMMIT",
            &[3],
        ),
        (
            "SET LOCAL session_replication_role = replica; DELETE FROM users WHERE id = 4",
            &[4],
        ),
        (
            "CREATE TABLE teams (id bigint PRIMARY KEY); INSERT INTO teams SELECT id FROM users;
          ALTER TABLE users ADD FOREIGN KEY (id) REFERENCES teams ON DELETE CASCADE;
          DELETE FROM teams WHERE id = 5",
            &[5],
        ),
        ("TRUNCATE users", &ALL),
    ];
    for (sql, keys) in cases {
        assert_eq!(f.invalidated_by(sql).await, keys, "{sql}");
    }
    assert_eq!((feed(&f.users).gaps, feed(&f.users).clears), (0, 1));
}

#[tokio::test]
async fn a_commit_arrives_with_no_call_on_the_cache() {
    let mut f = Fixture::new().await;
    f.sql.run("DELETE FROM users WHERE id = 1").await;
    eventually("the key has gone", || !f.users.contains_key(1)).await;
    assert_eq!(f.users.len(), 8);
}

#[tokio::test]
async fn the_functions_invalidate_a_key_a_tag_or_all_of_one_cache() {
    let mut f = Fixture::new().await;
    let cases: [(&str, &[i64]); 5] = [
        ("cortado_invalidate('users', '7')", &[7]),
        (
            "cortado_invalidate('users', NULL), cortado_invalidate_tag('users', NULL)",
            &[],
        ),
        ("cortado_invalidate_tag('users', 'even')", &[2, 4, 6, 8]),
        (
            "cortado_invalidate_all('pages'), cortado_invalidate('Users', '7')",
            &[],
        ),
        ("cortado_invalidate_all('users')", &ALL),
    ];
    for (call, keys) in cases {
        assert_eq!(
            f.invalidated_by(&format!("SELECT {call}")).await,
            keys,
            "{call}"
        );
    }
}

#[tokio::test]
async fn a_subject_that_is_no_key_or_is_very_long_clears_the_cache() {
    let mut f = Fixture::new().await;
    assert_eq!(
        f.invalidated_by("SELECT cortado_invalidate('users', 'seven')")
            .await,
        ALL
    );
    let long = "SELECT cortado_invalidate_tag('users', repeat('x', 100000))";
    assert_eq!(f.invalidated_by(long).await, ALL);
    assert_eq!((feed(&f.users).unparsed, feed(&f.users).clears), (1, 2));
}

#[tokio::test]
async fn a_large_statement_writes_one_row_to_the_log() {
    let mut f = Fixture::new().await;
    let insert = |from, to| format!("INSERT INTO users SELECT generate_series({from}, {to})");
    assert_eq!(f.invalidated_by(&insert(9, 1_008)).await, [9]);
    assert_eq!(
        f.invalidated_by("UPDATE users SET name = '' WHERE id >= 9")
            .await,
        [9]
    );
    for sql in [
        &insert(2_000, 3_000),
        "UPDATE users SET name = '' WHERE id >= 2000",
        "DELETE FROM users WHERE id >= 2000",
    ] {
        let rows = "SELECT count(*) FROM cortado_changes WHERE xid = pg_current_xact_id()";
        assert_eq!(f.sql.text(&format!("{sql}; {rows}")).await, "1", "{sql}");
        assert_eq!(f.invalidated_by("").await, ALL, "{sql}");
    }
}

#[tokio::test]
async fn partitions_and_children_are_heard_by_any_route() {
    let mut f = Fixture::new().await;
    let set_up = "CREATE TABLE parted (id bigint) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (5);
        SELECT cortado_watch('parted', 'users', 'id');
        CREATE TABLE high PARTITION OF parted DEFAULT;
        CREATE TABLE parent (id bigint); CREATE TABLE child () INHERITS (parent);
        SELECT cortado_watch('parent', 'users', 'id');
        CREATE TABLE whole (id bigint) PARTITION BY RANGE (id);
        CREATE TABLE part PARTITION OF whole DEFAULT;
        SELECT cortado_watch('part', 'users', 'id')";
    let cases: [(&str, &[i64]); 10] = [
        (set_up, &ALL),
        ("INSERT INTO parted VALUES (1), (6)", &[1, 6]),
        ("INSERT INTO low VALUES (2)", &[2]),
        (
            "SET LOCAL session_replication_role = replica; INSERT INTO high VALUES (7)",
            &[7],
        ),
        ("UPDATE parted SET id = 8 WHERE id = 1", &[1, 8]),
        ("TRUNCATE low", &ALL),
        ("INSERT INTO child VALUES (3)", &[3]),
        ("DELETE FROM parent", &[3]),
        ("INSERT INTO whole VALUES (4)", &[4]),
        ("INSERT INTO parted SELECT generate_series(100, 9000)", &ALL),
    ];
    for (sql, keys) in cases {
        assert_eq!(f.invalidated_by(sql).await, keys, "{sql}");
    }
    assert_eq!(
        f.sql
            .text("SELECT count(*) < 1100 FROM cortado_changes")
            .await,
        "t"
    );
    assert_eq!(
        f.invalidated_by("DELETE FROM parted WHERE id = 7").await,
        [7]
    );
}

#[tokio::test]
async fn watching_again_changes_nothing_and_waits_for_no_writer() {
    let mut f = Fixture::new().await;
    let mut writer = f.server.session().await;
    writer.run("BEGIN; DELETE FROM users WHERE id = 1").await;
    let again = "SET LOCAL lock_timeout = '1s'; SELECT cortado_watch('users', 'users', 'id')";
    assert_eq!(f.invalidated_by(again).await, NONE);
    writer.run("COMMIT").await;
    assert_eq!(f.invalidated_by("").await, [1]);
    assert_eq!(feed(&f.users).invalidations, 1);

    let unwatch = "SELECT cortado_unwatch('users', 'users', 'id')";
    assert_eq!(
        f.sql.run(&format!("{unwatch}; {unwatch}")).await,
        ["t", "f"]
    );
    assert_eq!(f.invalidated_by("DELETE FROM users").await, NONE);
}

#[tokio::test]
async fn a_migration_of_the_key_column_fails_no_write_and_hides_none() {
    let mut f = Fixture::new().await;
    let write = "UPDATE users SET name = 'new' WHERE name = 'one'";
    assert_eq!(
        f.invalidated_by("UPDATE users SET name = 'one' WHERE id = 1")
            .await,
        [1]
    );
    f.sql
        .run("ALTER TABLE users ALTER id TYPE integer; ALTER TABLE users ADD age int")
        .await;
    assert_eq!(
        f.invalidated_by("UPDATE users SET age = 2 WHERE id = 2")
            .await,
        [2]
    );
    f.sql.run("ALTER TABLE users RENAME id TO user_id").await;
    assert_eq!(f.invalidated_by(write).await, ALL);
}

#[tokio::test]
async fn no_name_or_key_becomes_sql() {
    let mut f = Fixture::new().await;
    let odd = r#"a'; "b" %s %1$I \ $$ $watch$ $template$, é|--"#;
    let (name, text) = (
        format!("\"{}\"", odd.replace('"', "\"\"")),
        odd.replace('\'', "''"),
    );
    let table = name.replace('\'', "''");
    f.sql
        .run(&format!(
            "CREATE TABLE {name} ({name} text); SELECT cortado_watch('{table}', '{text}', '{text}')"
        ))
        .await;
    // A name that Postgres cannot hold must not stop the others' polls.
    let _other = named::<String>("\0").follow(&f.changes).build().unwrap();
    let cache = named::<String>(odd).follow(&f.changes).build().unwrap();
    cache.catch_up().await.unwrap();
    for key in [odd, "", "NULL", "kept"] {
        cache.insert(key.to_owned(), ());
    }
    f.sql
        .run(&format!(
            "INSERT INTO {name} VALUES ('{text}'), (''), ('NULL'), (NULL)"
        ))
        .await;
    cache.catch_up().await.unwrap();
    assert_eq!(Vec::from_iter(cache.iter().map(|(key, ())| key)), ["kept"]);
}

#[tokio::test]
async fn keys_have_the_text_that_rust_parses_whatever_the_writers_settings() {
    let mut f = Fixture::new().await;
    let seen = Arc::new(Mutex::new(HashSet::new()));
    let texts = seen.clone();
    let note = move |text: &str| Some(texts.lock().unwrap().insert(text.to_owned()));
    let cache = named("typed")
        .follow_with(&f.changes, note)
        .build()
        .unwrap();
    f.sql
        .run(
            "CREATE TABLE typed (a uuid, b boolean, c date, d char(5), e timestamp,
            f timestamptz, g bytea, h interval, i float8);
        SELECT cortado_watch('typed', 'typed', c) FROM unnest('{a,b,c,d,e,f,g,h,i}'::text[]) c",
        )
        .await;
    cache.catch_up().await.unwrap();
    let uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    f.sql
        .run(&format!(
            "SET DateStyle = German; SET TimeZone = 'Asia/Tokyo'; SET bytea_output = escape;
        SET IntervalStyle = sql_standard; SET extra_float_digits = -14;
        INSERT INTO typed VALUES ('{uuid}', true, '2024-02-01', 'ab', '2024-02-01 03:04:05',
            '2024-02-01 09:00', 'ab', '1 day', 0.125)"
        ))
        .await;
    cache.catch_up().await.unwrap();
    let texts = [
        uuid,
        "true",
        "2024-02-01",
        "ab",
        "2024-02-01T03:04:05",
        "2024-02-01T00:00:00+00:00",
        r"\x6162",
        "P1D",
        "0.125",
    ];
    assert_eq!(
        *seen.lock().unwrap(),
        HashSet::from(texts.map(String::from))
    );
}

#[tokio::test]
async fn watch_names_what_is_wrong() {
    let mut f = Fixture::new().await;
    f.sql.run("CREATE VIEW names AS SELECT * FROM users").await;
    for (arguments, cause) in [
        ("'nobody', 'users', 'id'", "\"nobody\" does not exist"),
        ("'users', 'users', 'ID'", "users has no column \"ID\""),
        ("'users', '', 'id'", "needs the name of a cache"),
        ("'names', 'users', 'id'", "cannot watch names"),
        (
            "'cortado_changes', 'users', 'subject'",
            "cannot watch cortado_changes",
        ),
    ] {
        let refusal = f
            .sql
            .refusal(&format!("SELECT cortado_watch({arguments})"))
            .await;
        assert!(refusal.contains(cause), "{refusal}");
    }
}
