//! Host names in rules, which are looked up only if the user asks for it.

use std::io;
use std::net::{IpAddr, ToSocketAddrs};

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_model::Family;

use crate::source::quoted;

/// Finds the addresses of a host name.
pub type Resolver = fn(&str) -> io::Result<Vec<IpAddr>>;

/// The system's resolver, which asks the hosts file and DNS as nsswitch.conf says.
pub fn system(name: &str) -> io::Result<Vec<IpAddr>> {
    Ok((name, 0).to_socket_addrs()?.map(|socket| socket.ip()).collect())
}

/// Whether `text` is spelled as a host name is, and not as an address with a mistake in it.
pub fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        (1..64).contains(&label.len()) && !label.starts_with('-') && label.bytes().all(is_allowed)
    };
    let name = text.strip_suffix('.').unwrap_or(text);
    let last = name.rsplit('.').next().unwrap_or(name);
    name.len() < 254
        && name.split('.').all(is_label)
        && last.starts_with(|first: char| first.is_ascii_alphabetic())
}

/// See [`RuleOptions::addresses_of`](crate::reading::RuleOptions::addresses_of).
pub(crate) fn addresses_of(
    resolver: Option<Resolver>,
    (name, family): (&str, Family),
    origin: &Origin,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Vec<IpAddr>> {
    let about = |what: &str| Diagnostic::new(format!("{} {what}", quoted(name))).at(origin);
    let Some(resolver) = resolver else {
        return Err(about(
            "is not an IP address, and host names are looked up only with --resolve",
        )
        .lacking("a host name")
        .help("write the address, or pass --resolve"));
    };
    let mut addresses =
        resolver(name).map_err(|error| about(&format!("cannot be resolved: {error}")))?;
    addresses.retain(|address| address.is_ipv4() == (family == Family::V4));
    addresses.sort_unstable();
    addresses.dedup();
    if addresses.is_empty() {
        let version = if family == Family::V4 { 4 } else { 6 };
        return Err(about(&format!("has no IPv{version} address")));
    }
    let list = Vec::from_iter(addresses.iter().map(IpAddr::to_string)).join(", ");
    let note = about(&format!("resolved to {list}"));
    if !warnings.contains(&note) {
        warnings.push(note);
    }
    Ok(addresses)
}
