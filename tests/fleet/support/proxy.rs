//! A loopback TCP proxy that fails on request, so that one instance can lose its server.
//!
//! It has its own thread, so it works whatever happens to the runtime of the test.

use std::net::Ipv4Addr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{future, io, thread};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};

/// The name that a cache gives the connection on which it reads the log.
const READER: &[u8] = b"cortado-reader";

pub struct Proxy {
    port: u16,
    route: watch::Sender<Route>,
    _stop: oneshot::Sender<()>,
}

#[derive(Clone, Copy)]
struct Route {
    target: u16,
    condition: Condition,
    /// Counted, so that a connection notices a fault that was healed before it next ran.
    cuts: u64,
    silences: u64,
    reader_silences: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Healthy,
    Cut,
    Silent,
}

impl Proxy {
    /// Forwards to a loopback port, such as `server.port()`.
    pub fn start(target: u16) -> Self {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        let (route, routes) = watch::channel(Route {
            target,
            condition: Condition::Healthy,
            cuts: 0,
            silences: 0,
            reader_silences: 0,
        });
        let (_stop, stopped) = oneshot::channel();
        thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_io().build().unwrap().block_on(async {
                tokio::spawn(accept(TcpListener::from_std(listener).unwrap(), routes));
                let _ = stopped.await;
            });
        });
        Self { port, route, _stop }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Closes every connection, and each new one at once.
    pub fn cut(&self) {
        self.route.send_modify(|route| {
            route.condition = Condition::Cut;
            route.cuts += 1;
        });
    }

    /// Keeps connections open, old and new, but loses all that they carry.
    pub fn go_silent(&self) {
        self.route.send_modify(|route| {
            route.condition = Condition::Silent;
            route.silences += 1;
        });
    }

    /// Silences only the open connections that read the log, so that a cache calls but cannot hear.
    pub fn silence_readers(&self) {
        self.route.send_modify(|route| route.reader_silences += 1);
    }

    /// Lets new connections through. Silenced ones stay silent, as behind a NAT that forgot them.
    pub fn heal(&self) {
        self.route
            .send_modify(|route| route.condition = Condition::Healthy);
    }

    /// Closes every connection, and sends new ones to another loopback port.
    pub fn retarget(&self, target: u16) {
        self.route.send_modify(|route| {
            route.target = target;
            route.cuts += 1;
        });
    }
}

async fn accept(listener: TcpListener, routes: watch::Receiver<Route>) {
    while let Ok((client, _)) = listener.accept().await {
        let route = *routes.borrow();
        let (mut cuts, routes) = (routes.clone(), routes.clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = cuts.wait_for(|now| now.cuts != route.cuts) => {}
                _ = serve(client, route, &routes) => {}
            }
        });
    }
}

async fn serve(
    mut client: TcpStream,
    route: Route,
    routes: &watch::Receiver<Route>,
) -> io::Result<()> {
    if route.condition == Condition::Cut {
        return Ok(());
    }
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, route.target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let is_reader = AtomicBool::new(false);
    let silent = |bytes: &[u8]| {
        let is_named = bytes.windows(READER.len()).any(|word| word == READER);
        let is_reader = is_reader.fetch_or(is_named, Relaxed);
        let now = *routes.borrow();
        route.condition == Condition::Silent
            || now.silences != route.silences
            || (is_reader && now.reader_silences != route.reader_silences)
    };
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let replies = async {
        let ended = forward(from_server, to_client, silent).await;
        if silent(&[]) {
            future::pending::<()>().await;
        }
        ended
    };
    tokio::select! {
        ended = forward(from_client, to_server, silent) => ended,
        ended = replies => ended,
    }
}

async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    silent: impl Fn(&[u8]) -> bool,
) -> io::Result<()> {
    let mut buffer = vec![0; 16 * 1024];
    loop {
        match from.read(&mut buffer).await? {
            0 => return Ok(()),
            length if silent(&buffer[..length]) => {}
            length => to.write_all(&buffer[..length]).await?,
        }
    }
}
