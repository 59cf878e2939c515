//! Finds rules that would cut the SSH session that loads them.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_datapath::walk::{Decision, Fate};
use tsfw_image::Image;
use tsfw_model::Family;

use super::blame::blame;
use crate::connection::End;
use crate::interfaces::Interfaces;
use crate::{describe, Direction, Firewall, Outcome, Packet};

const VARIABLE: &str = "SSH_CONNECTION";

/// How many ancestors are asked for it.
const MAX_ANCESTORS: usize = 32;

/// What a ruleset does to whoever loads it.
#[derive(Clone, Copy)]
enum Harm {
    Cut,
    Barred,
}

#[derive(Clone, Copy)]
struct Session {
    client: SocketAddr,
    server: SocketAddr,
}

/// A warning, if this process runs in an SSH session that `image` would cut, or keep
/// from being opened again. `confirming`: the load will undo itself unless confirmed.
pub fn lockout(image: &Image, confirming: bool) -> Result<Option<Diagnostic>> {
    let Some(session @ Session { client, server }) = Session::find() else { return Ok(None) };
    let interfaces = Interfaces::read();
    if interfaces.holding(server.ip()).is_none() && has_left_namespace() {
        return Ok(None);
    }
    let mut firewall = Firewall::new(image, Duration::ZERO)?;
    firewall.interfaces = interfaces;
    let Some((outcome, harm)) = session.harm(&firewall, server.port())? else { return Ok(None) };
    // The session knows only its translated port, so it may have come in by any other.
    let family = if server.is_ipv4() { Family::V4 } else { Family::V6 };
    if firewall.translates_arrivals(family) && session.has_other_way(&firewall)? {
        return Ok(None);
    }
    let consequence = match harm {
        Harm::Cut => format!("would cut this SSH session, from {client} to {server}"),
        Harm::Barred => {
            format!("would keep {} from opening another SSH session to {server}", client.ip())
        }
    };
    Ok(Some(blame(&firewall, &outcome, &consequence)?.help(if confirming {
        "run `tsctl confirm` from a new session; without it the old rules come back"
    } else {
        "`tsctl rollback` undoes this load; with `--confirm 60` the kernel does so by itself"
    })))
}

fn placed(firewall: &Firewall<'_>, description: &str) -> Result<Packet> {
    let mut packet = describe(description).map_err(Diagnostic::new)?;
    firewall.interfaces.place(&mut packet);
    Ok(packet)
}

/// Whether the packet gets through on this host, where its queue may have no reader.
fn survives(outcome: &Outcome) -> bool {
    let Some(Decision { fate: Fate::Queue { number, bypass: false }, .. }) = outcome.decision
    else {
        return outcome.passes();
    };
    let queues = fs::read_to_string("/proc/net/netfilter/nfnetlink_queue").unwrap_or_default();
    queues.lines().any(|line| line.split_whitespace().next() == Some(&number.to_string()))
}

impl Session {
    /// What goes wrong first, if the client connects to `port` of the server's address.
    fn harm(self, firewall: &Firewall<'_>, port: u16) -> Result<Option<(Outcome, Harm)>> {
        let (Self { client, server }, dialled) = (self, SocketAddr::new(self.server.ip(), port));
        let mut opening = firewall.outcome(&self.opening(firewall, dialled)?)?;
        let follow = |description: String, connection| {
            let mut packet = placed(firewall, &format!("tcp {description}"))?;
            packet.connection = connection;
            packet.is_reply = packet.direction == Direction::Output;
            firewall.outcome(&packet)
        };
        // These rules neither mark nor translate the open session, unless it came in through them.
        let open = if dialled == server { Default::default() } else { opening.connection };
        for description in [
            format!("{client} > {dialled} ct established flags ack,psh"),
            format!("{server} > {client} ct established flags ack,psh hook output uid 0"),
        ] {
            let outcome = follow(description, open)?;
            if !survives(&outcome) {
                return Ok(Some((outcome, Harm::Cut)));
            }
        }
        if !self.is_reached_by(&opening, dialled) {
            opening.decision = opening.diverted_by.or(opening.decision);
        } else if survives(&opening) {
            let answer = format!("{server} > {client} ct established flags syn,ack hook output");
            let outcome = follow(answer, opening.connection)?;
            return Ok((!survives(&outcome)).then_some((outcome, Harm::Barred)));
        }
        Ok(Some((opening, Harm::Barred)))
    }

    fn opening(self, firewall: &Firewall<'_>, dialled: SocketAddr) -> Result<Packet> {
        placed(firewall, &format!("tcp {} > {dialled} ct new flags syn", self.client))
    }

    /// Whether NAT leaves the `opening` packet, which was sent to `dialled`, bound for the server.
    fn is_reached_by(self, opening: &Outcome, dialled: SocketAddr) -> bool {
        let destination = opening.translated.map_or(dialled, |flow| flow.destination);
        opening.direction == Direction::Input && destination.port() == self.server.port()
    }

    /// Whether NAT leads from another port to the server, and a session could go that way.
    fn has_other_way(self, firewall: &Firewall<'_>) -> Result<bool> {
        let mut packet = self.opening(firewall, self.server)?;
        for port in (1..=u16::MAX).filter(|&port| port != self.server.port()) {
            let dialled = SocketAddr::new(self.server.ip(), port);
            packet.data.set_end(End::Destination, dialled);
            let opening = firewall.outcome(&packet)?;
            if opening.passes() && self.is_reached_by(&opening, dialled) {
                return Ok(self.harm(firewall, port)?.is_none());
            }
        }
        Ok(false)
    }

    /// `sudo` and `su` clear the environment, but the shell that ran them still has it.
    fn find() -> Option<Self> {
        let own = std::env::var(VARIABLE).ok();
        Self::parse(&own.or_else(|| ancestors().find_map(variable))?)
    }

    fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split_whitespace().collect();
        let [client, client_port, server, server_port] = words[..] else { return None };
        let end = |address: &str, port: &str| {
            let address: IpAddr = address.split('%').next()?.parse().ok()?;
            Some(SocketAddr::new(address.to_canonical(), port.parse().ok()?))
        };
        let (client, server) = (end(client, client_port)?, end(server, server_port)?);
        (client.is_ipv4() == server.is_ipv4()).then_some(Self { client, server })
    }
}

/// Whether the session began in another network namespace, as under `ip netns exec`.
fn has_left_namespace() -> bool {
    let namespace = |process| fs::read_link(format!("/proc/{process}/ns/net")).ok();
    let login = ancestors().filter(|&process| variable(process).is_some()).last();
    login.and_then(namespace).is_some_and(|login| Some(login) != namespace(std::process::id()))
}

fn ancestors() -> impl Iterator<Item = u32> {
    let parent = |process: &u32| {
        let status = fs::read(format!("/proc/{process}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse().ok()
    };
    std::iter::successors(Some(std::os::unix::process::parent_id()), parent).take(MAX_ANCESTORS)
}

/// The value that `process` was started with.
fn variable(process: u32) -> Option<String> {
    let environment = fs::read(format!("/proc/{process}/environ")).ok()?;
    let value = environment
        .split(|&byte| byte == 0)
        .find_map(|entry| entry.strip_prefix(VARIABLE.as_bytes())?.strip_prefix(b"="))?;
    String::from_utf8(value.into()).ok()
}
