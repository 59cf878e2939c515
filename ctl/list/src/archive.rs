//! Which files of an archive are the list.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::source::{listed, Contents, Raw, Source};
use tsfw_input::unpack::Member;

use crate::pick::Picks;
use crate::spelling;

/// The files to read: the only one, those that were picked, or else the one that has addresses.
pub fn lists(
    Contents { name, mut members }: Contents,
    picks: &Picks,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Vec<Source>> {
    let has_several = members.len() > 1;
    let is_picked = |Member { path, .. }: &Member| {
        !path.is_empty() && (picks.names(path) || path.rsplit('/').any(|part| picks.names(part)))
    };
    let decode = |Member { path, bytes }| {
        let name = if has_several { format!("{name}:{path}").into() } else { name.clone() };
        (path, Raw { name, bytes }.decode())
    };
    let picked = members.iter().any(is_picked);
    members.retain(|member| !picked || is_picked(member));
    if picked || !has_several {
        return members.into_iter().map(|member| decode(member).1).collect();
    }

    let has_addresses = |source: &Source| source.lines().any(|line| spelling::occurs_in(line.text));
    let (lists, others): (Vec<_>, Vec<_>) = members
        .into_iter()
        .map(decode)
        .partition(|(_, source)| source.as_ref().is_ok_and(has_addresses));
    let paths = |files: &[(String, _)]| listed(files.iter().map(|(path, _)| path.as_str()));
    // A feed may have a file for each family, as in `drop-v4.txt` and `drop-v6.txt`.
    let stem = |path: &str| path.replace(['4', '6'], "");
    let is_one_list = match &lists[..] {
        [_] => true,
        [(a, _), (b, _)] => stem(a) == stem(b),
        _ => false,
    };
    if !is_one_list {
        let paths = paths(if lists.is_empty() { &others } else { &lists });
        return Err(Diagnostic::new(format!("{name} holds several files: {paths}"))
            .help(format!("name those to read: {}", picks.flag("FILE,..."))));
    }
    if !others.is_empty() {
        let paths = paths(&others);
        warnings.push(Diagnostic::new(format!("{name}: no addresses were found in {paths}")));
    }
    lists.into_iter().map(|(_, source)| source).collect()
}
