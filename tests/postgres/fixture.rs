//! A watched table of users, and caches that follow it.

use std::time::Duration;

use cortado::feed::{FeedFault, FeedStats};
use cortado::marker::ForAsyncCache;
use cortado::postgres::{Changes, ChangesBuilder};
use cortado::{AsyncCache, Builder};

use crate::support::{PATIENCE, Postgres, Session, eventually};

pub const HOUR: Duration = Duration::from_secs(3_600);
pub const USERS: &str = "CREATE TABLE users (id bigint PRIMARY KEY, name text);
    INSERT INTO users SELECT id, 'old' FROM generate_series(1, 5) id;
    SELECT cortado_watch('public.users', 'users', 'id')";

/// Its keys are all tagged `odd` or `even`.
pub type Users = AsyncCache<i64, ()>;

pub struct Fixture {
    pub server: Postgres,
    pub sql: Session,
    pub changes: Changes,
    pub users: Users,
}

impl Fixture {
    /// The cache has the keys from 1 to 9, of which the table has those up to 5.
    pub async fn new() -> Self {
        let server = Postgres::start().await;
        let changes = reader(&server.url()).build().unwrap();
        changes.install().await.unwrap();
        let mut sql = server.session().await;
        sql.run(USERS).await;
        let users = follow(&changes).await;
        Self {
            server,
            sql,
            changes,
            users,
        }
    }

    /// The keys that this SQL invalidates.
    pub async fn invalidated_by(&mut self, sql: &str) -> Vec<i64> {
        self.sql.run(sql).await;
        lost(&self.users).await
    }
}

pub const ALL: [i64; 9] = [1, 2, 3, 4, 5, 6, 7, 8, 9];
pub const NONE: [i64; 0] = [];

pub fn reader(url: &str) -> ChangesBuilder {
    Changes::builder()
        .url(url)
        .poll_interval(Duration::from_millis(20))
}

pub fn named<K>(name: &str) -> Builder<K, (), ForAsyncCache>
where
    K: std::hash::Hash + Eq + Clone + Send + Sync + 'static,
{
    let builder = AsyncCache::builder().name(name).max_capacity(100_000);
    builder
        .expire_after_write(HOUR)
        .feed_catch_up_timeout(PATIENCE)
}

pub fn users() -> Builder<i64, (), ForAsyncCache> {
    named("users").tags(|id: &i64| vec![if id % 2 == 0 { "even" } else { "odd" }.to_owned()])
}

/// A cache that has caught up, and has all its keys.
pub async fn follow(changes: &Changes) -> Users {
    let users = users().follow(changes).build().unwrap();
    lost(&users).await;
    users
}

/// Catches up, gives the keys that are missing, and puts them back.
pub async fn lost(users: &Users) -> Vec<i64> {
    users.catch_up().await.unwrap();
    let lost = Vec::from_iter(ALL.into_iter().filter(|id| !users.contains_key(*id)));
    lost.iter().for_each(|&id| users.insert(id, ()));
    lost
}

pub fn feed(users: &Users) -> FeedStats {
    users.stats().feed.unwrap()
}

pub async fn fails_as(users: &Users, fault: FeedFault) {
    eventually(&format!("the feed is {fault:?}"), || {
        feed(users).fault == Some(fault)
    })
    .await;
}
