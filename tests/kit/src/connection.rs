//! A TCP connection that stays open, and tells what NAT has made of it.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use crate::host::Host;

const PATIENCE: Duration = Duration::from_secs(10);

/// Both ends of a TCP connection.
pub struct Connection {
    near: TcpStream,
    /// The end that has accepted it.
    pub far: TcpStream,
}

impl Connection {
    /// Connects `from` to `address`, which must lead to `port` of the host `to`.
    pub fn open(from: &Host, address: impl Into<SocketAddr>, to: &Host, port: u16) -> Self {
        let listener = to.enter(|| TcpListener::bind(("::", port))).unwrap();
        let near = from.enter(|| TcpStream::connect_timeout(&address.into(), PATIENCE)).unwrap();
        let this = Self { near, far: listener.accept().unwrap().0 };
        this.assert_carries_data();
        this
    }

    /// Sends a few bytes each way.
    #[track_caller]
    pub fn assert_carries_data(&self) {
        for (mut sender, mut receiver) in [(&self.near, &self.far), (&self.far, &self.near)] {
            sender.write_all(b"hello").unwrap();
            receiver.set_read_timeout(Some(PATIENCE)).unwrap();
            receiver.read_exact(&mut [0; 5]).unwrap();
        }
    }

    /// Where the far end thinks that the connection comes from.
    pub fn source(&self) -> IpAddr {
        self.far.peer_addr().unwrap().ip().to_canonical()
    }

    /// Where it has arrived.
    pub fn destination(&self) -> SocketAddr {
        let address = self.far.local_addr().unwrap();
        (address.ip().to_canonical(), address.port()).into()
    }
}
