//! `doctor`: whether this machine can run the module, and what to do about each lack.
//!
//! It only looks. In particular it uses netlink only if the module is there, as that would load it.

mod building;
mod finding;
mod loading;
mod machine;
#[cfg(test)]
mod tests;
mod upgrading;

use serde_json::json;
use tsfw_common::diagnostic::{Diagnostic, Result};

use self::finding::{Finding, Status};
use self::machine::Machine;
use super::output::Output;

fn examine(machine: &Machine<'_>) -> Vec<Finding> {
    let kernel = loading::kernel(machine);
    // The rest would be advice about a kernel that has to go.
    if kernel.status == Status::Lacking {
        return vec![kernel];
    }
    let built = machine.module_is_loaded() || machine.module_is_installed();
    let mut findings = vec![kernel];
    findings.extend(building::needs(machine).into_iter().map(|need| need.excused(built)));
    findings.extend([loading::signing(machine), loading::module(machine)]);
    findings.extend(upgrading::pending(machine));
    findings
}

pub fn run(out: &mut Output) -> Result<()> {
    let machine = Machine::this();
    let findings = examine(&machine);
    let ready = findings.iter().all(|finding| finding.status != Status::Lacking);
    if out.json {
        out.value(&json!({ "ready": ready, "release": machine.release, "checks": findings }))?;
    } else {
        findings.iter().try_for_each(|finding| print(finding, out))?;
    }
    match ready {
        true => Ok(()),
        false => Err(Diagnostic::new("this machine cannot run tsfw yet")),
    }
}

fn print(Finding { check, status, text, help }: &Finding, out: &mut Output) -> Result<()> {
    let status = format!("{status:?}").to_lowercase();
    out.line(format_args!("{status:8} {check:8} {text}"))?;
    help.iter().try_for_each(|help| out.line(format_args!("{:17} {help}", "")))
}
