//! What improves the compiler's messages refuses no correct program.

use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;

use cortado::marker::ForCache;
use cortado::{AsyncCache, Builder, Cache, Error, LoadError};

type Shown = Arc<dyn Display + Send + Sync>;
type Loading = Pin<Box<dyn Future<Output = Result<usize, LoadError>> + Send>>;

#[tokio::test]
async fn a_loader_is_told_the_types_of_its_key_and_its_result() -> Result<(), Error> {
    let lengths = AsyncCache::<String, usize>::builder()
        .unbounded()
        .build()
        .unwrap();
    assert_eq!(
        lengths
            .get_with("a", |key| async move { Ok(key.len()) })
            .await?,
        1
    );
    assert_eq!(
        lengths.get_with("22", async |key| Ok(key.parse()?)).await?,
        22
    );
    assert_eq!(
        lengths
            .get_with_inline("b", async { Ok("3".parse()?) })
            .await?,
        3
    );
    let found = lengths
        .entry("four")
        .or_load(async |key| Ok::<_, ()>(key.len()));
    assert_eq!(found.await.unwrap().value, 4);

    // The type of the cast comes from the cache.
    let shown = AsyncCache::<u8, Shown>::builder()
        .unbounded()
        .build()
        .unwrap();
    assert_eq!(
        shown
            .get_with(5, async |key| Ok(Arc::new(key) as _))
            .await?
            .to_string(),
        "5"
    );
    Ok(())
}

#[tokio::test]
async fn a_loader_gives_the_cache_its_types() -> Result<(), Error> {
    let cache = AsyncCache::builder().unbounded().build().unwrap();
    assert!(cache.get_with(1_u8, |_: u8| async { Ok(true) }).await?);
    Ok(())
}

#[tokio::test]
async fn generic_and_boxed_loaders_need_no_further_bound() -> Result<(), Error> {
    async fn get<F, Fut>(cache: &AsyncCache<u8, usize>, key: u8, load: F) -> Result<usize, Error>
    where
        F: FnOnce(u8) -> Fut,
        Fut: Future<Output = Result<usize, LoadError>> + Send + 'static,
    {
        cache.get_with::<_, _, F, Fut>(key, load).await
    }

    let cache = AsyncCache::builder().unbounded().build().unwrap();
    let boxed: Box<dyn Fn(u8) -> Loading> = Box::new(|key| Box::pin(async move { Ok(key.into()) }));
    assert_eq!(get(&cache, 1, &boxed).await?, 1);
    assert_eq!(cache.get_with(2, &*boxed).await?, 2);
    assert_eq!(cache.get_with(3, boxed).await?, 3);
    Ok(())
}

#[test]
fn an_extension_trait_may_add_a_call_that_its_handle_lacks() {
    trait Refresh: Sized {
        fn refresh_after_write(self, seconds: u8) -> u8 {
            seconds
        }
    }
    impl<K, V> Refresh for Builder<K, V, ForCache> {}
    assert_eq!(Cache::<u8, u8>::builder().refresh_after_write(3), 3);

    trait Get {
        fn get(&self, key: u8) -> u8 {
            key
        }
    }
    impl<K, V> Get for Cache<K, V> {}

    // Its types are not yet known at the calls.
    let cache = AsyncCache::builder().unbounded().build().unwrap();
    assert_eq!((cache.get(1), Cache::get(&cache, 2)), (1, 2));
    cache.insert(1_u8, 1_u8);
}
