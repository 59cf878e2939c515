//! Finds rules that would cut the SSH session that loads them.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::Image;

use super::blame::blame;
use crate::interfaces::Interfaces;
use crate::{describe, Firewall};

const VARIABLE: &str = "SSH_CONNECTION";

/// How many ancestors are asked for it.
const MAX_ANCESTORS: usize = 32;

struct Session {
    client: SocketAddr,
    server: SocketAddr,
}

/// A warning, if this process runs in an SSH session that `image` would cut, or keep
/// from being opened again. `confirming`: the load will undo itself unless confirmed.
pub fn lockout(image: &Image, confirming: bool) -> Result<Option<Diagnostic>> {
    let Some(Session { client, server }) = Session::find() else { return Ok(None) };
    let interfaces = Interfaces::read();
    if interfaces.holding(server.ip()).is_none() && has_left_namespace() {
        return Ok(None);
    }
    let cuts = format!("would cut this SSH session, from {client} to {server}");
    let bars = format!("would keep {} from opening another SSH session to {server}", client.ip());
    let packets = [
        (format!("tcp {client} > {server} ct established flags ack,psh"), &cuts),
        (format!("tcp {server} > {client} ct established flags ack,psh hook output uid 0"), &cuts),
        (format!("tcp {client} > {server} ct new flags syn"), &bars),
        (format!("tcp {server} > {client} ct established flags syn,ack hook output"), &bars),
    ];
    let firewall = Firewall::new(image, Duration::ZERO)?;
    for (description, consequence) in packets {
        let mut packet = describe(&description).map_err(Diagnostic::new)?;
        interfaces.place(&mut packet);
        let outcome = firewall.outcome(&packet)?;
        if !outcome.passes() {
            return Ok(Some(blame(&firewall, &outcome, consequence)?.help(if confirming {
                "run `tsctl confirm` from a new session; without it the old rules come back"
            } else {
                "`tsctl rollback` undoes this load; with `--confirm 60` the kernel does so by itself"
            })));
        }
    }
    Ok(None)
}

impl Session {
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
