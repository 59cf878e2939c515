//! The frames of a pcap or pcapng file, read as a stream.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use pcap_parser::traits::PcapReaderIterator;
use pcap_parser::{Block, EnhancedPacketBlock, OptionCode, PcapBlockOwned, PcapError};
use tsfw_common::diagnostic::{Context, Diagnostic, Result};

/// The room for blocks at first, and once a larger one has come.
const BUFFER: usize = 1 << 17;
const MAX_BLOCK: usize = 1 << 24;

/// The parser wants the file's whole header from its first read, which a pipe does not promise.
const HEAD: u64 = 1 << 16;

type Stream = Box<dyn Read + Send>;

/// What was captured of one frame.
pub struct Frame<'a> {
    /// Its `LINKTYPE_*` number.
    pub link: u16,
    pub interface: Option<&'a str>,
    /// Whether the capture says that this host sent it.
    pub outgoing: bool,
    pub time: Duration,
    pub bytes: &'a [u8],
    /// Its size on the wire.
    pub size: u32,
}

struct Interface {
    link: u16,
    name: Option<String>,
    ticks_per_second: u64,
}

impl Interface {
    fn frame<'a>(&'a self, ticks: u64, bytes: &'a [u8], captured: u32, size: u32) -> Frame<'a> {
        let nanos = u128::from(ticks) * 1_000_000_000 / u128::from(self.ticks_per_second);
        Frame {
            link: self.link,
            interface: self.name.as_deref(),
            outgoing: false,
            time: Duration::from_nanos(nanos as u64),
            bytes: bytes.get(..captured as usize).unwrap_or(bytes),
            size,
        }
    }
}

pub struct Capture {
    pub name: String,
    reader: Box<dyn PcapReaderIterator + Send>,
}

impl Capture {
    /// Opens the file at `path`, which may be gzipped, or standard input if that is `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, stream): (String, Stream) = if path == Path::new("-") {
            ("<stdin>".into(), Box::new(io::stdin()))
        } else {
            let name = path.display().to_string();
            let file = File::open(path).context(format_args!("cannot open {name}"))?;
            (name, Box::new(file))
        };
        let stream = unpacked(stream).context(format_args!("cannot read {name}"))?;
        let reader = pcap_parser::create_reader(BUFFER, stream).map_err(|error| match error {
            PcapError::Eof => Diagnostic::new(format!("{name} is empty")),
            _ => Diagnostic::new(format!("{name} has no whole pcap or pcapng header"))
                .help("`tcpdump -w FILE` writes a capture"),
        })?;
        Ok(Self { name, reader })
    }

    /// Hands each frame to `take`. If the file ends badly, says how.
    pub fn frames(
        &mut self,
        mut take: impl FnMut(Frame<'_>) -> Result<()>,
    ) -> Result<Option<&'static str>> {
        let mut interfaces = Vec::new();
        loop {
            match self.reader.next() {
                Ok((size, block)) => {
                    match frame(&block, &mut interfaces) {
                        Ok(frame) => frame.map_or(Ok(()), &mut take)?,
                        Err(flaw) => return Ok(Some(flaw)),
                    }
                    drop(block);
                    self.reader.consume_noshift(size);
                }
                Err(PcapError::Incomplete(_)) => {
                    if self.reader.refill().is_err() {
                        return Ok(Some("cannot be read"));
                    }
                }
                Err(PcapError::BufferTooSmall) => {
                    if !self.reader.grow(MAX_BLOCK) {
                        return Ok(Some("is damaged"));
                    }
                }
                Err(PcapError::Eof) => return Ok(None),
                Err(PcapError::UnexpectedEof) => return Ok(Some("is cut short")),
                Err(_) => return Ok(Some("is damaged")),
            }
        }
    }
}

/// `stream` without its compression, if it has any.
fn unpacked(stream: Stream) -> io::Result<Stream> {
    let primed = |mut stream: Stream| {
        let mut head = Vec::new();
        // What came before an error is still worth reading, and the error will come again.
        let read = stream.by_ref().take(HEAD).read_to_end(&mut head);
        read.map(drop).or_else(|error| if head.is_empty() { Err(error) } else { Ok(()) })?;
        io::Result::Ok((head.starts_with(b"\x1f\x8b"), Box::new(Cursor::new(head).chain(stream))))
    };
    match primed(stream)? {
        (true, stream) => Ok(primed(Box::new(MultiGzDecoder::new(stream)))?.1),
        (false, stream) => Ok(stream),
    }
}

/// The frame in `block`, if it has one. Other blocks keep `interfaces` up to date.
fn frame<'a>(
    block: &'a PcapBlockOwned<'_>,
    interfaces: &'a mut Vec<Interface>,
) -> std::result::Result<Option<Frame<'a>>, &'static str> {
    const UNDESCRIBED: &str = "is damaged: it has a frame of an unknown interface";
    match block {
        PcapBlockOwned::LegacyHeader(header) => interfaces.push(Interface {
            // The upper bits tell of a checksum, which the IP length cuts off anyway.
            link: header.network.0 as u16,
            name: None,
            ticks_per_second: 10u64.pow(if header.is_nanosecond_precision() { 9 } else { 6 }),
        }),
        PcapBlockOwned::Legacy(packet) => {
            let interface = interfaces.first().ok_or(UNDESCRIBED)?;
            let ticks =
                u64::from(packet.ts_sec) * interface.ticks_per_second + u64::from(packet.ts_usec);
            return Ok(Some(interface.frame(ticks, packet.data, packet.caplen, packet.origlen)));
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => interfaces.clear(),
        PcapBlockOwned::NG(Block::InterfaceDescription(described)) => {
            let name = described.if_name().and_then(|name| name.ok());
            interfaces.push(Interface {
                link: described.linktype.0 as u16,
                name: name.map(|name| name.trim_end_matches('\0').into()).filter(|n| n != "any"),
                ticks_per_second: described.ts_resolution().unwrap_or(1_000_000),
            });
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let interface = interfaces.get(packet.if_id as usize).ok_or(UNDESCRIBED)?;
            let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
            let frame = interface.frame(ticks, packet.data, packet.caplen, packet.origlen);
            return Ok(Some(Frame { outgoing: is_outgoing(packet), ..frame }));
        }
        PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
            let interface = interfaces.first().ok_or(UNDESCRIBED)?;
            return Ok(Some(interface.frame(0, packet.data, packet.origlen, packet.origlen)));
        }
        PcapBlockOwned::NG(_) => {}
    }
    Ok(None)
}

/// Reads the direction in the lowest two bits of the option `epb_flags`.
fn is_outgoing(packet: &EnhancedPacketBlock<'_>) -> bool {
    let lowest = if packet.block_type == pcap_parser::EPB_MAGIC { 0 } else { 3 };
    let flags = packet.options.iter().find(|option| option.code == OptionCode(2));
    flags.and_then(|flags| flags.value().get(lowest)).is_some_and(|byte| byte & 3 == 2)
}
