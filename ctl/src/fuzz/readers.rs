//! Each reader, and what is then done with what it has read.

use std::time::Duration;

use annotate_snippets::Level;
use clap::ValueEnum;
use tsfw_datapath::host::Detached;
use tsfw_datapath::segment::Header;
use tsfw_datapath::wire::Record;
use tsfw_kit::capture::{pcap, pcapng, raw, ETHERNET};
use tsfw_kit::{mutate, samples};

use super::{build, file, images, run};
use crate::diagnostic::Result;
use crate::engine::Engine;
use crate::image::Image;
use crate::trial::{Firewall, Packet, Tracker};
use crate::{capture, read, save, warn};

/// Whether `result` is one. A refusal must be fit to be shown.
fn accepted<T>(result: Result<T>) -> bool {
    result.map_err(|refusal| refusal.render(Level::ERROR, false)).is_ok()
}

fn texts<T>(rounds: usize, sample: &str, target: impl Fn(&[u8]) -> Result<T>) {
    let damage = |text: &Vec<u8>, rng: &mut _| mutate::text(text, rng);
    run(rounds, &[sample.into()], damage, |text| accepted(target(text)), Vec::clone);
}

/// What `check` and `save` do.
fn review(image: &Image, ruleset: Option<&crate::model::Ruleset>) -> Result<()> {
    warn::review(image, ruleset)?;
    save::lines(&image.catalog()?, &mut { image }, Duration::ZERO).map(drop)
}

fn rules(text: &[u8]) -> Result<()> {
    let engines = Engine::value_variants();
    let engine = engines[text.len() % engines.len()].to_string();
    let (ruleset, image) = build(&["--engine", &engine], text)?;
    review(&image, Some(&ruleset)).expect("what was compiled can be read back");
    Ok(())
}

#[test]
fn nftables() {
    texts(1000, samples::NFTABLES, rules);
}

#[test]
fn iptables() {
    texts(1000, samples::IPTABLES, rules);
}

#[test]
fn classbench() {
    texts(300, &samples::classbench().0, rules);
}

#[test]
fn lists() {
    texts(1000, samples::LIST, |text| build(&["--block"], text));
}

#[test]
fn traces() {
    texts(1000, &samples::classbench().1, |text| read::trace(file(text)));
}

#[test]
fn captures() {
    let packets = samples::packets();
    let framed = |packet: &Vec<u8>| {
        let kind: [u8; 2] = if packet[0] >> 4 == 4 { [8, 0] } else { [0x86, 0xdd] };
        [&[2; 12][..], &[0x81, 0, 0, 1], &kind, packet].concat()
    };
    let frames = Vec::from_iter(packets.iter().map(framed));
    let directed = Vec::from_iter(frames.iter().cloned().zip([true, false].into_iter().cycle()));
    let samples = [raw(&packets), pcap(ETHERNET, 70, &frames), pcapng(ETHERNET, "eth0", &directed)];
    let image = &images()[1];
    let firewall = Firewall::new(image, Duration::ZERO).unwrap();
    let replay = |bytes: &Vec<u8>| {
        let (mut tracker, mut memory, mut assumed) = <(Tracker, _, _)>::default();
        let mut judge =
            |packet: &Packet| firewall.judge(packet, &mut memory, &mut assumed, &mut Detached);
        accepted(capture::read(file(bytes).path(), &mut Vec::new(), |mut packet| {
            tracker.follow(&mut packet, &mut judge).map(drop)
        }))
    };
    run(300, &samples, |bytes, rng| mutate::binary(bytes, rng), replay, Vec::clone);
}

#[test]
fn an_image_whose_elements_do_not_fit_is_refused() {
    let (_, mut image) = build(&[], samples::NFTABLES.as_bytes()).unwrap();
    let sets = image.catalog().unwrap().sets;
    image.segments.swap(sets[0].slot as usize, sets[1].slot as usize);
    let refusal = build(&[], &image.to_file()).unwrap_err();
    assert!(refusal.to_string().contains("does not fit"), "{refusal}");
}

/// The checksum is made anew, so the damage gets past it. Most goes to the notes.
#[test]
fn image_files() {
    let damage = |image: &Image, rng: &mut fastrand::Rng| {
        let mut image = image.clone();
        let slot = rng.usize(..image.segments.len());
        let segment = &mut image.segments[slot];
        let notes = Header::read(segment, 0).map_or(0, |header| header.notes.offset as usize);
        let start = if rng.u8(..4) == 0 { 0 } else { notes.min(segment.len()) };
        mutate::bytes(&mut segment[start..], rng);
        image
    };
    let target = |image: &Image| {
        let file = image.to_file();
        let reviewed = accepted(Image::from_file(&file).and_then(|image| review(&image, None)));
        accepted(build(&[], &file)) && reviewed
    };
    run(1000, &images()[..3], damage, target, Image::to_file);
}
