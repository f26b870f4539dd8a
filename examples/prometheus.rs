// Exports two caches to a Prometheus registry.

use cortado::{AsyncCache, Cache, prometheus::Collector};
use prometheus::{Registry, TextEncoder};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let users = AsyncCache::<u64, String>::builder()
        .name("users")
        .max_capacity(100)
        .build()?;
    let rates = Cache::<String, f64>::builder()
        .name("rates")
        .max_capacity(10)
        .build()?;
    let registry = Registry::new();
    registry.register(Box::new(Collector::new(&[&users, &rates])?))?;

    users.get_if_present(7);
    let text = TextEncoder::new().encode_to_string(&registry.gather())?;
    assert!(text.contains(r#"cortado_misses_total{cache="users"} 1"#));
    Ok(())
}
