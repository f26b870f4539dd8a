//! Passwords that are tokens, and expire.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::redis::{Login, TierBuilder, TierFault};

use crate::access::{NEEDED, WANTED, restrict};
use crate::fixture::*;

/// The user `shop`, whose only password is its latest token.
struct Tokens(Fleet, Arc<AtomicU64>);

impl Tokens {
    fn new() -> Self {
        let tokens = Self(Fleet::new(), Arc::default());
        restrict(&tokens.0.server, &format!("{NEEDED} {WANTED}"));
        tokens.rotate();
        tokens
    }

    fn rotate(&self) {
        let password = format!(">token-{}", self.1.fetch_add(1, SeqCst) + 1);
        self.0
            .server
            .run(&["ACL", "SETUSER", "shop", "resetpass", &password]);
    }

    fn tier(&self, shape: fn(Login) -> Login) -> TierBuilder {
        let latest = self.1.clone();
        self.0.tier().credentials_with(move || {
            let login = Login::new("shop", format!("token-{}", latest.load(SeqCst)));
            async move { Ok::<_, String>(shape(login)) }
        })
    }
}

#[tokio::test]
async fn each_connection_gets_the_login_of_its_moment() {
    let tokens = Tokens::new();
    let (fleet, cache) = (
        &tokens.0,
        tokens.0.join_by(tokens.tier(|login| login)).await,
    );
    for (connections, key) in [(2, KEY), (3, OTHER)] {
        tokens.rotate();
        fleet.server.run(&["CLIENT", "KILL", "USER", "shop"]);
        eventually("it has connected again", || {
            stats(&cache).connections == connections
        })
        .await;
        fleet
            .assert_coherent(&cache, &fleet.join().await, key)
            .await;
    }
}

#[tokio::test]
async fn open_connections_log_in_again_before_their_token_expires() {
    let tokens = Tokens::new();
    let fleet = &tokens.0;
    let cache = fleet
        .join_by(tokens.tier(|login| login.valid_for(millis(400))))
        .await;
    let logins = fleet.server.calls("auth");
    tokens.rotate();
    eventually("both have, twice", || {
        fleet.server.calls("auth") >= logins + 4
    })
    .await;
    fleet
        .assert_coherent(&cache, &fleet.join().await, KEY)
        .await;
    assert_eq!((stats(&cache).connections, stats(&cache).errors), (1, 0));
}

#[tokio::test]
async fn while_the_function_fails_or_panics_the_cache_serves_and_is_denied() {
    let (fleet, attempts) = (Fleet::new(), Arc::new(AtomicU64::new(0)));
    let tier = fleet.tier().credentials_with(move || {
        let attempt = attempts.fetch_add(1, SeqCst);
        async move {
            match attempt {
                0 => Err("the identity service is down"),
                1 | 2 => panic!("a planned panic"),
                _ => Ok(Login::new("default", "any")),
            }
        }
    });
    let cache = fleet.builder(tier).build().unwrap();
    assert_eq!(
        (down(&cache).await, load(&cache, KEY).await),
        (TierFault::Denied, FIRST)
    );
    up(&cache).await;
    assert!(!format!("{:?}", Login::new("shop", "hunter2")).contains("hunter2"));
}
