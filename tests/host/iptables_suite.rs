//! iptables' own test cases: most of the valid rules load, and none of the invalid ones.

use std::path::Path;

use tsfw_kit::command::Workdir;
use tsfw_kit::files;

use crate::workdir;

/// A rule of the suite, as a dump of its own.
struct Case {
    dump: String,
    /// Whether iptables-legacy takes it.
    is_valid: bool,
}

/// The cases in the file at `path`. Those for both families are read for IPv4.
fn cases(path: &Path) -> Vec<Case> {
    let name = path.file_name().unwrap().to_str().unwrap();
    let program = match name.split('_').next().unwrap() {
        "libarpt" | "libebt" => return Vec::new(),
        "libip6t" => "ip6tables",
        _ => "iptables",
    };
    let text = files::read(path).unwrap();
    let (mut table, mut chain, mut cases) = ("filter", "INPUT", Vec::new());
    for line in text.lines().filter(|line| !line.starts_with(['#', '@', '%'])) {
        if let Some(chains) = line.strip_prefix(':') {
            chain = chains.split(',').next().unwrap();
        } else if let Some(name) = line.strip_prefix('*') {
            table = name;
        } else if let [rule, _saved, result, ref variant @ ..] = Vec::from_iter(line.split(';'))[..]
        {
            // A result that is given for iptables-nft is the opposite for iptables-legacy.
            let is_valid = (result == "OK") != (variant == ["NFT"]);
            let dump = format!("# {program}-save\n*{table}\n-A {chain} {rule}\nCOMMIT\n");
            cases.push(Case { dump, is_valid });
        }
    }
    cases
}

fn loads(dir: &Workdir, case: &Case) -> bool {
    let outcome = dir.tsctl_with_input("check -", &case.dump);
    assert!(matches!(outcome.status, Some(0 | 1)), "{}{}", case.dump, outcome.stderr);
    outcome.status == Some(0) && !outcome.stderr.contains("left out")
}

#[test]
fn valid_rules_load_and_invalid_ones_do_not() {
    let Some(suite) = files::shared("suites/iptables-ext") else { return };
    let dir = workdir();
    let all = files::list(&suite).into_iter().flat_map(|path| cases(&path));
    let (valid, invalid): (Vec<_>, Vec<_>) = all.partition(|case| case.is_valid);
    let loaded = valid.iter().filter(|case| loads(&dir, case)).count();
    println!("{loaded} of {} valid rules load; {} are invalid", valid.len(), invalid.len());

    // The suite is newer than iptables 1.8.9, which takes a UDP range that ends before it starts.
    let is_new =
        |dump: &&str| dump.contains("-m udp --sport 4:3") || dump.contains("-m udp --dport 4:3");
    let taken = invalid.iter().filter(|case| loads(&dir, case)).map(|case| &*case.dump);
    let taken = taken.filter(|dump| !is_new(dump));
    let taken = String::from_iter(taken);
    assert!(taken.is_empty(), "these invalid rules load:\n{taken}");
    assert!(loaded > 0 && 100 * loaded >= 60 * valid.len(), "{loaded} of {}", valid.len());
}
