//! A loopback port that stays ours while nothing listens on it.
//!
//! Otherwise a parallel test could be given the port of a killed server, and receive its clients.

use std::net::Ipv4Addr;

use tokio::net::TcpSocket;

pub struct Port {
    number: u16,
    _reservation: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        Self {
            number: socket.local_addr().unwrap().port(),
            // Only Linux lets a server listen on a port that an idle socket has bound.
            _reservation: cfg!(target_os = "linux").then_some(socket),
        }
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}
