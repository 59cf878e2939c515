//! A program that takes packets from netfilter's queue to userspace, and holds them.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc;
use nix::sys::socket::{recv, send, socket};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

use crate::host::Host;
use crate::netlink::{attribute, find};

/// The listener of one queue.
pub struct Queue {
    socket: OwnedFd,
    number: u16,
}

impl Queue {
    /// Binds to the queue with this `number` in the namespace of `host`.
    pub fn new(host: &Host, number: u16) -> Self {
        let (domain, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkNetFilter);
        let socket = host.enter(|| socket(domain, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol));
        let this = Self { socket: socket.unwrap(), number };
        let bind = [libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0];
        this.send(libc::NFQNL_MSG_CONFIG, &attribute(libc::NFQA_CFG_CMD as u16, &bind));
        let no_payload = [0, 0, 0, 0, libc::NFQNL_COPY_META as u8];
        this.send(libc::NFQNL_MSG_CONFIG, &attribute(libc::NFQA_CFG_PARAMS as u16, &no_payload));
        this
    }

    /// The number by which the kernel knows the next packet that waits, if one does.
    pub fn waiting(&self) -> Option<u32> {
        let mut buffer = [0; 4096];
        let len = recv(self.socket.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT).ok()?;
        let header = find(&buffer[20..len], libc::NFQA_PACKET_HDR as u16)?;
        Some(u32::from_be_bytes(*header.first_chunk()?))
    }

    /// Lets a packet go on. It has gone as far as it can when this returns.
    pub fn accept(&self, packet: u32) {
        let verdict = [libc::NF_ACCEPT as u32, packet].map(u32::to_be_bytes).concat();
        self.send(libc::NFQNL_MSG_VERDICT, &attribute(libc::NFQA_VERDICT_HDR as u16, &verdict));
    }

    fn send(&self, kind: libc::c_int, attributes: &[u8]) {
        let len = (20 + attributes.len() as u32).to_ne_bytes();
        let kind = ((libc::NFNL_SUBSYS_QUEUE << 8 | kind) as u16).to_ne_bytes();
        let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
        let message = [&len[..], &kind, &flags, &[0; 10], &self.number.to_be_bytes(), attributes];
        send(self.socket.as_raw_fd(), &message.concat(), MsgFlags::empty()).unwrap();
    }
}
