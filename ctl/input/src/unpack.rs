//! Compressed files and archives, which are told by their first bytes and not by their names.

use std::io::{self, Cursor, Read};

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::StreamingDecoder;

/// How many times a file may be packed. A tar file inside gzip is packed twice.
const MAX_DEPTH: usize = 4;

/// The most memory that an xz file may ask for, in KiB. `xz -9` asks for 65 MiB.
const MAX_XZ_MEMORY: u32 = 256 << 10;

/// A file that is packed no further.
pub struct Member {
    /// Its path in the archive, or nothing if it came from none.
    pub path: String,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Packing {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
    Zip,
    Tar,
    Unsupported(&'static str),
}

impl Packing {
    fn of(bytes: &[u8]) -> Option<Self> {
        Some(match bytes {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Self::Xz,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Zip,
            [b'7', b'z', 0xbc, 0xaf, ..] => Self::Unsupported("7z"),
            [b'R', b'a', b'r', b'!', 0x1a, ..] => Self::Unsupported("rar"),
            [0x04, 0x22, 0x4d, 0x18, ..] => Self::Unsupported("lz4"),
            _ if matches!(bytes.get(257..265), Some(b"ustar\x0000" | b"ustar  \0")) => Self::Tar,
            _ => return None,
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
            Self::Zip => "zip",
            Self::Tar => "tar",
            Self::Unsupported(name) => name,
        }
    }
}

/// The files in `bytes`, without an archive's READMEs, licences and checksums.
///
/// All that is unpacked on the way, in every layer, counts towards the one `limit`.
pub fn unpack(bytes: Vec<u8>, limit: u64) -> io::Result<Vec<Member>> {
    let mut unpacker = Unpacker { limit, room: limit, members: Vec::new() };
    unpacker.add(String::new(), bytes, 0)?;
    Ok(unpacker.members)
}

struct Unpacker {
    limit: u64,
    /// What is left of the limit.
    room: u64,
    members: Vec<Member>,
}

impl Unpacker {
    fn add(&mut self, path: String, bytes: Vec<u8>, depth: usize) -> io::Result<()> {
        let Some(packing) = Packing::of(&bytes) else {
            self.members.push(Member { path, bytes });
            return Ok(());
        };
        if depth == MAX_DEPTH {
            return Err(io::Error::other(format!("it is packed more than {MAX_DEPTH} times")));
        }
        let members = self.open(packing, path, &bytes).map_err(|error| match error.kind() {
            io::ErrorKind::FileTooLarge => too_large(self.limit),
            io::ErrorKind::Unsupported => error,
            _ => io::Error::other(format!(
                "its {} data is damaged or cut short: {error}",
                packing.name()
            )),
        })?;
        drop(bytes);
        members.into_iter().try_for_each(|Member { path, bytes }| self.add(path, bytes, depth + 1))
    }

    /// Takes one layer off.
    fn open(&mut self, packing: Packing, path: String, packed: &[u8]) -> io::Result<Vec<Member>> {
        let bytes = match packing {
            Packing::Gzip => self.read(MultiGzDecoder::new(packed))?,
            Packing::Bzip2 => self.read(MultiBzDecoder::new(packed))?,
            Packing::Xz => self.read(XzReader::new_mem_limit(packed, true, MAX_XZ_MEMORY))?,
            Packing::Zstd => self.zstd(packed)?,
            Packing::Zip => return self.zip(packed),
            Packing::Tar => return self.tar(packed),
            Packing::Unsupported(name) => {
                return Err(unsupported(format!("it is packed with {name}; unpack it first")));
            }
        };
        Ok(vec![Member { path, bytes }])
    }

    fn read(&mut self, reader: impl Read) -> io::Result<Vec<u8>> {
        let bytes = read_up_to(reader, self.room)?;
        self.room -= bytes.len() as u64;
        Ok(bytes)
    }

    /// The decoder takes one frame at a time, and leaves it to us to compare the checksums.
    fn zstd(&mut self, mut packed: &[u8]) -> io::Result<Vec<u8>> {
        let mut frames = Vec::new();
        while !packed.is_empty() {
            match StreamingDecoder::new(&mut packed) {
                Ok(mut frame) => {
                    frames.push(self.read(&mut frame)?);
                    let stated = frame.decoder.get_checksum_from_data();
                    if stated.is_some() && stated != frame.decoder.get_calculated_checksum() {
                        return Err(io::Error::other("the checksum is wrong"));
                    }
                }
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    packed = packed.get(length as usize..).ok_or(io::ErrorKind::UnexpectedEof)?
                }
                Err(error) => return Err(io::Error::other(error)),
            }
            frames.pop_if(|frame| frame.is_empty());
        }
        Ok(if frames.len() == 1 { frames.remove(0) } else { frames.concat() })
    }

    fn zip(&mut self, packed: &[u8]) -> io::Result<Vec<Member>> {
        let mut archive = zip::ZipArchive::new(Cursor::new(packed))?;
        if archive.file_names().any(|name| matches!(name, "[Content_Types].xml" | "mimetype")) {
            return Err(unsupported("it is a spreadsheet or a document; save it as CSV or text"));
        }
        let mut members = Vec::new();
        for index in 0..archive.len() {
            let file = archive.by_index(index)?;
            if file.is_file() && !is_paperwork(file.name()) {
                members.push(Member { path: file.name().into(), bytes: self.read(file)? });
            }
        }
        Ok(members)
    }

    fn tar(&mut self, packed: &[u8]) -> io::Result<Vec<Member>> {
        // Without its closing block, a file that was cut between two members would look whole.
        if !packed.ends_with(&[0; 512]) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut members = Vec::new();
        for file in tar::Archive::new(packed).entries()? {
            let file = file?;
            let path = String::from_utf8_lossy(&file.path_bytes()).into_owned();
            if file.header().entry_type().is_file() && !is_paperwork(&path) {
                let path = path.trim_start_matches("./").into();
                members.push(Member { path, bytes: self.read(file)? });
            }
        }
        Ok(members)
    }
}

/// Whether the file at `path` only accompanies what an archive is for.
fn is_paperwork(path: &str) -> bool {
    const NAMES: [&str; 8] = [
        "readme",
        "license",
        "licence",
        "copying",
        "copyright",
        "changelog",
        "md5sum",
        "sha256sum",
    ];
    const ENDINGS: [&str; 7] = [".md", ".pdf", ".asc", ".sig", ".md5", ".sha1", ".sha256"];
    let name = path.rsplit('/').next().unwrap_or(path).to_ascii_lowercase();
    name.starts_with('.')
        || NAMES.iter().any(|start| name.starts_with(start))
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Left to itself, `read_to_end` would double its buffer to twice the `limit`.
pub fn read_up_to(mut reader: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while bytes.len() as u64 <= limit {
        let room = bytes.len().max(1 << 13).min(limit as usize + 1 - bytes.len());
        bytes.try_reserve_exact(room)?;
        if reader.by_ref().take(room as u64).read_to_end(&mut bytes)? < room {
            bytes.shrink_to_fit();
            return Ok(bytes);
        }
    }
    Err(too_large(limit))
}

fn too_large(limit: u64) -> io::Error {
    io::Error::new(io::ErrorKind::FileTooLarge, format!("it holds more than {} MiB", limit >> 20))
}

fn unsupported(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why.into())
}
