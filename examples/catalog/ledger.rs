//! Knows which answers are right, while reads race with writes.
//!
//! It starts from the database's rows, and each write raises a price by one cent. So a read is
//! right if its price is no lower than the last one confirmed before it began, and no higher than
//! the last one sent. Reads never wait for writes, which would hide the races that we look for.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicI64, Ordering::SeqCst},
};

use anyhow::{Context, Result, ensure};
use tokio::sync::Mutex;

use crate::{
    database::{Database, Product},
    workload::ProductId,
};

pub struct Ledger(Vec<Account>);

impl Ledger {
    pub async fn open(database: &Database, skus: &[String]) -> Result<Self> {
        let rows = rows_in_order(database, skus).await?;
        Ok(Self(rows.into_iter().map(Account::new).collect()))
    }

    pub fn account(&self, product: ProductId) -> &Account {
        &self.0[product.0]
    }

    /// Checks that the writes which we held the answers to did reach the database.
    pub async fn audit(&self, database: &Database, skus: &[String]) -> Result<()> {
        for (account, row) in self.0.iter().zip(rows_in_order(database, skus).await?) {
            let stored = account.read(async { Ok(row) }).await;
            stored.context("the database differs from what was written")?;
        }
        Ok(())
    }
}

async fn rows_in_order(database: &Database, skus: &[String]) -> Result<Vec<Product>> {
    let rows = database.products().await?.into_iter();
    let mut rows: HashMap<_, _> = rows.map(|row| (row.sku.clone(), row)).collect();
    let mut row = |sku| rows.remove(sku).with_context(|| format!("no row {sku:?}"));
    skus.iter().map(&mut row).collect()
}

/// One product's row, and the prices written to it since.
pub struct Account {
    row: Product,
    sent: AtomicI64,
    confirmed: AtomicI64,
    writer: Mutex<()>,
}

impl Account {
    pub fn new(row: Product) -> Self {
        Self {
            sent: row.price_cents.into(),
            confirmed: row.price_cents.into(),
            writer: Mutex::new(()),
            row,
        }
    }

    pub fn sku(&self) -> &str {
        &self.row.sku
    }

    /// Runs `request`, and checks its answer.
    pub async fn read(&self, request: impl Future<Output = Result<Product>>) -> Result<()> {
        let oldest = self.confirmed.load(SeqCst);
        let body = request.await?;
        let prices = oldest..=self.sent.load(SeqCst);
        let Product { sku, name, .. } = &self.row;
        ensure!(
            body.sku == *sku && body.name == *name && prices.contains(&body.price_cents),
            "got {body:?}, but {sku:?} is {name:?} at {prices:?} cents"
        );
        Ok(())
    }

    /// Runs `request` with the next price. From then on, older prices are wrong.
    pub async fn write<F>(&self, request: impl FnOnce(u32) -> F) -> Result<()>
    where
        F: Future<Output = Result<Product>>,
    {
        let _turn = self.writer.lock().await;
        let price = self.sent.fetch_add(1, SeqCst) + 1;
        let body = request(price.try_into()?).await?;
        self.confirmed.store(price, SeqCst);
        self.read(async { Ok(body) }).await
    }
}
