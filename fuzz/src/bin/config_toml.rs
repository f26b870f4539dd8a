//! Reads any text as a TOML file of options.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| {
    if let Ok(config) = toml::from_str(input) {
        cortado_fuzz::config::check(&config);
    }
});
