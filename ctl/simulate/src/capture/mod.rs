//! Packet captures: from a [file] through its [link] layer to IP packets, with
//! [fragments] matched to their datagrams.

mod file;
mod fragments;
mod link;

use std::path::Path;

use serde::Serialize;
use tsfw_common::diagnostic::{Diagnostic, Result};

use self::file::{Capture, Frame};
use self::fragments::Reassembly;
use self::link::Unusable;
use crate::Packet;

/// How many frames a capture has, and what is odd about them.
#[derive(Default, Serialize)]
pub struct FrameCounts {
    pub frames: u64,
    /// Skipped: ARP and the like.
    pub not_ip: u64,
    /// Skipped: the kernel would drop them before any hook, or their IP header was not captured.
    pub malformed: u64,
    /// Skipped: their link type is unknown.
    pub unknown_link: u64,
    /// Judged with zeros for the bytes that were not captured.
    pub snapped: u64,
    /// Judged singly, as the rest of their datagram is missing.
    pub lone_fragments: u64,
    /// Whether the file is cut short or damaged after these frames.
    pub cut_short: bool,
}

/// Hands each IP packet of the capture at `path` to `take`.
pub fn read(
    path: &Path,
    warnings: &mut Vec<Diagnostic>,
    mut take: impl FnMut(Packet) -> Result<()>,
) -> Result<FrameCounts> {
    let (mut counts, mut reassembly) = (FrameCounts::default(), Reassembly::default());
    let (mut capture, mut start, mut unknown) = (Capture::open(path)?, None, None);
    let flaw = capture.frames(|frame: Frame<'_>| {
        counts.frames += 1;
        match link::unwrap(&frame) {
            Ok(mut packet) => {
                packet.time = frame.time.saturating_sub(*start.get_or_insert(frame.time));
                counts.snapped += u64::from(packet.data.known.len() < packet.data.size as usize);
                return reassembly.add(packet, &mut take);
            }
            Err(Unusable::NotIp) => counts.not_ip += 1,
            Err(Unusable::Malformed) => counts.malformed += 1,
            Err(Unusable::UnknownLink) => {
                counts.unknown_link += 1;
                unknown = Some(frame.link);
            }
        }
        Ok(())
    })?;
    counts.lone_fragments = reassembly.finish(&mut take)?;

    if let Some(link) = unknown {
        let problem = Diagnostic::new(format!("link type {link} is not supported"))
            .about(&capture.name)
            .help("capture on an Ethernet, tunnel or loopback interface, or on `any`");
        if counts.unknown_link == counts.frames {
            return Err(problem);
        }
        warnings.push(problem);
    }
    counts.cut_short = flaw.is_some();
    warnings.extend(flaw.map(|flaw| {
        Diagnostic::new(format!("{} {flaw} after frame {}", capture.name, counts.frames))
    }));
    Ok(counts)
}
