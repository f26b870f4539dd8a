//! The forms that a key argument can take.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use cortado::{AsyncLoadingCache, Cache, Key};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn owned_and_borrowed_keys_name_the_same_entry() {
    let load = |pair: String| async move { Ok(pair.len() as u64) };
    let cache = AsyncLoadingCache::builder_fn(load).unbounded();
    let cache = cache.build().unwrap();
    let owned = String::from("EUR/USD");

    assert_eq!(cache.get("EUR/USD").await.unwrap(), 7);
    assert_eq!(cache.get_if_present(&owned), Some(7));
    assert_eq!(cache.get(owned).await.unwrap(), 7);
    assert_eq!(cache.stats().loads, 1);
    assert_eq!(cache.invalidate("EUR/USD"), Some(7));
}

#[test]
fn a_str_serves_shared_string_keys() {
    let cache = Cache::<Arc<str>, u64>::builder().unbounded();
    let cache = cache.build().unwrap();
    cache.insert("a".into(), 1);
    assert_eq!(cache.get_if_present("a"), Some(1));
    assert_eq!(cache.get_if_present("b"), None);
}

/// Hashes its tenant alone, so that all of a tenant's keys collide.
#[derive(Clone, PartialEq, Eq)]
struct Scoped(u64, String);

struct View<'a>(u64, &'a str);

impl Hash for Scoped {
    fn hash<H: Hasher>(&self, state: &mut H) {
        View(self.0, &self.1).hash(state);
    }
}

impl Hash for View<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl Key<Scoped, ()> for View<'_> {
    fn matches(&self, key: &Scoped) -> bool {
        self.0 == key.0 && self.1 == key.1
    }

    fn into_key(self) -> Scoped {
        Scoped(self.0, self.1.to_owned())
    }
}

fn scoped() -> AsyncLoadingCache<Scoped, u64> {
    let load = |key: Scoped| async move {
        tokio::time::sleep(secs(1)).await;
        Ok(key.1.parse()?)
    };
    let builder = AsyncLoadingCache::builder_fn(load).max_capacity(10);
    builder.build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_view_stands_for_a_composite_key() {
    let cache = scoped();
    assert_eq!(cache.get(View(1, "5")).await.unwrap(), 5);
    assert_eq!(cache.get_if_present(Scoped(1, "5".into())), Some(5));
    assert_eq!(cache.get_if_present(View(2, "5")), None);
}

#[tokio::test(start_paused = true)]
async fn keys_with_one_hash_load_fence_and_evict_apart() {
    let cache = scoped();
    let calls = ["1", "2"].map(|name| waiting(cache.get(View(0, name))));
    cache.invalidate(View(0, "1"));
    let [one, two] = calls;
    assert_eq!((one.await.unwrap(), two.await.unwrap()), (1, 2));
    assert_eq!(cache.get_if_present(View(0, "1")), None);
    assert_eq!(cache.get_if_present(View(0, "2")), Some(2));

    (0..100).for_each(|n| cache.insert(Scoped(0, n.to_string()), n));
    cache.check_invariants().unwrap();
    assert_eq!(cache.len(), 10);
}
