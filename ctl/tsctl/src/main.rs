//! The `tsctl` command.

fn main() -> std::process::ExitCode {
    tsctl::main()
}
