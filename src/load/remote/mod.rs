//! Values that a cache's instances share through a tier.

pub(super) mod deferred;
pub(super) mod lookup;
pub(crate) mod store;
