//! Tells whoever loads rules over SSH that they are about to be shut out.

use std::io::{self, IsTerminal};
use std::thread::sleep;
use std::time::Duration;

use tsfw_common::diagnostic::Result;
use tsfw_image::Image;
use tsfw_simulate::warn;

use super::output::Output;

/// Time for the warning to leave this host while it still can.
const DELIVERY: Duration = Duration::from_millis(300);

/// Time for a person to read it and think again.
const REFLECTION: Duration = Duration::from_secs(5);

/// `confirming`: the kernel will undo the load unless it is confirmed.
pub fn warn(image: &Image, confirming: bool, out: &mut Output) -> Result<()> {
    let Some(warning) = warn::lockout(image, confirming)? else { return Ok(()) };
    out.warn(&warning);
    if confirming || !io::stderr().is_terminal() {
        sleep(DELIVERY);
    } else {
        out.note(&format!("loading in {} s; Ctrl-C stops it", REFLECTION.as_secs()));
        sleep(REFLECTION);
    }
    Ok(())
}
