//! Options that were read must read back the same, and then make a working cache or an error.

use cortado::{AsyncLoadingCache, Cache, Config};

pub fn check(config: &Config) {
    let written = toml::to_string(config).unwrap();
    assert_eq!(&toml::from_str::<Config>(&written).unwrap(), config);

    // A capacity in bytes needs a weigher.
    let weighed = Cache::builder().weigher(|_, value| *value);
    for builder in [Cache::builder(), weighed] {
        if let Ok(cache) = builder.config(config).build() {
            exercise(&cache);
        }
    }

    // Only this handle has every option.
    let loading = AsyncLoadingCache::builder_fn(|key: u64| async move { Ok(key) });
    let loading = loading.weigher(|_, value| *value).config(config).build();
    if let Ok(cache) = loading {
        cache.insert(1, 1);
        cache.reconfigure(&cache.config()).unwrap();
    }

    let live = Cache::builder().max_capacity(2).build().unwrap();
    let before = live.config();
    match live.reconfigure(config) {
        Ok(()) => exercise(&live),
        Err(_) => assert_eq!(live.config(), before),
    }
}

fn exercise(cache: &Cache<u64, u64>) {
    for key in 0..3 {
        cache.insert(key, key);
        assert!(cache.get_if_present(&key).is_none_or(|value| value == key));
    }
    cache.check_invariants().unwrap();
}
