//! Whether an upgrade waits for the next boot.

use super::finding::Finding;
use super::machine::Machine;
use crate::cli::upgrade::{mismatch, remedy, OWN_VERSION};

/// Where Debian's packages, `tsfw-dkms` among them, note that they need a reboot.
const AWAITING_REBOOT: &str = "/run/reboot-required.pkgs";

pub fn pending(machine: &Machine<'_>) -> Option<Finding> {
    let cause = match machine.tables_version.filter(|&running| running != OWN_VERSION) {
        Some(running) => match machine.kept().find(running) {
            Ok(copy) => format!("{}, so commands go to {}", mismatch(running), copy.display()),
            Err(cause) => {
                let text = format!("{}, and {cause}", mismatch(running));
                return Some(Finding::lacking("upgrade", text, remedy(running)));
            }
        },
        None if package_awaits_reboot(machine) => "tsfw-dkms was upgraded while in use".into(),
        None => return None,
    };
    let help = match machine.module_is_installed() {
        true => "reboot when it suits you, once the module that came with this tsctl is installed",
        false => "do not reboot yet: this kernel has no module to load; run `dkms autoinstall`",
    };
    Some(Finding::lacking("upgrade", format!("a reboot is pending: {cause}"), help).excused(true))
}

fn package_awaits_reboot(machine: &Machine<'_>) -> bool {
    let packages = machine.read(AWAITING_REBOOT).unwrap_or_default();
    machine.module_is_loaded() && packages.lines().any(|name| name == "tsfw-dkms")
}
