//! Restores any blocks under valid checksums, so that the input reaches the decoder and the cache.

#![no_main]

/// The last of MessagePack's five sizes of fixed extension, so the input loses little without it.
const BLOCK_END: u8 = 0xd8;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((&options, blocks)) = input.split_last() {
        let blocks = blocks.split(|&byte| byte == BLOCK_END);
        cortado_fuzz::snapshot::check(options, &cortado::fuzzing::seal(blocks).unwrap());
    }
});
