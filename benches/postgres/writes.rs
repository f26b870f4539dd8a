//! The rate of updates in a watched table, as a share of that in a table like it with no trigger.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::common::rounds::Rounds;
use crate::rig::{builder, create, follow, server, watch};

const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_millis(250);
const ROWS: i64 = 100_000;
const TARGET: f64 = 0.7;

#[derive(Clone, Copy)]
struct Work {
    name: &'static str,
    tables: [&'static str; 2],
    writers: i64,
    rows: i64,
}

const ONE: Work = Work {
    name: "One row, 1 writer",
    tables: ["watched", "plain"],
    writers: 1,
    rows: 1,
};
const WORKS: [Work; 4] = [
    ONE,
    Work {
        name: "One row, 8 writers",
        writers: 8,
        ..ONE
    },
    Work {
        name: "One row of a partitioned table, 8 writers",
        tables: ["watched_parts", "plain_parts"],
        writers: 8,
        ..ONE
    },
    Work {
        name: "100 rows, 8 writers",
        writers: 8,
        rows: 100,
        ..ONE
    },
];

pub async fn report() -> Result<()> {
    println!("\n| Update | Commits wait for the disk | Each second | With no trigger | Ratio |");
    println!("| --- | --- | ---: | ---: | ---: |");
    for (settings, waits) in [("-c fsync=on", "yes"), ("-c synchronous_commit=off", "no")] {
        let (server, mut sql) = server(settings).await;
        for table in ["watched", "plain"] {
            create(&mut sql, table, ROWS).await;
            sql.run(&format!(
                "CREATE TABLE {table}_parts (LIKE {table} INCLUDING ALL) PARTITION BY RANGE (id);
                 CREATE TABLE {table}_part PARTITION OF {table}_parts DEFAULT;
                 INSERT INTO {table}_parts SELECT * FROM {table}"
            ))
            .await;
        }
        watch(&mut sql, "watched").await;
        watch(&mut sql, "watched_parts").await;
        sql.run("VACUUM ANALYZE").await;
        sql.run("CHECKPOINT").await;
        let _follower = follow(&server, builder()).await?;
        for work in WORKS {
            let (ours, theirs, ratio) = measure(&server.url(), work).await?.medians();
            let verdict = if work.rows == 1 && ratio < TARGET {
                ", MISSED"
            } else {
                ""
            };
            println!(
                "| {} | {waits} | {ours:.0} | {theirs:.0} | {ratio:.2}{verdict} |",
                work.name
            );
        }
    }
    Ok(())
}

async fn measure(url: &str, work: Work) -> Result<Rounds> {
    let mut writers = try_join_all((0..work.writers).map(|_| PgConnection::connect(url))).await?;
    let mut rounds = Rounds::default();
    for round in 0..ROUNDS {
        let mut rates = [0.0; 2];
        for side in [round % 2, 1 - round % 2] {
            let write = |(number, writer)| update(writer, number, work, work.tables[side]);
            rates[side] = try_join_all((0..).zip(&mut writers).map(write))
                .await?
                .iter()
                .sum();
        }
        rounds.0.push(rates.into());
    }
    Ok(rounds)
}

/// Runs a prepared update on this writer's own rows for a round, and gives its rate.
async fn update(writer: &mut PgConnection, number: i64, work: Work, table: &str) -> Result<f64> {
    let which = match work.rows {
        1 => "id = $1".to_owned(),
        rows => format!("id BETWEEN $1 AND $1 + {rows} - 1"),
    };
    let sql = format!("UPDATE {table} SET version = version + 1 WHERE {which}");
    let (start, share, mut count) = (Instant::now(), ROWS / work.writers, 0_u32);
    while start.elapsed() < ROUND {
        let key = number * share + fastrand::i64(0..=share - work.rows);
        sqlx::query(AssertSqlSafe(&*sql))
            .bind(key)
            .execute(&mut *writer)
            .await?;
        count += 1;
    }
    Ok(f64::from(count) / start.elapsed().as_secs_f64())
}
