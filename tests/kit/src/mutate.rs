//! Seeded damage to text and to bytes.

use fastrand::Rng;

/// Numbers at which something tends to overflow.
const EDGES: [u64; 16] = [
    0,
    1,
    2,
    15,
    32,
    33,
    64,
    128,
    129,
    255,
    256,
    0xffff,
    0x1_0000,
    0x7fff_ffff,
    0xffff_ffff,
    u64::MAX,
];

/// Pieces of syntax, and characters that trip up whoever counts bytes.
const SIGNS: [&str; 24] = [
    "",
    " ",
    "\n",
    "{",
    "}",
    "{ }",
    "(",
    ")",
    ",",
    ".",
    ":",
    "-",
    "/",
    "!",
    "\"",
    "\"\"",
    "*",
    "|",
    "\\",
    "@",
    "$",
    ";",
    "é",
    "\u{1f525}",
];

/// Changes a few of `bytes`, and leaves their number alone.
pub fn bytes(bytes: &mut [u8], rng: &mut Rng) {
    for _ in 0..rng.usize(1..4).min(bytes.len()) {
        // Half of it goes where the headers are.
        let end = if rng.bool() { bytes.len().min(128) } else { bytes.len() };
        let at = rng.usize(..end);
        let width = (1 << rng.usize(..4)).min(bytes.len() - at);
        match rng.u8(..5) {
            0 => bytes[at] ^= 1 << rng.u8(..8),
            1 => bytes[at] = bytes[at].wrapping_add_signed(rng.i8(-2..=2)),
            2 => bytes[at] = rng.u8(..),
            3 => bytes[at..][..width].copy_from_slice(&pick(&EDGES, rng).to_le_bytes()[..width]),
            _ => {
                let from = rng.usize(..=bytes.len() - width);
                bytes.copy_within(from..from + width, at);
            }
        }
    }
}

/// Changes a few bytes of `file`, or cuts it short.
pub fn binary(file: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut file = file.to_vec();
    match rng.u8(..8) {
        0 => file.truncate(rng.usize(..=file.len())),
        _ => bytes(&mut file, rng),
    }
    file
}

/// Replaces, moves or drops a few words or lines of `file`.
pub fn text(file: &[u8], rng: &mut Rng) -> Vec<u8> {
    let parts = rng.u8(..8);
    let together = |a: &u8, b: &u8| match parts {
        0 => *a != b'\n',
        1..4 => a.is_ascii_whitespace() == b.is_ascii_whitespace(),
        _ => a.is_ascii_alphanumeric() && b.is_ascii_alphanumeric(),
    };
    let mut pieces: Vec<Vec<u8>> = file.chunk_by(together).map(Vec::from).collect();
    for _ in 0..rng.usize(1..3).min(pieces.len()) {
        let (at, other) = (rng.usize(..pieces.len()), pick(&pieces, rng).clone());
        let is_number = pieces[at].first().is_some_and(u8::is_ascii_digit);
        match rng.u8(..8) {
            0..5 if is_number => pieces[at] = pick(&EDGES, rng).to_string().into(),
            0..3 => pieces[at] = other,
            3 => pieces.insert(at, other),
            4 => pieces[at] = pick(&SIGNS, rng).as_bytes().into(),
            5 => pieces[at].extend(pick(&SIGNS, rng).as_bytes()),
            6 => pieces[at] = binary(&pieces[at], rng),
            _ => pieces[at].clear(),
        }
    }
    pieces.concat()
}

/// One of `items`.
pub fn pick<'a, T>(items: &'a [T], rng: &mut Rng) -> &'a T {
    &items[rng.usize(..items.len())]
}
