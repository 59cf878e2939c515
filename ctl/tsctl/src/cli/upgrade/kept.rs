//! The earlier copies of `tsctl`, which `packaging/upgrade.sh` keeps as `/var/lib/tsfw/tsctl-N`.
//! N is the version of a copy's tables.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use nix::libc::{S_ISVTX, S_IWGRP, S_IWOTH};
use nix::unistd::geteuid;
use tsfw_common::diagnostic::{Context, Diagnostic, Result};

const DIRECTORY: &str = "var/lib/tsfw";
const PREFIX: &str = "tsctl-";

/// The directory of the copies.
pub struct Kept(PathBuf);

impl Kept {
    /// Those of this machine. Nothing in the environment can name another place.
    pub fn installed() -> Self {
        Self::under(Path::new("/"))
    }

    /// Those of the system whose files are under `root`.
    pub fn under(root: &Path) -> Self {
        Self(root.join(DIRECTORY))
    }

    /// The copy for `version`, if it is safe to run.
    pub fn find(&self, version: u32) -> Result<PathBuf> {
        let name = self.0.join(format!("{PREFIX}{version}"));
        // With the links resolved, the path that is checked is the path that is run.
        let program = match fs::canonicalize(&name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Diagnostic::new(format!("there is no {}", name.display())));
            }
            resolved => resolved.context(format_args!("{} cannot be read", name.display()))?,
        };
        // A copy under the wrong name would otherwise run itself for ever.
        if env::current_exe().is_ok_and(|this| this == program) {
            return Err(Diagnostic::new(format!("{} is this very tsctl", name.display())));
        }
        program.ancestors().try_for_each(|path| ensure_protected(path, &name))?;
        Ok(program)
    }

    /// Removes the copies that a module of `version` has no use for, as far as the caller may.
    ///
    /// The copy for `version` itself stays: an upgrade that is under way has just made it.
    pub fn remove_all_but(&self, version: u32) {
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse().ok());
            if number.is_some_and(|number: u32| number != version) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

/// Fails if anyone but root and the caller could change `path`, which is on the way to `copy`.
fn ensure_protected(path: &Path, copy: &Path) -> Result<()> {
    let metadata = fs::metadata(path).context(format_args!("{} cannot be read", path.display()))?;
    let is_ours = [0, geteuid().as_raw()].contains(&metadata.uid());
    // In a sticky directory, others can add files of their own but cannot replace ours.
    let is_sticky = metadata.is_dir() && metadata.mode() & S_ISVTX != 0;
    if is_ours && (is_sticky || metadata.mode() & (S_IWGRP | S_IWOTH) == 0) {
        return Ok(());
    }
    let (copy, path) = (copy.display(), path.display());
    Err(Diagnostic::new(format!("{copy} is not safe to run: others than root can change {path}")))
}
