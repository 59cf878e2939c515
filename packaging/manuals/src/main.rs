//! Writes the man pages and shell completions of `tsctl` under a directory such as `/usr/share`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use clap::Command;
use clap_complete::{Generator, Shell};
use clap_mangen::Man;

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/tsctl"),
    (Shell::Fish, "fish/vendor_completions.d/tsctl.fish"),
    (Shell::Zsh, "zsh/site-functions/_tsctl"),
];

/// The sections of the main page that `--help` does not have.
const ENDING: &str = include_str!("ending.roff");

fn create(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::create(path)
}

fn write_page(share: &Path, command: &Command, ending: &str) -> io::Result<()> {
    let source = concat!("tsfw ", env!("CARGO_PKG_VERSION"));
    let page = Man::new(command.clone()).section("8").source(source);
    let mut file = create(&share.join("man/man8").join(page.get_filename()))?;
    page.render(&mut file)?;
    file.write_all(ending.as_bytes())
}

fn main() -> io::Result<()> {
    let share = std::env::args_os().nth(1).ok_or(io::Error::other("usage: tsfw-manuals DIR"))?;
    let share = Path::new(&share);
    let mut tsctl = tsctl::command().bin_name("tsctl").disable_help_subcommand(true);
    tsctl.build();
    for (shell, path) in COMPLETIONS {
        shell.try_generate(&tsctl, &mut create(&share.join(path))?)?;
    }
    write_page(share, &tsctl, ENDING)?;
    let see_also = ".SH \"SEE ALSO\"\n.BR tsctl (8)\n";
    tsctl.get_subcommands().try_for_each(|command| write_page(share, command, see_also))
}
