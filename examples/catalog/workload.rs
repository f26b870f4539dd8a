//! The products to seed, and the requests to send. Both runs send the same ones.

use crate::exchange::RATES;

/// A few times the default capacity, so that the cache has to choose.
const SHOP_PRODUCTS: usize = 10_000;
/// Of 100 generated requests, this many change a price: a catalog is mostly read.
const REPRICE_PERCENT: u8 = 1;
/// Of 100 generated requests, this many ask for a rate.
const RATE_PERCENT: u8 = 19;
/// Any value would do. It is fixed so that runs compare.
const SEED: u64 = 1;

/// A position in [`Workload::skus`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProductId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Read(ProductId),
    /// A `PUT`, and then a `GET` that must show it.
    Reprice(ProductId),
    Rate(&'static str),
}

#[derive(Debug, Default, PartialEq)]
pub struct Workload {
    /// Never empty, and without repeats.
    pub skus: Vec<String>,
    pub steps: Vec<Step>,
}

impl Workload {
    /// A shop's traffic. Popularity follows Zipf's law, for writes too, so that they race with reads.
    pub fn shop(steps: usize) -> Self {
        let mut workload = Self::default();
        let mut total = 0.0;
        let mut cumulative = Vec::new();
        for rank in 1..=SHOP_PRODUCTS {
            workload.add_product(&rank.to_string());
            total += 1.0 / rank as f64;
            cumulative.push(total);
        }
        let mut rng = fastrand::Rng::with_seed(SEED);
        let step = |_| {
            let point = rng.f64() * total;
            let product = ProductId(cumulative.partition_point(|&sum| sum < point));
            match rng.u8(..100).checked_sub(REPRICE_PERCENT) {
                None => Step::Reprice(product),
                Some(..RATE_PERCENT) => Step::Rate(RATES[rng.usize(..RATES.len())].0),
                Some(_) => Step::Read(product),
            }
        };
        workload.steps = (0..steps).map(step).collect();
        workload
    }

    /// The prefix lets any key stand in a URL's path, where clients would resolve `.` and `..`.
    pub fn add_product(&mut self, key: &str) -> ProductId {
        self.skus.push(format!("sku-{key}"));
        ProductId(self.skus.len() - 1)
    }
}
