//! The fields of the transport headers, and of those that IPsec puts in their place.

use tsfw_input::names;
use tsfw_model::Field;

use super::row::{bits, row, Header, Selector};
use crate::types::*;

const TCP: Header = Header::Transport(names::TCP);
const UDP: Header = Header::Transport(names::UDP);
const UDP_LITE: Header = Header::Transport(names::UDP_LITE);
const SCTP: Header = Header::Transport(names::SCTP);
const DCCP: Header = Header::Transport(names::DCCP);
const AH: Header = Header::Transport(names::AH);
const ESP: Header = Header::Transport(names::ESP);
const COMP: Header = Header::Transport(names::IPCOMP);

pub const ROWS: &[Selector] = &[
    row("tcp sport", Field::Sport, INET_SERVICE, TCP),
    row("tcp dport", Field::Dport, INET_SERVICE, TCP),
    row("tcp flags", Field::TcpFlags, TCP_FLAG, TCP),
    bits("tcp sequence", TCP, 32, 32),
    bits("tcp ackseq", TCP, 64, 32),
    bits("tcp doff", TCP, 96, 4),
    bits("tcp reserved", TCP, 100, 4),
    bits("tcp window", TCP, 112, 16),
    bits("tcp checksum", TCP, 128, 16),
    bits("tcp urgptr", TCP, 144, 16),
    row("udp sport", Field::Sport, INET_SERVICE, UDP),
    row("udp dport", Field::Dport, INET_SERVICE, UDP),
    bits("udp length", UDP, 32, 16),
    bits("udp checksum", UDP, 48, 16),
    row("th sport", Field::Sport, INET_SERVICE, Header::Any),
    row("th dport", Field::Dport, INET_SERVICE, Header::Any),
    row("udplite sport", Field::Sport, INET_SERVICE, UDP_LITE),
    row("udplite dport", Field::Dport, INET_SERVICE, UDP_LITE),
    bits("udplite csumcov", UDP_LITE, 32, 16),
    bits("udplite checksum", UDP_LITE, 48, 16),
    row("sctp sport", Field::Sport, INET_SERVICE, SCTP),
    row("sctp dport", Field::Dport, INET_SERVICE, SCTP),
    bits("sctp vtag", SCTP, 32, 32),
    bits("sctp checksum", SCTP, 64, 32),
    row("dccp sport", Field::Sport, INET_SERVICE, DCCP),
    row("dccp dport", Field::Dport, INET_SERVICE, DCCP),
    bits("dccp type", DCCP, 67, 4).of_type(DCCP_PKTTYPE),
    bits("ah nexthdr", AH, 0, 8).of_type(INET_PROTO),
    bits("ah hdrlength", AH, 8, 8),
    bits("ah reserved", AH, 16, 16),
    bits("ah spi", AH, 32, 32),
    bits("ah sequence", AH, 64, 32),
    bits("esp spi", ESP, 0, 32),
    bits("esp sequence", ESP, 32, 32),
    bits("comp nexthdr", COMP, 0, 8).of_type(INET_PROTO),
    bits("comp flags", COMP, 8, 8),
    bits("comp cpi", COMP, 16, 16),
];
