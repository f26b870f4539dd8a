//! Gives a deeply nested entry a stack that is large enough, whichever thread saves or restores.

use std::{panic, thread};

use crate::encoding::{Depth, Error};

/// Version 1 was read to 1,024 arrays and maps, and each of those may lie in an enum.
const DEEPEST: Depth = Depth::of(2_048);
/// 32 KiB a level, several times what an unoptimised build takes. Only the part in use is memory.
const STACK_BYTES: usize = 64 << 20;

/// Runs `work` here, and again on a thread of its own if the entry is too deep for that.
pub(super) fn with_enough<T: Send>(
    mut work: impl FnMut(Depth) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    match work(Depth::ANY_THREAD) {
        Err(Error::TooDeep) => thread::scope(|scope| {
            let builder = thread::Builder::new().stack_size(STACK_BYTES);
            let worker = builder
                .spawn_scoped(scope, || work(DEEPEST))
                .map_err(|error| {
                    Error::Other(format!("no thread could be started for its depth: {error}"))
                })?;
            worker.join().unwrap_or_else(|it| panic::resume_unwind(it))
        }),
        outcome => outcome,
    }
}
