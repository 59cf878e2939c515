//! A connection to the module, and the requests that leave its ruleset as it is.

use std::time::{Duration, SystemTime};

use tsfw_common::diagnostic::Result;
use tsfw_datapath::packet::{Family, FiveTuple};
use tsfw_datapath::segment::{self, Header};
use tsfw_datapath::wire::{Array, Record, Span};
use tsfw_image::uapi::*;
use tsfw_image::{Image, Notes};

use super::socket::{unreadable, version_mismatch, Request, Socket};

/// How often a [snapshot](Client::snapshot) starts over before it gives up.
const RETRIES: u32 = 100;

/// The size of `struct tsfw_counter`.
const COUNTER_SIZE: usize = 24;
/// The size of `struct tsfw_query`.
const QUERY_SIZE: usize = 44;

/// What the kernel holds for this network namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// Rises with every commit. 0: nothing is loaded.
    pub generation: u64,
    /// The ruleset's clock: the time since it was loaded.
    pub clock: Duration,
    /// Bytes in segments and counters.
    pub memory: u64,
    /// The size of the segment in each slot.
    pub sizes: Vec<u32>,
    /// The time until the kernel rolls back, if a load awaits its confirmation.
    pub pending: Option<Duration>,
    /// The generation that a rollback would bring back, if one is possible. 0: nothing loaded.
    pub fallback: Option<u64>,
}

/// What a rule or a policy has matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter {
    pub packets: u64,
    pub bytes: u64,
    /// When the count began. A reload that keeps the rule keeps this too.
    pub since: SystemTime,
}

/// A connection to the module, in the network namespace that it was opened in.
pub struct Client(pub(crate) Socket);

impl Client {
    pub fn open() -> Result<Self> {
        Socket::open().map(Self)
    }

    /// The version of the tables that the module reads. Every module answers this.
    pub fn tables_version(&mut self) -> Result<u32> {
        self.0.ask(Request::new(CMD_STATUS).u32(A_OFFSET, u32::MAX))?.u32(A_FORMAT)
    }

    pub fn status(&mut self) -> Result<Status> {
        let mut sizes = Vec::new();
        let mut last_generation = None;
        loop {
            let reply = self.0.ask(Request::new(CMD_STATUS).u32(A_OFFSET, sizes.len() as u32))?;
            if reply.u32(A_FORMAT)? != u32::from(segment::VERSION) {
                return Err(version_mismatch());
            }
            let generation = reply.u64(A_GENERATION)?;
            if last_generation.replace(generation).is_some_and(|last| last != generation) {
                sizes.clear();
                continue;
            }
            sizes.extend(Array::<u32>::new(reply.bytes(A_DATA)?));
            if sizes.len() >= reply.u32(A_SLOTS)? as usize {
                return Ok(Status {
                    generation,
                    clock: Duration::from_nanos(reply.u64(A_CLOCK)?),
                    memory: reply.u64(A_MEMORY)?,
                    sizes,
                    pending: reply.u64(A_TIMEOUT).ok().map(Duration::from_nanos),
                    fallback: reply.u64(A_FALLBACK).ok(),
                });
            }
        }
    }

    /// Runs `work` against one generation. If it fails because the ruleset was replaced
    /// meanwhile, runs it again.
    pub fn snapshot<T>(
        &mut self,
        mut work: impl FnMut(&mut Self, &Status) -> Result<T>,
    ) -> Result<T> {
        let mut status = self.status()?;
        for _ in 0..RETRIES {
            let error = match work(self, &status) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            if std::mem::replace(&mut status, self.status()?).generation == status.generation {
                return Err(error);
            }
        }
        work(self, &status)
    }

    /// The notes of a live segment. Its tables stay in the kernel.
    pub fn notes<T: Notes>(&mut self, generation: u64, slot: u32) -> Result<T> {
        let header = self.read(generation, slot, Span { offset: 0, len: Header::SIZE as u32 })?;
        let notes = Header::read(&header, 0).unwrap_or_default().notes;
        T::from_bytes(&self.read(generation, slot, notes)?)
    }

    /// The whole live ruleset.
    pub fn image(&mut self, generation: u64) -> Result<Image> {
        let segments = (0..)
            .zip(self.status()?.sizes)
            .map(|(slot, len)| self.read(generation, slot, Span { offset: 0, len }));
        let segments = segments.collect::<Result<Vec<_>>>()?;
        if segments.is_empty() {
            return Err(unreadable("no ruleset is loaded"));
        }
        Ok(Image { segments })
    }

    /// The counter of each rule of a live chain, then that of its policy.
    pub fn counters(&mut self, generation: u64, slot: u32) -> Result<Vec<Counter>> {
        let mut counters = Vec::new();
        loop {
            let request = ranged(CMD_COUNTERS, generation, slot, counters.len() as u32);
            let chunk = self.0.ask(request)?.bytes(A_DATA)?;
            let mut words = Array::<u64>::new(chunk);
            while let [Some(packets), Some(bytes), Some(since)] = [(); 3].map(|()| words.next()) {
                let since = SystemTime::UNIX_EPOCH + Duration::from_nanos(since);
                counters.push(Counter { packets, bytes, since });
            }
            if chunk.len() + COUNTER_SIZE <= CHUNK as usize {
                return Ok(counters);
            }
        }
    }

    /// For each tuple, the first rule that it matches in the chain in `slot`, or `all` of them.
    ///
    /// The module answers, but the live ruleset is not touched. Rules count from 0.
    pub fn classify(
        &mut self,
        image: &Image,
        slot: u32,
        tuples: &[FiveTuple],
        all: bool,
    ) -> Result<Vec<Vec<u32>>> {
        self.upload(image)?;
        let mut matches = vec![Vec::new(); tuples.len()];
        // The searches still to do: a tuple's index, and the rule to start from.
        let mut open: Vec<(usize, u32)> = (0..tuples.len()).map(|index| (index, 0)).collect();
        while !open.is_empty() {
            let batch = open.split_off(open.len().saturating_sub(CHUNK as usize / QUERY_SIZE));
            let mut queries = Vec::with_capacity(batch.len() * QUERY_SIZE);
            batch.iter().for_each(|&(index, from)| query(&tuples[index], from, &mut queries));
            let request = Request::new(CMD_CLASSIFY).u32(A_SLOT, slot).bytes(A_DATA, queries);
            let rules = Array::<u32>::new(self.0.ask(request)?.bytes(A_DATA)?);
            for ((index, _), rule) in batch.into_iter().zip(rules) {
                if rule != NO_MATCH {
                    matches[index].push(rule);
                    open.extend(all.then_some((index, rule + 1)));
                }
            }
        }
        Ok(matches)
    }

    /// Sends a whole image, which has no effect until it is committed.
    pub(crate) fn upload(&mut self, image: &Image) -> Result<()> {
        self.0.tell(begin(image.segments.len() as u32))?;
        (0..).zip(&image.segments).try_for_each(|(slot, bytes)| self.write(slot, bytes))
    }

    /// Sends one segment, in chunks that fit a netlink message.
    pub(crate) fn write(&mut self, slot: u32, segment: &[u8]) -> Result<()> {
        let size = segment.len().try_into().unwrap_or(u32::MAX);
        for (index, chunk) in (0..).zip(segment.chunks(CHUNK as usize)) {
            let request = Request::new(CMD_WRITE).u32(A_SLOT, slot).u32(A_SIZE, size);
            self.0.tell(request.u32(A_OFFSET, index * CHUNK).bytes(A_DATA, chunk))?;
        }
        Ok(())
    }

    /// Some bytes of a live segment.
    pub fn read(&mut self, generation: u64, slot: u32, span: Span) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(span.len as usize);
        while let done = bytes.len() as u32
            && done < span.len
        {
            let request = ranged(CMD_READ, generation, slot, span.offset + done);
            match self.0.ask(request.u32(A_SIZE, span.len - done))?.bytes(A_DATA)? {
                [] => return Err(unreadable("a segment is cut short")),
                chunk => bytes.extend(chunk),
            }
        }
        Ok(bytes)
    }
}

/// A request for part of a live segment.
fn ranged(command: u8, generation: u64, slot: u32, offset: u32) -> Request {
    Request::new(command).u64(A_GENERATION, generation).u32(A_SLOT, slot).u32(A_OFFSET, offset)
}

/// Appends a `struct tsfw_query`.
fn query(tuple: &FiveTuple, from: u32, out: &mut Vec<u8>) {
    out.extend(tuple.saddr.to_be_bytes());
    out.extend(tuple.daddr.to_be_bytes());
    out.extend(from.to_le_bytes());
    out.extend(tuple.sport.to_le_bytes());
    out.extend(tuple.dport.to_le_bytes());
    out.extend([tuple.proto, (tuple.family == Family::V6).into(), 0, 0]);
}

/// The request that starts the upload of a ruleset with so many `slots`.
pub(crate) fn begin(slots: u32) -> Request {
    Request::new(CMD_BEGIN).u32(A_FORMAT, segment::VERSION.into()).u32(A_SLOTS, slots)
}
