//! The files that tests read: the checkout's own, and public data kept beside it.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

/// The checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// `../shared/data/PATH`. If that is absent, the test [`lacks`] it.
pub fn shared(path: &str) -> Option<PathBuf> {
    let path = root().parent()?.join("shared/data").join(path);
    if path.exists() {
        return Some(path);
    }
    lacks(&path.display().to_string());
    None
}

/// Skips this test for want of `what`, which is data or a tool. With `TSFW_STRICT=1`, fails it.
pub fn lacks(what: &str) {
    assert!(!is_on("TSFW_STRICT"), "{what} is absent, and TSFW_STRICT lets no test skip for that");
    skip(&format!("{what} is absent"));
}

/// Says that this test is skipped, and `why`: it is long, or it is for another kernel.
///
/// Unlike `eprintln!`, it gets past the runner's capture.
pub fn skip(why: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let _ = writeln!(io::stderr(), "skipping {test}: {why}");
}

/// The entries of `directory`, sorted.
pub fn list(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// A file's text, unpacked if its name ends in `.gz`.
pub fn read(path: &Path) -> io::Result<String> {
    let mut file: Box<dyn Read> = Box::new(std::fs::File::open(path)?);
    if path.extension().is_some_and(|extension| extension == "gz") {
        file = Box::new(flate2::read::MultiGzDecoder::new(file));
    }
    io::read_to_string(file)
}

/// The twelve ClassBench sets whose names have this `ending`, or none without the public data.
pub fn classbench(ending: &str) -> Vec<PathBuf> {
    let Some(directory) = shared("classbench/rules") else { return Vec::new() };
    let mut paths = list(&directory);
    paths.retain(|path| path.to_string_lossy().ends_with(ending));
    assert_eq!(paths.len(), 12);
    paths
}

/// Whether `TSFW_THOROUGH` asks for the long form of the tests that have one.
pub fn thorough() -> bool {
    is_on("TSFW_THOROUGH")
}

fn is_on(variable: &str) -> bool {
    std::env::var_os(variable).is_some_and(|value| !value.is_empty() && value != "0")
}

/// Every file under `directory`, sorted.
pub fn walk(directory: &Path) -> Vec<PathBuf> {
    list(directory)
        .into_iter()
        .flat_map(|path| if path.is_dir() { walk(&path) } else { vec![path] })
        .collect()
}

/// Gives each Ethernet address that a published dump has blanked a value of its own.
pub fn fill_blanks(dump: &str) -> String {
    let mut parts = dump.split("XX:XX:XX:XX:XX:XX");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.enumerate().fold(first, |text, (number, part)| {
        text + &format!("02:00:00:01:{:02x}:{:02x}{part}", number >> 8, number & 0xff)
    })
}

/// Whether the guest runs the debug kernel, which is slow and pads every allocation.
pub fn is_debug_kernel() -> bool {
    Path::new("/sys/kernel/debug/kmemleak").exists()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use crate::command::Outcome;

    /// Set in the copy of this test that runs as a child.
    const CHILD: &str = "TSFW_KIT_CHILD";

    #[test]
    fn missing_data_fails_a_strict_run_only() {
        if std::env::var_os(CHILD).is_some() {
            return assert_eq!(super::shared("no such data"), None);
        }
        for (strict, status) in [("", 0), ("0", 0), ("1", 101)] {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args(["missing_data_fails", "--nocapture"]);
            let outcome = Outcome::of(command.env(CHILD, "1").env("TSFW_STRICT", strict), b"");
            assert_eq!(outcome.status, Some(status), "{outcome:?}");
            assert!(outcome.stderr.contains("no such data is absent"), "{outcome:?}");
        }
    }
}
