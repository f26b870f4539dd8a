//! [`Budget`], the handle that users share among their caches.

use std::fmt;
use std::sync::{Arc, Weak};

use super::ledger::Ledger;
use super::shrinking::shrink_some;
use crate::sync::{AtomicBool, Mutex, MutexGuard};

/// A number of bytes that caches of any types share. Clones are the same budget.
///
/// A cache joins through [`Builder::budget`](crate::Builder::budget), and leaves when its last handle is
/// dropped. Bytes move to the members where they save the most load time, and room that one leaves unused
/// goes to any other. It counts what the caches ask of the allocator, and not the allocator's own overhead.
///
/// A write to one member may evict from another, and so run that one's listener.
///
/// ```
/// use cortado::{Budget, Cache};
///
/// let budget = Budget::bytes(8 << 20);
/// let pages = Cache::<u64, String>::builder()
///     .budget(&budget, |_, page| page.capacity() as u64)
///     .build()?;
/// let scores = Cache::<u64, f64>::builder().budget(&budget, |_, _| 0).build()?;
///
/// (0..20_000).for_each(|id| pages.insert(id, "x".repeat(1_000)));
/// scores.insert(1, 0.5);
/// assert!((7 << 20..9 << 20).contains(&budget.used()));
/// # Ok::<(), cortado::ConfigError>(())
/// ```
///
/// It can also be read from text, with [`parse`](str::parse), [`from_env`](Self::from_env) or the
/// feature `serde`: a size such as `256MiB`, or a share of the container's memory such as `40%`.
#[derive(Clone)]
pub struct Budget(Arc<State>);

struct State {
    ledger: Mutex<Ledger>,
    /// Whether some member may have to shrink. It changes under the lock, and every write reads it.
    has_work: AtomicBool,
}

impl Budget {
    /// A budget with no members yet. One that is too small for its members makes them cache little or
    /// nothing, and fails no call.
    #[doc(alias = "new")]
    pub fn bytes(bytes: u64) -> Self {
        Self(Arc::new(State {
            ledger: Mutex::new(Ledger::new(bytes)),
            has_work: AtomicBool::new(false),
        }))
    }

    /// The bytes that it was made with, or last [set](Self::set_bytes) to.
    pub fn total(&self) -> u64 {
        self.ledger().bytes
    }

    /// The sum of its members' [`memory_used`](crate::Cache::memory_used).
    pub fn used(&self) -> u64 {
        let members = self.ledger().members();
        let each = members
            .iter()
            .filter_map(Weak::upgrade)
            .map(|member| member.memory_used());
        each.fold(0, u64::saturating_add)
    }

    /// Changes the budget, and evicts down to a lower one before it returns.
    ///
    /// ```
    /// let budget = cortado::Budget::bytes(4 << 20);
    /// let cache = cortado::Cache::<u64, u64>::builder().budget(&budget, |_, _| 0).build()?;
    /// (0..20_000).for_each(|n| cache.insert(n, n));
    /// budget.set_bytes(1 << 20);
    /// assert!(budget.used() <= 1 << 20);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn set_bytes(&self, bytes: u64) {
        let members = {
            let mut ledger = self.ledger();
            ledger.set_bytes(bytes);
            ledger.members()
        };
        for member in members.iter().filter_map(Weak::upgrade) {
            member.regulate();
            while shrink_some(&*member) {}
        }
    }

    pub(super) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.ledger.lock()
    }

    #[inline]
    pub(super) fn has_work(&self) -> &AtomicBool {
        &self.0.has_work
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bytes, members) = {
            let ledger = self.ledger();
            (ledger.bytes, ledger.accounts.len())
        };
        f.debug_struct("Budget")
            .field("bytes", &bytes)
            .field("members", &members)
            .finish()
    }
}
