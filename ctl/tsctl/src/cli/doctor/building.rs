//! Whether the module can be built for the running kernel, by `scripts/kbuild`.

use super::finding::Finding;
use super::machine::Machine;

pub fn needs(machine: &Machine<'_>) -> Vec<Finding> {
    let compiler = matching_rustc(machine);
    let mut findings = vec![headers(machine)];
    findings.extend(rustc(machine, compiler.as_deref()));
    findings.push(bindgen(machine));
    if machine.has(&machine.module_file("build/rust/libkernel.rmeta")) {
        findings.push(Finding::ok("source", "not needed: the headers have Rust metadata"));
    } else {
        findings.extend(compiler.map(|compiler| library(machine, &compiler)));
        findings.push(source(machine));
    }
    findings
}

fn headers(machine: &Machine<'_>) -> Finding {
    let directory = machine.module_file("build");
    if machine.has(&format!("{directory}/.config")) {
        return Finding::ok("headers", directory);
    }
    let help = format!("install linux-headers-{}", machine.release);
    Finding::lacking("headers", format!("none in {directory}"), help)
}

/// The program that is the very compiler that built the kernel.
fn matching_rustc(machine: &Machine<'_>) -> Option<String> {
    let wanted = machine.option("RUSTC_VERSION_TEXT")?;
    let (series, _) = wanted.split(' ').nth(1)?.rsplit_once('.')?;
    ["rustc".into(), "/usr/bin/rustc".into(), format!("rustc-{series}")]
        .into_iter()
        .find(|name| machine.ask(name, &["--version"]).as_deref() == Some(wanted))
}

fn rustc(machine: &Machine<'_>, compiler: Option<&str>) -> Option<Finding> {
    let wanted = machine.option("RUSTC_VERSION_TEXT")?;
    if compiler.is_some() {
        return Some(Finding::ok("rustc", wanted));
    }
    let found = machine.ask("rustc", &["--version"]).unwrap_or("none".into());
    let help = format!("install the distribution's {wanted}");
    Some(Finding::lacking("rustc", format!("not the one that built the kernel: {found}"), help))
}

fn bindgen(machine: &Machine<'_>) -> Finding {
    let wanted = machine.option("BINDGEN_VERSION_TEXT");
    let help = format!("install {}", wanted.unwrap_or("bindgen"));
    match machine.ask("bindgen", &["--version"]) {
        None => Finding::lacking("bindgen", "not installed", help),
        Some(found) if wanted.is_none_or(|wanted| wanted == found) => Finding::ok("bindgen", found),
        Some(found) => {
            let text = format!("{found} did not build the kernel, but may do");
            Finding::lacking("bindgen", text, help).excused(true)
        }
    }
}

fn library(machine: &Machine<'_>, compiler: &str) -> Finding {
    let sysroot = machine.ask(compiler, &["--print", "sysroot"]).unwrap_or_default();
    let directory = format!("{sysroot}/lib/rustlib/src/rust/library");
    match machine.has(&directory) {
        true => Finding::ok("rust-src", directory),
        false => Finding::lacking("rust-src", format!("none in {directory}"), "install rust-src"),
    }
}

fn source(machine: &Machine<'_>) -> Finding {
    let (major, minor) = machine.series();
    let package = format!("linux-source-{major}.{minor}");
    let tarball = format!("/usr/src/{package}.tar.xz");
    if !machine.has(&tarball) {
        let text = format!("the Rust metadata must be made from {tarball}, which is missing");
        return Finding::lacking("source", text, format!("install {package}"));
    }
    let version = |package: &str| machine.ask("dpkg-query", &["-Wf", "${Version}", package]);
    match (version(&package), version(&format!("linux-headers-{}", machine.release))) {
        (Some(source), Some(kernel)) if source != kernel => Finding::lacking(
            "source",
            format!("{package} is {source}, but the kernel is {kernel}"),
            format!("boot the kernel of that version, or install {package}={kernel}"),
        ),
        _ => Finding::ok("source", tarball),
    }
}
