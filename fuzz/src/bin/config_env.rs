//! Reads lines of `NAME=value` as environment variables, which need not be text.

#![no_main]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let vars = input.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut parts = line.splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        Some((parts.next()?.to_owned(), parts.next()?.to_owned()))
    });
    if let Ok(config) = cortado::fuzzing::config_from_vars("USERS_CACHE", vars) {
        cortado_fuzz::config::check(&config);
    }
});
