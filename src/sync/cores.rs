//! Lets tests pretend to run on another machine.

use std::num::NonZeroUsize;

/// The number in `CORTADO_TEST_CORES`. An optimised build does not look.
pub(super) fn pretended_cores() -> Option<NonZeroUsize> {
    let is_for_tests = cfg!(any(debug_assertions, cortado_shuttle));
    is_for_tests.then(|| std::env::var("CORTADO_TEST_CORES").ok()?.parse().ok())?
}
