//! For bounds that are per core. The allocation tests share this file.

/// The number of cores that a cache sizes itself for. A debug build lets tests choose it.
pub fn cores() -> u64 {
    let pretended = std::env::var("CORTADO_TEST_CORES").ok();
    let pretended = pretended.filter(|_| cfg!(debug_assertions));
    let cores = pretended.and_then(|cores| cores.parse().ok());
    let cores = cores.unwrap_or_else(|| std::thread::available_parallelism().unwrap());
    cores.get() as u64
}
