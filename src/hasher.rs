//! The default hasher. It is wrapped so that the choice of algorithm stays out of the API.

use std::fmt;
use std::hash::{BuildHasher, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::{FoldHasher, SeedableRandomState};

/// The hasher that a cache uses unless given another: fast, and seeded at random for each cache.
///
/// It resists casual collisions, not an attacker who can observe the cache's timing at length.
#[derive(Clone)]
pub struct DefaultHashBuilder(SeedableRandomState);

impl DefaultHashBuilder {
    pub(crate) fn new(seed: Option<u64>) -> Self {
        Self(seed.map_or_else(SeedableRandomState::random, |seed| {
            // People pick small seeds, and the hasher wants all 64 bits used.
            let spread = fastrand::Rng::with_seed(seed).u64(..);
            SeedableRandomState::with_seed(spread, SharedSeed::global_fixed())
        }))
    }
}

impl fmt::Debug for DefaultHashBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHashBuilder").finish_non_exhaustive()
    }
}

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

/// The state of one hash made by [`DefaultHashBuilder`].
pub struct DefaultHasher(FoldHasher<'static>);

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}

macro_rules! forward {
    ($($write:ident($input:ty)),*) => {$(
        #[inline]
        fn $write(&mut self, input: $input) {
            self.0.$write(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward!(write(&[u8]), write_u8(u8), write_u16(u16), write_u32(u32));
    forward!(write_u64(u64), write_u128(u128), write_usize(usize));

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}
