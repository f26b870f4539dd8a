//! An instance as a child process, which takes a line of JSON and answers with one.
//!
//! The first line holds its settings, which keeps a password off its command line. It exits at the
//! end of its input, so it cannot outlive its parent.

use std::{
    io::{self, Write},
    ops::Range,
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

use crate::{
    origin::{Cents, ProductId},
    service::{Service, Settings},
};

/// How many requests an instance serves at once.
const READS_IN_FLIGHT: usize = 16;
/// Far longer than any order takes.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
enum Order {
    Read(Range<ProductId>),
    Write(ProductId, Cents),
}

/// The parent's end. Dropping it kills the process.
pub struct Instance {
    pub name: char,
    process: Child,
    orders: ChildStdin,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Instance {
    /// Returns once the instance has joined its fleet.
    pub async fn start(name: char, settings: &Settings) -> Result<Self> {
        let mut process = Command::new(std::env::current_exe()?)
            .arg("--instance")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .context("cannot start an instance")?;
        let mut instance = Self {
            name,
            orders: process.stdin.take().context("no stdin")?,
            answers: BufReader::new(process.stdout.take().context("no stdout")?).lines(),
            process,
        };
        instance.ask::<()>(settings).await?;
        Ok(instance)
    }

    pub async fn prices(&mut self, ids: Range<ProductId>) -> Result<Vec<Cents>> {
        self.ask(&Order::Read(ids)).await
    }

    pub async fn price(&mut self, id: ProductId) -> Result<Cents> {
        let [price] = self.ask(&Order::Read(id..id + 1)).await?;
        Ok(price)
    }

    pub async fn set_price(&mut self, id: ProductId, cents: Cents) -> Result<()> {
        self.ask(&Order::Write(id, cents)).await
    }

    pub async fn stop(mut self) -> Result<()> {
        drop(self.orders);
        let status = timeout(ANSWER_TIMEOUT, self.process.wait()).await??;
        ensure!(status.success(), "instance {}: {status}", self.name);
        Ok(())
    }

    async fn ask<T: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<T> {
        let exchange = async {
            let line = serde_json::to_string(question)? + "\n";
            self.orders.write_all(line.as_bytes()).await?;
            let answer = timeout(ANSWER_TIMEOUT, self.answers.next_line()).await;
            let answer = answer.context("no answer")??.context("it exited")?;
            serde_json::from_str::<Result<T, String>>(&answer)?.map_err(|error| anyhow!(error))
        };
        let answer = exchange.await;
        answer.with_context(|| format!("instance {}", self.name))
    }
}

/// The child's end.
pub async fn obey() -> Result<()> {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    let settings = lines.next_line().await?.context("no settings")?;
    let service = Service::new(&serde_json::from_str(&settings)?)?;
    answer(service.joined().await)?;
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line)? {
            Order::Read(ids) => {
                let prices = stream::iter(ids).map(|id| service.price(id));
                let prices = prices.buffered(READS_IN_FLIGHT).try_collect::<Vec<_>>();
                answer(prices.await)?;
            }
            Order::Write(id, cents) => answer(service.set_price(id, cents).await)?,
        }
    }
    Ok(())
}

fn answer(outcome: Result<impl Serialize>) -> Result<()> {
    let line = serde_json::to_string(&outcome.map_err(|error| format!("{error:#}")))?;
    Ok(writeln!(io::stdout(), "{line}")?)
}
