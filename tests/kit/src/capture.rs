//! Capture files, written byte by byte.

/// The link type of bare IP packets.
pub const RAW: u16 = 101;
/// The link type of Ethernet frames.
pub const ETHERNET: u16 = 1;

/// A pcap file with a frame every millisecond, each cut to `snap` bytes.
pub fn pcap(link: u16, snap: usize, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, snap as u32, link.into()]);
    for (millis, frame) in (0..).zip(frames) {
        let kept = &frame[..frame.len().min(snap)];
        file.extend(words(&[millis / 1000, millis % 1000 * 1000, kept.len() as u32]));
        file.extend(words(&[frame.len() as u32]));
        file.extend(kept);
    }
    file
}

/// A pcap file of whole IP packets.
pub fn raw(packets: &[Vec<u8>]) -> Vec<u8> {
    pcap(RAW, 1 << 16, packets)
}

/// A pcapng file of one interface. Each frame comes with whether it was sent.
pub fn pcapng(link: u16, interface: &str, frames: &[(Vec<u8>, bool)]) -> Vec<u8> {
    let option = |code: u32, value: &[u8]| {
        [words(&[(value.len() as u32) << 16 | code]), padded(value), words(&[0])].concat()
    };
    let mut file = block(0x0a0d_0d0a, &[words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX])]);
    file.extend(block(1, &[words(&[link.into(), 0]), option(2, interface.as_bytes())]));
    for (millis, (frame, sent)) in (0..).zip(frames) {
        let head = words(&[0, 0, millis * 1000, frame.len() as u32, frame.len() as u32]);
        let direction = option(2, &words(&[if *sent { 2 } else { 1 }]));
        file.extend(block(6, &[head, padded(frame), direction]));
    }
    file
}

fn block(kind: u32, parts: &[Vec<u8>]) -> Vec<u8> {
    let body = parts.concat();
    let size = body.len() as u32 + 12;
    [words(&[kind, size]), body, words(&[size])].concat()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}
