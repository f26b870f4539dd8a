// Exports a cache to an OpenTelemetry meter.

use cortado::{AsyncCache, opentelemetry::Instruments};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let users = AsyncCache::<u64, String>::builder()
        .name("users")
        .max_capacity(100)
        .build()?;
    // After `set_meter_provider`: a meter from before it records nothing.
    let meter = opentelemetry::global::meter("cortado");
    Instruments::new(&meter, &[&users])?;
    Ok(())
}
