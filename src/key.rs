//! The forms in which a caller can name a key.

use std::borrow::Borrow;
use std::hash::Hash;

/// Something that names a key of type `K`: the key itself, a reference, or a view of your own.
///
/// A reference is turned into a `K` only on a miss, so a hit allocates nothing. `&str` serves
/// `String`, `Box<str>` and `Arc<str>` keys. The marker `M` is inferred; it only keeps the
/// implementations apart.
///
/// An implementation must hash exactly as the `K` that it names does.
///
/// ```
/// use cortado::{Cache, Key};
///
/// /// Names a `(String, u32)` without owning the string.
/// #[derive(Hash)]
/// struct TenantRow<'a>(&'a str, u32);
///
/// impl Key<(String, u32), ()> for TenantRow<'_> {
///     fn matches(&self, key: &(String, u32)) -> bool {
///         self.0 == key.0 && self.1 == key.1
///     }
///     fn into_key(self) -> (String, u32) {
///         (self.0.to_owned(), self.1)
///     }
/// }
///
/// let rows = Cache::builder().max_capacity(10).build()?;
/// rows.insert(("acme".to_owned(), 7), "row");
/// assert_eq!(rows.get_if_present(TenantRow("acme", 7)), Some("row"));
/// # Ok::<(), cortado::ConfigError>(())
/// ```
#[doc(alias = "Equivalent")]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a key of this cache, whose keys are `{K}`",
    label = "convert this to `{K}`, or pass a reference that `{K}` borrows as",
    note = "for a borrowed view of a composite key, implement `cortado::Key`"
)]
pub trait Key<K, M>: Hash {
    /// Whether this names `key`. It runs under a lock, so it must not call the cache.
    fn matches(&self, key: &K) -> bool;

    /// The key that this names.
    fn into_key(self) -> K;
}

/// Marks a [`Key`] that is the key itself.
#[derive(Debug)]
#[non_exhaustive]
pub struct Owned;

/// Marks a [`Key`] that is a reference.
#[derive(Debug)]
#[non_exhaustive]
pub struct Borrowed;

#[diagnostic::do_not_recommend]
impl<K: Hash + Eq> Key<K, Owned> for K {
    #[inline]
    fn matches(&self, key: &K) -> bool {
        self == key
    }

    #[inline]
    fn into_key(self) -> K {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<K, Q> Key<K, Borrowed> for &Q
where
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned + ?Sized,
    Q::Owned: Into<K>,
{
    #[inline]
    fn matches(&self, key: &K) -> bool {
        *self == key.borrow()
    }

    #[inline]
    fn into_key(self) -> K {
        self.to_owned().into()
    }
}
