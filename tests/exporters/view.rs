//! `AnyCache`.

use cortado::{AnyCache, AsyncCache, AsyncLoadingCache, Cache, LoadError, Loader, async_trait};

struct Echo;

#[async_trait]
impl Loader<u8, u8> for Echo {
    async fn load(&self, key: &u8) -> Result<u8, LoadError> {
        Ok(*key)
    }
}

#[test]
fn every_handle_shows_its_name_stats_config_and_size() {
    macro_rules! used {
        ($builder:expr, $key:expr) => {{
            let cache = $builder
                .name("rows")
                .max_capacity(50)
                .weigher(|_, _| 7)
                .build()
                .unwrap();
            cache.insert($key, 1_u8);
            cache.get_if_present($key);
            Box::new(cache)
        }};
    }
    let caches: [Box<dyn AnyCache>; 3] = [
        used!(Cache::<char, u8>::builder(), 'a'),
        used!(AsyncCache::<u64, u8>::builder(), 1),
        used!(AsyncLoadingCache::<u8, u8>::builder(Echo), 1),
    ];
    for cache in caches {
        assert_eq!(cache.name(), Some("rows"));
        assert_eq!(cache.stats().hits, 1);
        assert_eq!(cache.config().max_capacity, Some(50));
        assert_eq!(
            (cache.len(), cache.is_empty(), cache.weighted_size()),
            (1, false, 7)
        );
    }
}

#[test]
fn importing_it_leaves_an_applications_own_methods_unambiguous() {
    trait Named {
        fn name(&self) -> Option<&str> {
            Some("theirs")
        }
    }
    impl Named for AsyncCache<u8, u8> {}
    fn name_of(cache: &impl AnyCache) -> Option<&str> {
        cache.name()
    }

    let cache = AsyncCache::<u8, u8>::builder()
        .name("ours")
        .unbounded()
        .build()
        .unwrap();
    assert_eq!(
        (cache.name(), name_of(&cache)),
        (Some("theirs"), Some("ours"))
    );
}
