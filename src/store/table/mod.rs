//! The entries of one stripe.

mod columns;
mod deadline_hints;
mod entries;
mod footprint;
#[cfg(feature = "_coherence")]
mod invalidated;
mod record;
mod slots;
mod stamp;
mod tag_index;

pub(crate) use self::columns::Layout;
pub(crate) use self::entries::Table;
pub(crate) use self::footprint::{Footprint, tree_bytes};
pub(crate) use self::record::{Bucket, EntryRef, NewEntry, Version};
pub(super) use self::record::{Removed, RetiredTable};
pub(super) use self::slots::Position;
pub(super) use self::stamp::Stamp;
