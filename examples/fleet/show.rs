//! The same story in each mode: all read every product at once, and then one changes a price.
//!
//! Each figure is printed and then checked, so a run that ends well has shown only what is so.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;

use crate::{
    instance::Instance,
    origin::{Cents, Origin, ProductId, first_price},
    service::{Mode, Settings},
};

const NAMES: [char; 3] = ['A', 'B', 'C'];
const PRODUCTS: ProductId = 200;
const REPRICED: ProductId = 7;
const NEW_PRICE: Cents = 499;
/// A write takes milliseconds to spread. This allows for a busy machine and a distant Redis.
const SPREAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long we watch an instance that has no way to hear of the write.
const WATCH_ALONE: Duration = Duration::from_millis(250);
const READ_EVERY: Duration = Duration::from_millis(1);

pub async fn run(redis_url: &str) -> Result<()> {
    for (mode, title) in [
        (Mode::Alone, "Without Redis"),
        (Mode::Invalidation, "With invalidation: .redis(tier)"),
        (
            Mode::SharedValues,
            "With shared values: .redis_shared(tier)",
        ),
    ] {
        let origin = Origin::start().await?;
        let settings = Settings {
            mode,
            origin_url: origin.url.clone(),
            redis_url: redis_url.to_owned(),
            // A new origin must not meet the values of an old one.
            namespace: format!("cortado-fleet-{:016x}", fastrand::u64(..)),
        };
        let mut fleet = try_join_all(NAMES.map(|name| Instance::start(name, &settings))).await?;
        println!("\n{title}");
        read_everything(mode, &mut fleet, &origin).await?;
        change_a_price(mode, &mut fleet).await?;
        try_join_all(fleet.into_iter().map(Instance::stop)).await?;
    }
    println!("\nWith Redis a write reached every instance, and shared values loaded once for all.");
    Ok(())
}

async fn read_everything(mode: Mode, fleet: &mut [Instance], origin: &Origin) -> Result<()> {
    let reads = fleet.iter_mut().map(|each| each.prices(0..PRODUCTS));
    let answers = try_join_all(reads).await?;
    let loads = origin.reads();
    println!("  A, B and C each read {PRODUCTS} products: {loads} loads at the origin");

    let right: Vec<_> = (0..PRODUCTS).map(first_price).collect();
    ensure!(
        answers.iter().all(|prices| *prices == right),
        "an instance gave a wrong price"
    );
    let loads_of_each = match mode {
        Mode::Alone | Mode::Invalidation => fleet.len() as u64,
        Mode::SharedValues => 1,
    };
    let expected = loads_of_each * u64::from(PRODUCTS);
    ensure!(loads == expected, "expected {expected} loads, not {loads}");
    Ok(())
}

async fn change_a_price(mode: Mode, fleet: &mut [Instance]) -> Result<()> {
    let old_price = first_price(REPRICED);
    let (patience, expected) = match mode {
        Mode::Alone => (WATCH_ALONE, old_price),
        Mode::Invalidation | Mode::SharedValues => (SPREAD_TIMEOUT, NEW_PRICE),
    };
    fleet[0].set_price(REPRICED, NEW_PRICE).await?;
    let own = fleet[0].price(REPRICED);
    ensure!(own.await? == NEW_PRICE, "A does not read its own write");
    println!("  A changes a price from {old_price} to {NEW_PRICE}");

    let watches = fleet[1..].iter_mut().map(|other| watch(other, patience));
    for (name, price, waited) in try_join_all(watches).await? {
        let still = if price == old_price { "still " } else { "" };
        let waited = waited.as_millis();
        println!("  {name} {still}answers {price} after {waited} ms");
        ensure!(price == expected, "expected {expected} from {name}");
    }
    Ok(())
}

/// Reads the price until it changes or `patience` runs out. Gives the last one, and when it came.
async fn watch(instance: &mut Instance, patience: Duration) -> Result<(char, Cents, Duration)> {
    let start = Instant::now();
    loop {
        let price = instance.price(REPRICED).await?;
        if price != first_price(REPRICED) || start.elapsed() >= patience {
            return Ok((instance.name, price, start.elapsed()));
        }
        tokio::time::sleep(READ_EVERY).await;
    }
}
