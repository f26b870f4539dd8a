//! The limit on nesting, which keeps a recursive type from overflowing the stack.

/// How many more levels a value may nest. Each sequence, map, struct and enum is a level.
#[derive(Clone, Copy)]
pub(crate) struct Depth {
    levels: u16,
    /// `Some` and newtypes take no bytes, so a run of them has a limit of its own.
    wrappers: u8,
}

impl Depth {
    /// Twice what serde_json reads, and shallow enough for a worker thread's stack.
    pub(crate) const ANY_THREAD: Self = Self::of(256);

    pub(crate) const fn of(levels: u16) -> Self {
        let wrappers = 128;
        Self { levels, wrappers }
    }

    /// Bytes, unit structs and unit variants are written as no level, and may be read as one.
    pub(super) fn and_a_leaf(self) -> Self {
        Self::of(self.levels.saturating_add(1))
    }

    #[inline]
    pub(super) fn nested(self) -> Option<Self> {
        self.levels.checked_sub(1).map(Self::of)
    }

    #[inline]
    pub(super) fn wrapped(self) -> Option<Self> {
        let wrappers = self.wrappers.checked_sub(1)?;
        Some(Self { wrappers, ..self })
    }
}
