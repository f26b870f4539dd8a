//! Loopback servers, and the client that calls them.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result};
use axum::Router;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::{net::TcpListener, task::JoinHandle};

/// Longer than any load may take, so that a caller hears the cache's timeout first.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// All but letters, digits and the hyphen of a SKU.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

/// Accepts connections until it is dropped. Displays as its base URL.
pub struct Server {
    address: SocketAddr,
    task: JoinHandle<std::io::Result<()>>,
}

impl Server {
    pub const ANY_PORT: u16 = 0;

    pub async fn start(router: Router, port: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .await
            .with_context(|| format!("cannot listen on port {port}"))?;
        Ok(Self {
            address: listener.local_addr()?,
            task: tokio::spawn(axum::serve(listener, router).into_future()),
        })
    }

    pub fn url(&self, collection: &str, id: &str) -> String {
        format!("{self}/{collection}/{}", escape(id))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}", self.address)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Ignores `HTTP_PROXY` and its like, since a proxy cannot reach our loopback.
pub fn client() -> reqwest::Result<reqwest::Client> {
    let builder = reqwest::Client::builder().no_proxy();
    builder.timeout(REQUEST_TIMEOUT).build()
}

/// Makes `text` one segment of a URL's path.
pub fn escape(text: &str) -> impl fmt::Display {
    utf8_percent_encode(text, ESCAPED)
}
