//! One suite, run on every mix of handle, bound, expiry, policy and listener.
//!
//! Options that work alone can fail together. The mix is chosen at run time, so each test compiles
//! once; a failure names its configuration, and the internal structures are checked after each.

pub mod setup;
pub mod subject;

mod loads;
mod size;
mod time;
mod writes;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use self::setup::*;
use self::subject::Subject;
use crate::support::{paused_runtime, secs};

/// Small enough to fill quickly, and less than the heaviest value.
const CAPACITY: u64 = 8;
/// How long a [`plain`] value lives, under every kind of expiry.
const LIFE: Duration = secs(60);

/// A value of weight 1 that lives for [`LIFE`].
const fn plain(serial: u64) -> u64 {
    shaped(serial, 1, 1)
}

fn setups() -> Vec<Setup> {
    let mut bounds = vec![(Bound::Unbounded, POLICIES[0])];
    for bound in [Bound::Entries(CAPACITY), Bound::Weight(CAPACITY)] {
        bounds.extend(POLICIES.map(|policy| (bound, policy)));
    }
    let lifetimes = [
        Lifetime::Never,
        Lifetime::Write(LIFE),
        Lifetime::Access(LIFE),
        Lifetime::Closure(Rules(LIFE)),
        Lifetime::Trait(Rules(LIFE)),
    ];
    let listeners = [
        Listener::None,
        Listener::Removal,
        Listener::Eviction,
        Listener::Async,
    ];
    let mut setups = Vec::new();
    for handle in [Handle::Sync, Handle::Async, Handle::Loading] {
        for &(bound, policy) in &bounds {
            for lifetime in lifetimes {
                setups.extend(listeners.map(|listener| Setup {
                    handle,
                    bound,
                    lifetime,
                    refresh: Refresh::Never,
                    policy,
                    listener,
                }));
            }
        }
    }
    setups.retain(|setup| setup.handle != Handle::Sync || setup.listener != Listener::Async);
    setups
}

/// Runs `test` on a new cache of each configuration that it `applies` to.
fn each(applies: fn(&Setup) -> bool, test: impl AsyncFn(&Subject)) {
    let setups: Vec<_> = setups().into_iter().filter(applies).collect();
    assert!(!setups.is_empty(), "the test applies to nothing");
    for setup in setups {
        let run = async {
            let subject = Subject::new(setup);
            test(&subject).await;
            subject.expect([]).await;
            subject.cache.check_invariants().unwrap();
        };
        // The runtime's clock is paused, so a test that hangs gets here at once.
        let limited = async { tokio::time::timeout(LIFE, run).await.expect("it hung") };
        let outcome = catch_unwind(AssertUnwindSafe(|| paused_runtime().block_on(limited)));
        assert!(outcome.is_ok(), "failed with {setup:?}");
    }
}

fn any(_: &Setup) -> bool {
    true
}

fn bounded(setup: &Setup) -> bool {
    setup.bound != Bound::Unbounded
}

fn weighed(setup: &Setup) -> bool {
    matches!(setup.bound, Bound::Weight(_))
}

fn expiring(setup: &Setup) -> bool {
    setup.lifetime != Lifetime::Never
}

fn on_tokio(setup: &Setup) -> bool {
    setup.handle != Handle::Sync
}
