//! The ways to load one key, so that a rule is checked on each.

use cortado::{AsyncCache, LoadError};

use crate::origin::{Call, Origin};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Single,
    Bulk,
    Inline,
}

pub const WAYS: [Way; 3] = [Way::Single, Way::Bulk, Way::Inline];

/// Each pair of ways. It is printed, so that a failing test names the last.
pub fn pairs() -> impl Iterator<Item = (Way, Way)> {
    let pairs = WAYS.into_iter().flat_map(|a| WAYS.map(|b| (a, b)));
    pairs.inspect(|pair| println!("{pair:?}"))
}

impl Way {
    pub fn get(
        self,
        cache: &AsyncCache<u64, u64>,
        key: u64,
        load: impl Future<Output = Result<u64, LoadError>> + Send + 'static,
    ) -> Call<u64> {
        let cache = cache.clone();
        Box::pin(async move {
            match self {
                Way::Single => cache.get_with(key, |_| load).await,
                Way::Inline => cache.get_with_inline(key, load).await,
                Way::Bulk => {
                    let load = |_| async move { Ok(vec![(key, load.await?)]) };
                    Ok(cache.get_all_with([key], load).await?[&key])
                }
            }
        })
    }

    pub fn read(self, cache: &AsyncCache<u64, u64>, origin: &Origin, key: u64) -> Call<u64> {
        self.get(cache, key, origin.lazy_read(key))
    }
}
