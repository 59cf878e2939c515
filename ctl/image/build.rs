//! Turns the constants of the uapi header into Rust, without needing clang.

use std::path::Path;
use std::{env, fs, io};

const HEADER: &str = "../../include/uapi/linux/tsfw.h";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={HEADER}");
    let mut constants = String::new();
    // The type and the next value of the enum that the line is in.
    let mut members = None;
    for line in fs::read_to_string(HEADER)?.lines() {
        let words: Vec<_> = line.split([' ', '\t', ',']).filter(|word| !word.is_empty()).collect();
        let mut define = |name: &str, kind: &str, value: &str| {
            if let Some(name) = name.strip_prefix("TSFW_") {
                constants += &format!("pub const {name}: {kind} = {value};\n");
            }
        };
        match (&words[..], &mut members) {
            (["#define", name, text], _) if text.starts_with('"') => define(name, "&str", text),
            (["#define", name, number], _) => define(name, "u32", number),
            (["enum", "tsfw_cmd", "{"], _) => members = Some(("u8", 0)),
            (["enum", _, "{"], _) => members = Some(("u16", 0)),
            (["};"], _) => members = None,
            ([name, ..], Some((kind, next))) if name.starts_with("TSFW_") => {
                assert!(!line.contains('='), "{name} must take the next value");
                define(name, kind, &next.to_string());
                *next += 1;
            }
            _ => {}
        }
    }
    let out = env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR");
    fs::write(Path::new(&out).join("uapi.rs"), constants)
}
