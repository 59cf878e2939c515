//! Knows the chains that other programs make, and keep changing, in nftables or iptables.
//!
//! They end up in every dump of a running host. A copy of them in tsfw goes stale.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::Ruleset;

/// The chain that Docker makes for the user's own rules. Those must not be left out.
const DOCKER_USER: &str = "DOCKER-USER";

/// A program that keeps chains of its own up to date.
struct Manager {
    name: &'static str,
    /// The names of its chains in any table. A final `*` stands for any ending.
    chains: &'static [&'static str],
    /// The names of its own tables in nftables.
    tables: &'static [&'static str],
    /// Whether its chains ban addresses, rather than let traffic through.
    bans: bool,
}

const fn passes(
    name: &'static str,
    chains: &'static [&'static str],
    tables: &'static [&'static str],
) -> Manager {
    Manager { name, chains, tables, bans: false }
}

const fn bans(
    name: &'static str,
    chains: &'static [&'static str],
    tables: &'static [&'static str],
) -> Manager {
    Manager { name, chains, tables, bans: true }
}

const MANAGERS: &[Manager] = &[
    passes("Docker", &["DOCKER", "DOCKER-*"], &["docker-bridges"]),
    passes("Podman", &["NETAVARK_*", "NETAVARK-*"], &["netavark"]),
    passes("CNI (Podman or Kubernetes)", &["CNI-*", "cni-*"], &["cni_*"]),
    passes("libvirt", &["LIBVIRT_*", "libvirt-*"], &["libvirt_*", "libvirt"]),
    passes("Tailscale", &["ts-input", "ts-forward", "ts-postrouting"], &[]),
    passes("kube-router", &["KUBE-ROUTER-*", "KUBE-NWPLCY-*", "KUBE-POD-FW-*"], &[]),
    passes("Kubernetes (kube-proxy)", &["KUBE-*"], &["kube-proxy"]),
    passes("Calico", &["cali-*"], &["calico"]),
    passes("Cilium", &["CILIUM_*"], &[]),
    passes("Flannel", &["FLANNEL-*"], &["flannel-*"]),
    passes("LXD or Incus", &[], &["lxd", "incus"]),
    passes("miniupnpd", &["MINIUPNPD*", "miniupnpd"], &["miniupnpd"]),
    bans("fail2ban", &["f2b-*", "fail2ban-*"], &["f2b-table", "fail2ban"]),
    bans("CrowdSec", &["CROWDSEC_*"], &["crowdsec", "crowdsec6"]),
    bans("SSHGuard", &["sshguard"], &["sshguard"]),
];

impl Manager {
    fn of(table: &str, chain: &str) -> Option<&'static Self> {
        let names = |patterns: &[&str], name: &str| {
            patterns.iter().any(|pattern| match pattern.strip_suffix('*') {
                Some(start) => name.starts_with(start),
                None => name == *pattern,
            })
        };
        let mut managers = MANAGERS.iter().filter(|_| chain != DOCKER_USER);
        managers.find(|it| names(it.tables, table) || names(it.chains, chain))
    }

    fn advice(&self) -> String {
        let name = self.name;
        let caveat = match self.bans {
            true => "its bans go on working there",
            false => "a packet must pass both firewalls, so accept its traffic here too",
        };
        let spared =
            if name == "Docker" { format!(" (but not {DOCKER_USER})") } else { String::new() };
        format!(
            "{name} keeps its own chains up to date beside tsfw, so they{spared} and the jumps to them \
             need not be in this file; {caveat}"
        )
    }
}

/// A warning for each program whose chains are in `ruleset`.
pub fn copies(ruleset: &Ruleset) -> Vec<Diagnostic> {
    let (mut seen, mut warnings) = (Vec::new(), Vec::new());
    for chain in &ruleset.chains {
        let manager = Manager::of(&ruleset.tables[chain.table].name, &chain.name);
        let Some(manager) = manager.filter(|it| !seen.contains(&it.name)) else { continue };
        seen.push(manager.name);
        let harm = match manager.bans {
            true => "the bans in it never end",
            false => "what it sets up later may be cut off",
        };
        let message = format!(
            "chain `{}` belongs to {}, which never updates this copy: {harm}",
            chain.name, manager.name
        );
        warnings.push(Diagnostic::new(message).at(&chain.origin).help(manager.advice()));
    }
    warnings
}

/// Adds to the refusal of a feature in another program's `chain` that the chain can be left out.
pub fn advise<T>(result: Result<T>, table: &str, chain: &str) -> Result<T> {
    result.map_err(|error| match Manager::of(table, chain) {
        Some(manager) if error.feature().is_some() => error.help(manager.advice()),
        _ => error,
    })
}
