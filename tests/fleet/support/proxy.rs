//! A loopback TCP proxy that fails on request, so that one instance can lose its server.
//!
//! It has its own thread, so it works whatever happens to the runtime of the test.

use std::net::Ipv4Addr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{future, io, thread};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};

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
    distance: Distance,
}

/// How slow the network is.
#[derive(Clone, Copy, Default)]
pub struct Distance {
    pub round_trip: Duration,
    /// The time that a megabyte takes, in each direction.
    pub per_megabyte: Duration,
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
        Self::at(Distance::default(), target)
    }

    /// The same, with this round trip.
    pub fn far(round_trip: Duration, target: u16) -> Self {
        Self::at(
            Distance {
                round_trip,
                ..Distance::default()
            },
            target,
        )
    }

    pub fn at(distance: Distance, target: u16) -> Self {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        let (route, routes) = watch::channel(Route {
            target,
            condition: Condition::Healthy,
            cuts: 0,
            silences: 0,
            reader_silences: 0,
            distance,
        });
        let (_stop, stopped) = oneshot::channel();
        thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_all().build().unwrap().block_on(async {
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
        let ended = forward(from_server, to_client, route.distance, silent).await;
        if silent(&[]) {
            future::pending::<()>().await;
        }
        ended
    };
    tokio::select! {
        ended = forward(from_client, to_server, route.distance, silent) => ended,
        ended = replies => ended,
    }
}

async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    distance: Distance,
    silent: impl Fn(&[u8]) -> bool,
) -> io::Result<()> {
    let (send, mut in_flight) = mpsc::channel(1_024);
    let reading = async move {
        let (mut buffer, mut free_at) = (vec![0; 16 * 1024], Instant::now());
        while let length @ 1.. = from.read(&mut buffer).await? {
            if !silent(&buffer[..length]) {
                free_at = free_at.max(Instant::now())
                    + distance.per_megabyte.mul_f64(length as f64 / 1e6);
                let _ = send
                    .send((free_at + distance.round_trip / 2, buffer[..length].to_vec()))
                    .await;
            }
        }
        Ok(())
    };
    let writing = async {
        while let Some((due, bytes)) = in_flight.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(reading, writing).map(drop)
}
