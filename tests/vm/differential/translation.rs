//! What a comparison does about packets that NAT has changed.

use etherparse::checksum::Sum16BitWords;
use etherparse::{LaxSlicedPacket, TransportSlice};

use super::rig::Sighting;

/// Where a TCP or UDP packet has its ports, and its checksum.
fn offsets(packet: &[u8]) -> Option<(usize, usize)> {
    let (header, checksum) = match LaxSlicedPacket::from_ip(packet).ok()?.transport? {
        TransportSlice::Tcp(tcp) => (tcp.slice(), 16),
        TransportSlice::Udp(udp) => (udp.slice(), 6),
        _ => return None,
    };
    let ports = header.as_ptr().addr() - packet.as_ptr().addr();
    Some((ports, ports + checksum))
}

/// If a source port is taken or out of range, the kernel draws another at random. Where both
/// hosts have changed it, each to its own, this blanks it. Returns whether it has.
pub fn hide_drawn_ports(sent: &[u8], expected: &mut [Sighting], seen: &mut [Sighting]) -> bool {
    let port = |packet: &[u8]| offsets(packet).map(|(at, _)| [packet[at], packet[at + 1]]);
    let mut is_drawn = false;
    for (theirs, ours) in expected.iter_mut().zip(seen) {
        let [Some(a), Some(b), Some(c)] = [sent, &theirs.packet, &ours.packet].map(port) else {
            continue;
        };
        if a != b && a != c && b != c {
            is_drawn = true;
            for packet in [&mut theirs.packet, &mut ours.packet] {
                let (port, checksum) = offsets(packet).unwrap();
                [port, checksum].into_iter().for_each(|at| packet[at..at + 2].fill(0));
            }
        }
    }
    is_drawn
}

/// The answer to a TCP or UDP packet that was `seen` leaving, if NAT has changed it from `sent`.
pub fn answer(sent: &[u8], seen: &[u8]) -> Option<Vec<u8>> {
    let (addresses, size) = if sent[0] >> 4 == 4 { (12, 4) } else { (8, 16) };
    let ports = addresses + 2 * size;
    let is_plain = |packet| offsets(packet).is_some_and(|(at, _)| at == ports);
    let ends = addresses..ports + 4;
    let is_same_packet = sent.len() == seen.len() && is_plain(sent) && is_plain(seen);
    if !is_same_packet || sent[ends.clone()] == seen[ends.clone()] {
        return None;
    }
    // The transport checksum does not depend on the order of addresses and ports.
    let mut answer = seen.to_vec();
    let (addresses, ports) = answer[ends].split_at_mut(2 * size);
    addresses.rotate_left(size);
    ports.rotate_left(2);
    if size == 4 {
        answer[10..12].fill(0);
        let sum = Sum16BitWords::new().add_slice(&answer[..20]).ones_complement();
        answer[10..12].copy_from_slice(&sum.to_ne_bytes());
    }
    Some(answer)
}
