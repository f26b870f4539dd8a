//! Restores any bytes, which tries the signature, the lengths and the checksums.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| cortado_fuzz::snapshot::check(0, input));
