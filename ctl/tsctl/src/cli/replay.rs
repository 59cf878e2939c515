//! `replay`: the verdicts for a capture, or how they differ between two rulesets.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use clap::Args;
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use serde::Serialize;
use tsfw_common::diagnostic::Result;
use tsfw_datapath::host::{Detached, Position};
use tsfw_input::address::Network;
use tsfw_model::{Field, Range};
use tsfw_simulate::capture::{self, FrameCounts};
use tsfw_simulate::interfaces::Interfaces;
use tsfw_simulate::{
    Assumptions, Direction, Firewall, Flow, Memory, Outcome, Packet, Ruling, SourceMap, Tracker,
};
use tsfw_syntax::Inputs;

use super::output::{counted, Output};
use super::progress::Progress;
use super::simulated::Simulated;
use super::sources::Sources;

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    pub(super) sources: Sources,

    /// The capture, in pcap or pcapng format; - is standard input
    #[arg(long, value_name = "FILE")]
    pcap: PathBuf,

    /// List only the flows to which the rule file or image OLD gives another verdict
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,

    /// An address or prefix of this host. Packets between others are then forwarded
    #[arg(long, value_name = "ADDRESS", value_parser = Network::parse, value_delimiter = ',')]
    local: Vec<Network>,

    /// The interface that the capture was made on
    #[arg(long, value_name = "NAME", value_parser = interface)]
    interface: Option<Range>,
}

fn interface(name: &str) -> std::result::Result<Range, &'static str> {
    Range::interface(name, false).ok_or("an interface's name has at most 15 bytes")
}

/// One ruleset, and what it remembers of the packets so far.
struct Run<'a> {
    firewall: Firewall<'a>,
    source_map: SourceMap,
    tracker: Tracker,
    memory: Memory,
}

impl<'a> Run<'a> {
    fn new(simulated: &'a Simulated, local: &[Network]) -> Result<Self> {
        let (mut firewall, tracker, memory) =
            (simulated.firewall()?, Tracker::default(), Memory::default());
        firewall.interfaces.stated = local.into();
        Ok(Self { source_map: firewall.source_map(), firewall, tracker, memory })
    }

    fn evaluate(&mut self, packet: &mut Packet, assumed: &mut Assumptions) -> Result<Outcome> {
        let Self { firewall, tracker, memory, .. } = self;
        tracker.follow(packet, |packet| firewall.evaluate(packet, memory, assumed, &mut Detached))
    }

    fn ruling(&mut self, outcome: &Outcome) -> Result<Ruling> {
        self.source_map.ruling(&mut { self.firewall.image }, outcome)
    }
}

/// The packets of one flow that met the same end.
#[derive(Serialize)]
struct Row {
    flow: String,
    packets: u64,
    #[serde(flatten)]
    ruling: Ruling,
    /// What NAT makes of the flow.
    #[serde(skip_serializing_if = "Option::is_none")]
    translated: Option<String>,
    /// Under the old ruleset.
    #[serde(skip_serializing_if = "Option::is_none")]
    was: Option<Ruling>,
}

/// What tells outcomes apart: the verdict, and the rule or policy.
type End = (&'static str, Option<Position>);

fn end(outcome: &Outcome) -> End {
    (outcome.verdict(), outcome.decision.map(|decision| decision.by))
}

#[derive(Default, Serialize)]
struct Totals {
    packets: u64,
    accept: u64,
    drop: u64,
    reject: u64,
    queue: u64,
    /// With `--against`: the packets whose verdict changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    changed: Option<u64>,
}

struct Tally<'a> {
    new: Run<'a>,
    old: Option<Run<'a>>,
    totals: Totals,
    rows: IndexMap<(Flow, End, Option<End>), Row, FxBuildHasher>,
    assumed: Assumptions,
}

impl Tally<'_> {
    fn add(&mut self, mut packet: Packet) -> Result<()> {
        let Some(flow) = packet.flow() else {
            return Ok(());
        };
        let now = self.new.evaluate(&mut packet, &mut self.assumed)?;
        let was = self
            .old
            .as_mut()
            .map(|old| old.evaluate(&mut packet, &mut self.assumed))
            .transpose()?;
        self.totals.packets += 1;
        match now.verdict() {
            "accept" => self.totals.accept += 1,
            "drop" => self.totals.drop += 1,
            "queue" => self.totals.queue += 1,
            _ => self.totals.reject += 1,
        }
        if was.as_ref().is_some_and(|was| was.verdict() == now.verdict()) {
            return Ok(());
        }
        let name = (flow, end(&now), was.as_ref().map(end));
        if let Some(row) = self.rows.get_mut(&name) {
            row.packets += 1;
        } else {
            let was = self.old.as_mut().zip(was).map(|(old, was)| old.ruling(&was)).transpose()?;
            let translated = now.translated.filter(|&to| to != flow).map(|to| to.to_string());
            let ruling = self.new.ruling(&now)?;
            let row = Row { flow: flow.to_string(), packets: 1, ruling, translated, was };
            self.rows.insert(name, row);
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    totals: Totals,
    capture: FrameCounts,
    flows: Vec<Row>,
    assumed: Vec<String>,
}

impl Replay {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let new = Simulated::open(&self.sources, out)?;
        let old = self.against.as_ref().map(|path| {
            Simulated::open(
                &Sources { inputs: Inputs::file(path), options: self.sources.options },
                out,
            )
        });
        let old = old.transpose()?;
        let mut tally = Tally {
            new: Run::new(&new, &self.local)?,
            old: old.as_ref().map(|old| Run::new(old, &self.local)).transpose()?,
            totals: Totals::default(),
            rows: IndexMap::default(),
            assumed: Assumptions::default(),
        };
        if self.local.is_empty() {
            let assumption = "packets are for this host, unless the capture marks them as sent; \
                              --local names its addresses";
            tally.assumed.insert(assumption.into());
        }

        let (progress, mut warnings) = (Progress::start("replaying"), Vec::new());
        let capture = capture::read(&self.pcap, &mut warnings, |mut packet| {
            progress.advance();
            self.place(&mut packet, &tally.new.firewall.interfaces);
            tally.add(packet)
        })?;
        drop(progress);
        warnings.iter().for_each(|warning| out.warn(warning));

        let Tally { mut totals, rows, assumed, .. } = tally;
        totals.changed = old.is_some().then(|| rows.values().map(|row| row.packets).sum());
        let (flows, assumed) =
            (rows.into_values().collect(), assumed.into_iter().map(String::from));
        let report = Report { totals, capture, flows, assumed: assumed.collect() };
        if out.json {
            out.value(&report)
        } else {
            report.write(out)
        }
    }

    /// Applies `--local` and `--interface`.
    fn place(&self, packet: &mut Packet, host: &Interfaces) {
        if let Some([source, destination]) = packet.ends().filter(|_| !self.local.is_empty()) {
            let is_for_all = destination.is_multicast()
                || destination == Ipv4Addr::BROADCAST
                || packet.known(Field::PktType).is_some_and(|kind| kind.value == 1);
            packet.direction = match (host.is_own(source), host.is_own(destination)) {
                (true, true) => packet.direction,
                (true, false) => Direction::Output,
                (false, local) if local || is_for_all => Direction::Input,
                (false, _) => Direction::Forward,
            };
        }
        match (self.interface, packet.direction) {
            (Some(name), Direction::Output) => packet.state(Field::Oif, name.low),
            (Some(name), _) => packet.state(Field::Iif, name.low),
            (None, _) => {}
        }
        if packet.direction == Direction::Forward {
            packet.forget(Field::Oif);
        }
    }
}

impl Report {
    fn write(&self, out: &mut Output) -> Result<()> {
        for Row { flow, packets, ruling, translated, was } in &self.flows {
            let translated: String =
                translated.iter().map(|to| format!("; translated to {to}")).collect();
            let was = was.as_ref().map_or_else(String::new, |was| format!("; was {was}"));
            out.line(format_args!("{packets:>7}  {flow}  {ruling}{translated}{was}"))?;
        }
        let Totals { packets, accept, drop, reject, queue, changed } = self.totals;
        let queue = if queue == 0 { String::new() } else { format!(", {queue} queue") };
        let changed =
            changed.map_or_else(String::new, |n| format!("; the verdict changes for {n}"));
        let packets = counted(packets, "packet");
        out.line(format_args!(
            "{packets}: {accept} accept, {drop} drop, {reject} reject{queue}{changed}"
        ))?;
        let FrameCounts { not_ip, malformed, unknown_link, snapped, lone_fragments, .. } =
            self.capture;
        let oddities = [
            (not_ip, "frame", "skipped: not IP"),
            (malformed, "frame", "skipped: no valid IP header"),
            (unknown_link, "frame", "skipped: unknown link type"),
            (snapped, "packet", "captured in part: the rest is taken as zeros"),
            (lone_fragments, "fragment", "judged singly: the datagram is incomplete"),
        ];
        for (count, noun, what) in oddities.into_iter().filter(|&(count, ..)| count > 0) {
            out.line(format_args!("{} {what}", counted(count, noun)))?;
        }
        self.assumed.iter().try_for_each(|fact| out.line(format_args!("assuming that {fact}")))
    }
}
