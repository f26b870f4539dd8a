//! Signatures from real services' cache modules. Each body is one call on the cache, and a `map`.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use cortado::{AsyncCache, Found, Status, async_trait};
use futures_util::future::join;

use crate::support::*;

type Row = u64;

fn refreshing<V: Clone + Send + Sync + 'static>() -> AsyncCache<u64, V> {
    let builder = AsyncCache::builder().max_capacity(ROOMY);
    builder.refresh_after_write(secs(100)).build().unwrap()
}

/// Gives `value` after a second.
async fn query<T>(value: T) -> T {
    tokio::time::sleep(secs(1)).await;
    value
}

/// Checks that `read`, whose loader gives its argument after a second, reports how it found its value,
/// refreshes, and is fenced.
async fn assert_is_a_full_read<V: Clone + Send + Sync + 'static>(
    cache: &AsyncCache<u64, V>,
    read: impl AsyncFn(Row) -> (Row, Status),
) {
    cache.invalidate_all();
    assert_eq!(
        join(read(1), read(9)).await,
        ((1, Status::Loaded), (1, Status::Joined))
    );
    assert_eq!(read(9).await, (1, Status::Hit));

    pass(secs(100)).await;
    assert_eq!(
        join(read(2), read(9)).await,
        ((2, Status::Loaded), (1, Status::Refreshing))
    );

    cache.invalidate(KEY);
    let (early, _) = join(read(3), async { cache.invalidate(KEY) }).await;
    assert_eq!((early.0, read(4).await.0), (3, 4));
}

/// The last status that a service's `map` saw.
#[derive(Default)]
struct Seen(parking_lot::Mutex<Option<Status>>);

impl Seen {
    fn value<V>(&self, found: Found<V>) -> V {
        *self.0.lock() = Some(found.status);
        found.value
    }

    fn status(&self) -> Status {
        self.0.lock().take().unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn a_future_that_may_find_no_row_and_has_any_error() {
    struct Rows(AsyncCache<u64, Arc<Row>>, Seen);
    impl Rows {
        async fn get<Fut, E: Send + Sync + 'static>(
            &self,
            id: u64,
            load: Fut,
        ) -> Result<Option<Arc<Row>>, E>
        where
            Fut: Future<Output = Result<Option<Arc<Row>>, E>>,
        {
            let found = self.0.entry(id).or_load_optional(|_| load).await;
            found.map(|row| row.map(|row| self.1.value(row)))
        }
    }
    let rows = Rows(refreshing(), Seen::default());
    assert_eq!(rows.get(KEY, query(Ok::<_, ()>(None))).await, Ok(None));
    assert!(rows.0.is_empty());
    assert_eq!(rows.get(KEY, query(Err(503))).await, Err(503));

    let read = async |row| {
        let row = rows.get(KEY, query(Ok::<_, ()>(Some(Arc::new(row))))).await;
        (*row.unwrap().unwrap(), rows.1.status())
    };
    assert_is_a_full_read(&rows.0, read).await;
}

#[tokio::test(start_paused = true)]
async fn a_closure_that_is_not_send_and_may_take_seventy_seconds() {
    struct Rows(AsyncCache<u64, Row>, Seen);
    impl Rows {
        async fn get<F, Fut, E: Send + Sync + 'static>(
            &self,
            key: u64,
            load: F,
        ) -> Result<Row, Arc<E>>
        where
            F: FnOnce() -> Fut,
            Fut: Future<Output = Result<Row, E>>,
        {
            let found = self.0.entry(key).or_load_shared(|_| load()).await;
            found.map(|row| self.1.value(row))
        }
    }
    let (rows, loads) = (Rows(refreshing(), Seen::default()), Rc::new(Cell::new(0)));
    let slow = |after| {
        let (rows, loads) = (&rows, loads.clone());
        async move {
            tokio::time::sleep(after).await;
            let load = || async move {
                tokio::time::sleep(secs(70)).await;
                Ok::<_, ()>(loads.replace(loads.get() + 1))
            };
            rows.get(KEY, load).await
        }
    };
    let all = futures_util::future::join_all([0, 1, 65].map(secs).map(slow)).await;
    assert_eq!((all, loads.get()), (vec![Ok(0); 3], 1));

    let read = async |row| {
        (
            rows.get(KEY, || query(Ok::<_, ()>(row))).await.unwrap(),
            rows.1.status(),
        )
    };
    assert_is_a_full_read(&rows.0, read).await;
}

#[tokio::test(start_paused = true)]
async fn a_static_cache_whose_loader_borrows_a_pool_and_whose_error_converts_from_anything() {
    struct Pool<'a>(&'a str);
    impl Pool<'_> {
        async fn read(&mut self, _id: u64) -> Result<Row, AppError> {
            Ok(query(self.0).await.parse()?)
        }
    }
    #[derive(Debug)]
    struct AppError(anyhow::Error);
    impl<T: Into<anyhow::Error>> From<T> for AppError {
        fn from(error: T) -> Self {
            Self(error.into())
        }
    }
    static ROWS: LazyLock<AsyncCache<u64, Row>> = LazyLock::new(refreshing);
    async fn get(id: u64, pool: &mut Pool<'_>) -> Result<(Row, Status), AppError> {
        let found = ROWS.entry(id).or_load(|id| pool.read(id)).await;
        found.map(|row| (row.value, row.status))
    }

    let failed = tokio::spawn(async { get(KEY, &mut Pool(&String::from("x"))).await });
    assert!(
        failed
            .await
            .unwrap()
            .unwrap_err()
            .0
            .is::<std::num::ParseIntError>()
    );
    let read = async |row: Row| get(KEY, &mut Pool(&row.to_string())).await.unwrap();
    assert_is_a_full_read(&ROWS, read).await;
}

#[tokio::test(start_paused = true)]
async fn a_method_behind_async_trait_whose_error_comes_back_by_value() {
    #[derive(Debug, PartialEq)]
    struct NotClone(String);
    #[async_trait]
    trait Repository {
        async fn get(&self, id: u64, stored: &str) -> Result<(Row, Status), NotClone>;
    }
    struct Rows(AsyncCache<u64, Row>);
    impl Rows {
        async fn fetch(&self, _id: u64, stored: &str) -> Result<Row, NotClone> {
            query(stored)
                .await
                .parse()
                .map_err(|_| NotClone(stored.into()))
        }
    }
    #[async_trait]
    impl Repository for Rows {
        async fn get(&self, id: u64, stored: &str) -> Result<(Row, Status), NotClone> {
            let found = self.0.entry(id).or_load(|id| self.fetch(id, stored)).await;
            found.map(|row| (row.value, row.status))
        }
    }

    let rows = Rows(refreshing());
    assert_eq!(rows.get(KEY, "x").await, Err(NotClone("x".into())));
    let read = async |row: Row| rows.get(KEY, &row.to_string()).await.unwrap();
    assert_is_a_full_read(&rows.0, read).await;
}

#[tokio::test(start_paused = true)]
async fn every_call_of_entry_is_send_inside_a_trait_method() {
    #[derive(Clone)]
    struct Users(AsyncCache<String, usize>);
    impl Users {
        async fn fetch(&self, name: String) -> Result<usize, &'static str> {
            Ok(query(name).await.len())
        }
    }
    #[async_trait]
    trait Lengths {
        async fn four_ways(&self, name: &str) -> [usize; 4];
    }
    #[async_trait]
    impl Lengths for Users {
        async fn four_ways(&self, name: &str) -> [usize; 4] {
            let entry = |end| self.0.entry(&name[..end]);
            let optional = |name| async { self.fetch(name).await.map(Some) };
            let by_closure = async |users: &Self, name| users.fetch(name).await;
            [
                entry(1).or_spawn(self, Self::fetch).await.unwrap().value,
                entry(2).or_spawn(self, by_closure).await.unwrap().value,
                entry(3)
                    .or_load_shared(|name| self.fetch(name))
                    .await
                    .unwrap()
                    .value,
                entry(4)
                    .or_load_optional(optional)
                    .await
                    .unwrap()
                    .unwrap()
                    .value,
            ]
        }
    }
    let users = Users(AsyncCache::builder().unbounded().build().unwrap());
    assert_eq!(users.four_ways("name").await, [1, 2, 3, 4]);
}
