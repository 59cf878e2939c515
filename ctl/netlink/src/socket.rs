//! Generic netlink: one request, one answer.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use neli::consts::genl::{CtrlAttr, CtrlCmd};
use neli::consts::nl::GenlId;
use neli::consts::socket::{Msg, NlFamily};
use neli::socket::NlSocket;
use neli::utils::Groups;
use netlink_packet_core::{
    DefaultNla, Emitable, ErrorBuffer, ErrorMessage, NetlinkBuffer, NetlinkHeader, NlasIterator,
    Parseable, NLM_F_ACK, NLM_F_REQUEST,
};
use nix::errno::Errno;
use nix::libc::NLMSG_ERROR;
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;
use tsfw_common::diagnostic::{Context, Diagnostic, Result};
use tsfw_image::uapi;

/// The length of `struct genlmsghdr`.
const GENL_HEADER: usize = 4;

/// Room for a chunk and what surrounds it, in a reply or echoed in an error.
const BUFFER: usize = uapi::CHUNK as usize + 4096;

/// The room that a listener asks for: some seconds of events.
const BACKLOG: usize = 4 << 20;

const UNREADABLE: &str = "cannot read the kernel's answer";

/// A command and its attributes.
pub struct Request {
    command: u8,
    attributes: Vec<DefaultNla>,
}

impl Request {
    pub fn new(command: impl Into<u8>) -> Self {
        Self { command: command.into(), attributes: Vec::new() }
    }

    pub fn bytes(mut self, attribute: u16, value: impl Into<Vec<u8>>) -> Self {
        self.attributes.push(DefaultNla::new(attribute, value.into()));
        self
    }

    pub fn u32(self, attribute: u16, value: u32) -> Self {
        self.bytes(attribute, value.to_ne_bytes())
    }

    pub fn u64(self, attribute: u16, value: u64) -> Self {
        self.bytes(attribute, value.to_ne_bytes())
    }
}

/// The attributes of a reply.
#[derive(Clone, Copy)]
pub struct Reply<'a>(&'a [u8]);

impl<'a> Reply<'a> {
    pub fn bytes(self, attribute: u16) -> Result<&'a [u8]> {
        let mut attributes = NlasIterator::new(self.0).context(UNREADABLE)?;
        let found = attributes.find(|found| found.kind_bare() == attribute);
        found.map(|found| found.value()).ok_or_else(|| unreadable("an attribute is missing"))
    }

    pub fn u32(self, attribute: u16) -> Result<u32> {
        self.array(attribute).map(u32::from_ne_bytes)
    }

    pub fn u64(self, attribute: u16) -> Result<u64> {
        self.array(attribute).map(u64::from_ne_bytes)
    }

    fn array<const N: usize>(self, attribute: u16) -> Result<[u8; N]> {
        self.bytes(attribute)?.try_into().context(UNREADABLE)
    }
}

/// A socket that talks to the module.
pub struct Socket {
    socket: NlSocket,
    family: u16,
    sequence: u32,
    buffer: Vec<u8>,
    errno: Option<Errno>,
}

impl Socket {
    /// Finds the module. The kernel loads it for this, if it is installed.
    pub fn open() -> Result<Self> {
        let mut this = Self::to(GenlId::Ctrl.into())?;
        let request = Request::new(CtrlCmd::Getfamily)
            .bytes(CtrlAttr::FamilyName.into(), format!("{}\0", uapi::GENL_NAME));
        this.family = u16::from_ne_bytes(this.ask(request)?.array(CtrlAttr::FamilyId.into())?);
        Ok(this)
    }

    /// Another socket to the module.
    pub fn sibling(&self) -> Result<Self> {
        Self::to(self.family)
    }

    fn to(family: u16) -> Result<Self> {
        let socket = NlSocket::new(NlFamily::Generic)
            .and_then(|socket| socket.enable_ext_ack(true).map(|()| socket))
            .context("cannot open a netlink socket")?;
        Ok(Self { socket, family, sequence: 0, buffer: vec![0; BUFFER], errno: None })
    }

    /// The code of the error that came in place of the last message.
    pub fn errno(&self) -> Option<Errno> {
        self.errno
    }

    /// Makes a wait for a message end with `EAGAIN` after `timeout`.
    pub fn set_timeout(&mut self, timeout: Duration) -> Result<()> {
        let time = TimeVal::new(timeout.as_secs() as _, timeout.subsec_micros() as _);
        setsockopt(&self.fd(), sockopt::ReceiveTimeout, &time).context("cannot set a timeout")
    }

    /// Joins a multicast group.
    pub fn subscribe(&mut self, group: u32) -> Result<()> {
        // Only the machine's own root can go beyond the system's limit.
        setsockopt(&self.fd(), sockopt::RcvBufForce, &BACKLOG)
            .or_else(|_| setsockopt(&self.fd(), sockopt::RcvBuf, &BACKLOG))
            .map_err(io::Error::from)
            .and_then(|()| self.socket.bind(None, Groups::empty()))
            .and_then(|()| self.socket.add_mcast_membership(Groups::new_groups(&[group])))
            .context("cannot listen to the kernel's events")
    }

    /// Waits for a message to the group, on a socket that has sent no request.
    pub fn listen(&mut self) -> Result<Reply<'_>> {
        self.receive()
    }

    fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: The socket keeps its descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.socket.as_raw_fd()) }
    }

    /// Sends a request that has a reply.
    pub fn ask(&mut self, request: Request) -> Result<Reply<'_>> {
        self.send(request, NLM_F_REQUEST)?;
        self.receive()
    }

    /// The same, but returns `None` if the kernel says that what it names is not there.
    pub fn ask_unless_absent(&mut self, request: Request) -> Result<Option<Reply<'_>>> {
        self.send(request, NLM_F_REQUEST)?;
        match self.receive_payload() {
            Err(_) if self.errno == Some(Errno::ENOENT) => Ok(None),
            payload => Ok(Some(Reply(&self.buffer[payload?]))),
        }
    }

    /// Sends a request that has no reply, and waits for its acknowledgement.
    pub fn tell(&mut self, request: Request) -> Result<()> {
        self.send(request, NLM_F_REQUEST | NLM_F_ACK)?;
        self.receive().map(drop)
    }

    fn send(&mut self, request: Request, flags: u16) -> Result<()> {
        const DOING: &str = "cannot send a request to the kernel";
        let mut message = vec![0; NetlinkHeader::LEN];
        message.extend([request.command, uapi::GENL_VERSION as u8, 0, 0]);
        request.attributes.emit(&mut message).context(DOING)?;

        self.sequence = self.sequence.wrapping_add(1);
        let mut header = Vec::new();
        NetlinkHeader::from_wire(message.len() as u32, self.family, flags, self.sequence, 0)
            .emit(&mut header)
            .context(DOING)?;
        message[..NetlinkHeader::LEN].copy_from_slice(&header);
        uninterrupted(|| self.socket.send(&message, Msg::empty())).map(drop).context(DOING)
    }

    fn receive(&mut self) -> Result<Reply<'_>> {
        self.receive_payload().map(|payload| Reply(&self.buffer[payload]))
    }

    /// Receives a message, and says where in the buffer its attributes are.
    fn receive_payload(&mut self) -> Result<std::ops::Range<usize>> {
        let received = uninterrupted(|| self.socket.recv(&mut self.buffer, Msg::empty()));
        self.errno = received.as_ref().err().and_then(io::Error::raw_os_error).map(Errno::from_raw);
        let (len, _) = received.context(UNREADABLE)?;
        let message = NetlinkBuffer::new(&self.buffer[..len]).context(UNREADABLE)?;
        if message.sequence_number() != self.sequence {
            return Err(unreadable("it answers another request"));
        }
        let end = message.length() as usize;
        let payload = &self.buffer[NetlinkHeader::LEN..end];
        if message.message_type() != NLMSG_ERROR as u16 {
            return Ok(end.min(NetlinkHeader::LEN + GENL_HEADER)..end);
        }
        let error = ErrorBuffer::new(payload, message.flags())
            .and_then(|error| ErrorMessage::parse(&error))
            .context(UNREADABLE)?;
        if error.is_ack() {
            return Ok(0..0);
        }
        let errno = *self.errno.insert(Errno::from_raw(-error.code));
        let had_module = self.family != u16::from(GenlId::Ctrl);
        Err(refusal(errno, error.extended_ack_message(), had_module))
    }
}

fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Says why the kernel refused, and what to do next.
fn refusal(errno: Errno, text: Option<&str>, had_module: bool) -> Diagnostic {
    let refused = Diagnostic::new(format!("the kernel refused: {}", text.unwrap_or(errno.desc())));
    match (errno, text) {
        (Errno::ENOENT, None) if had_module => {
            Diagnostic::new("the tsfw module has been unloaded, and the rules with it")
        }
        (Errno::ENOENT, None) => Diagnostic::new("the kernel could not load the tsfw module")
            .help("`tsctl doctor` says what this machine lacks"),
        (Errno::EPERM, None) => Diagnostic::new("permission denied: this needs CAP_NET_ADMIN")
            .help("run tsctl as root, for example with sudo"),
        (Errno::EPROTO, _) | (Errno::EOPNOTSUPP, None) => version_mismatch(),
        (Errno::EBUSY | Errno::ESTALE, _) => refused.help("try again"),
        (Errno::EALREADY, _) => refused.help("run `tsctl confirm` or `tsctl rollback` first"),
        _ => refused,
    }
}

pub fn version_mismatch() -> Diagnostic {
    Diagnostic::new("the tsfw module and tsctl are of different versions")
        .help("install both from one release, then reload the module and the rules")
}

pub fn unreadable(why: &str) -> Diagnostic {
    Diagnostic::new(format!("{UNREADABLE}: {why}"))
}
