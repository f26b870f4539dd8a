//! The one source of locks, atomics and per-thread state, so that a model checker can stand in.
//!
//! With `--cfg cortado_shuttle` they are `shuttle`'s, and the crate works only inside a model:
//! see `tests/models`.

mod cores;
#[cfg(cortado_shuttle)]
mod model;
#[cfg(not(cortado_shuttle))]
mod real;

pub(crate) use std::sync::atomic::Ordering;

#[cfg(cortado_shuttle)]
pub(crate) use self::model::*;
#[cfg(not(cortado_shuttle))]
pub(crate) use self::real::*;

/// A size that would keep a model's few operations from reaching some path.
#[derive(Clone, Copy)]
pub(crate) enum Size {
    Stripes,
    MaxStripes,
    ReaderRows,
    QuietReads,
    SparseRows,
    HitBuffer,
    Shard,
    Slice,
    BudgetStep,
}

impl Size {
    /// `usual`, except in a model.
    pub(crate) const fn or(self, usual: usize) -> usize {
        match self {
            _ if !cfg!(cortado_shuttle) => usual,
            Self::QuietReads => 1,
            _ => 2,
        }
    }
}
