//! Restores any blocks under valid checksums, so that the input reaches the decoder and the cache.

#![no_main]

/// The one byte that starts nothing in MessagePack.
const BLOCK_END: u8 = 0xc1;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((&options, blocks)) = input.split_last() {
        let blocks = blocks.split(|&byte| byte == BLOCK_END);
        cortado_fuzz::snapshot::check(options, &cortado::fuzzing::seal(blocks).unwrap());
    }
});
