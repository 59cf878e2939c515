//! What single rules mean.

use proptest::prelude::*;
use tsfw_datapath::key::CtState;
use tsfw_model::Field::*;
use tsfw_model::{Action, Field, Limit, Log, LogTarget, Match, Range, Reject, SetRef, Verdict};

use super::*;

fn script(family: &str, rule: &str) -> String {
    let others = "chain other {}; set ports { type inet_service; }; chain base { type filter hook input priority 0; }";
    format!("table {family} t {{ chain c {{\n{rule}\n}}; {others} }}")
}

/// Reads a rule, and checks that its text gives the same rule again, if that keeps its lines.
fn rule(family: &str, text: &str) -> Rule {
    let read = |text: &str| ruleset(&script(family, text)).chains.remove(0).rules.remove(0);
    let rule = read(text);
    if !text.contains('\n') {
        assert_eq!(read(&rule.text), rule);
    }
    rule
}

fn is(field: Field, value: u32) -> Match {
    Match::equals(field, value)
}

fn among(field: Field, ranges: &[(u128, u128)]) -> Match {
    Match::In(field, ranges.iter().map(|&(low, high)| Range::new(low, high)).collect())
}

#[track_caller]
fn assert_means(family: &str, text: &str, matches: &[Match]) {
    assert_eq!(rule(family, text).matches, matches, "{text}");
}

#[test]
fn selectors_imply_their_headers() {
    assert_means("inet", "tcp dport ssh", &[is(Proto, 6), is(Dport, 22)]);
    assert_means("inet", "udp dport != 0", &[is(Proto, 17), among(Dport, &[(1, 65535)])]);
    assert_means("inet", "th sport 53", &[is(Sport, 53)]);
    assert_means("inet", "ip ttl 1", &[is(Family, 0), is(Ttl, 1)]);
    assert_means("ip", "ip ttl 1", &[is(Ttl, 1)]);
    assert_means(
        "inet",
        "ip saddr 0.0.0.1 ip protocol tcp tcp sport 1",
        &[is(Saddr4, 1), is(Proto, 6), is(Sport, 1)],
    );
    assert_means(
        "inet",
        "icmpv6 type echo-request",
        &[is(Family, 1), is(Proto, 58), is(IcmpType, 128)],
    );
    assert_means("inet", "meta l4proto icmp icmp type 8", &[is(Proto, 1), is(IcmpType, 8)]);
}

#[test]
fn statements_keep_their_order() {
    let text = "limit rate over 2 kbytes / minute burst 3 bytes log prefix \"p\" level info \
        flags tcp sequence,options flags skuid ip ttl 1 notrack limit rate 5/second log group 2";
    let limit = |rate, seconds, burst, bytes| {
        let period = std::time::Duration::from_secs(seconds);
        Action::Limit(Box::new(Limit { rate, period, burst, bytes, over: bytes }))
    };
    let log = |prefix: &str, to| Action::Log(Box::new(Log { prefix: prefix.into(), to }));
    let expected = [
        limit(2048, 60, 3, true),
        log("p", LogTarget::Syslog { level: 6, flags: 0xb }),
        Action::Test(is(Ttl, 1)),
        Action::Notrack,
        limit(5, 1, 0, false),
        log("", LogTarget::Group { group: 2, snap_len: None, threshold: 0 }),
    ];
    assert_eq!(rule("ip", text).actions, expected);
}

#[test]
fn a_negation_does_not_hold_where_the_field_is_missing() {
    assert_means("ip6", "meta l4proto != tcp", &[is(NoProto, 0), is(Proto, 6).negate()]);
    assert_means("ip", "meta skuid != 0", &[is(Uid, u32::MAX).negate(), is(Uid, 0).negate()]);
}

#[test]
fn values_take_every_form() {
    let cases = [
        (
            "th dport { 80, 1-5, 0x10 - 0x11, { ftp-data-ftp }, }",
            among(Dport, &[(1, 5), (16, 17), (20, 21), (80, 80)]),
        ),
        ("th dport < 1024", among(Dport, &[(0, 1023)])),
        ("th dport ge 010", among(Dport, &[(8, 65535)])),
        ("th dport > 65535", among(Dport, &[])),
        ("ip daddr 0.0.1.9 / 24", among(Daddr4, &[(256, 511)])),
        ("ip daddr & 255.255.255.0 == 0.0.1.0", among(Daddr4, &[(256, 511)])),
        ("ip daddr { 0.0.0.0/24, 0.0.0.7, 0.0.0.9-0.0.1.1 }", among(Daddr4, &[(0, 257)])),
        ("ip dscp cs1", among(Tos, &[(32, 35)])),
        ("ip frag-off & 0x1fff != 0", Match::bits(Fragment, 0x1fff, 0).negate()),
        ("meta mark and 1 == 3", among(Mark, &[])),
        ("ether saddr 00:00:00:00:01:0A", is(EtherSaddr, 0x10a)),
        ("fib daddr type local", is(DaddrType, 2)),
        ("iif lo", Match::In(Iif, Range::interface("lo", false).unwrap().into())),
        ("meta oifname \"br-*\"", Match::In(Oif, Range::interface("br-", true).unwrap().into())),
        ("oifname \"a\\*\"", Match::In(Oif, Range::interface("a*", false).unwrap().into())),
    ];
    for (text, expected) in cases {
        assert_means("ip", text, &[expected]);
    }
}

#[test]
fn numbers_masks_and_prefixes_have_many_spellings() {
    for (unusual, plain) in [
        ("ip saddr 3221225985", "ip saddr 192.0.2.1"),
        ("ip saddr 0xc0000200/24", "ip saddr 192.0.2.0/24"),
        ("ip saddr { 0/0 }", "ip saddr 0.0.0.0/0"),
        ("ip saddr 1-0x100", "ip saddr 0.0.0.1-0.0.1.0"),
        ("ip saddr 10.0.0.0/010", "ip saddr 10.0.0.0/8"),
        ("ip saddr 10.0.0.0/0x10", "ip saddr 10.0.0.0/16"),
        ("(ip saddr & 0xff000000) == 10.0.0.0", "ip saddr 10.0.0.0/8"),
        ("ip6 saddr [2001:db8::]/32", "ip6 saddr 2001:db8::/32"),
        ("ip6 saddr { [::1]-[::3], [::4] }", "ip6 saddr ::1-::4"),
        ("ip6 saddr & [::ff] == [::1]", "ip6 saddr & ::ff == ::1"),
        ("ct mark 0x1ff/24", "ct mark 0x100-0x1ff"),
        ("tcp dport != 1024 / 6", "tcp dport != 1024-2047"),
        ("ether saddr 02:00:00:00:00:00/40", "ether saddr 02:00:00:00:00:00-02:00:00:00:00:ff"),
        ("mark 1 << 4 | 6 & 3 ^ 1", "mark 0x13"),
        ("mark and 1 lshift 3 == 16 >> 1", "mark & 8 == 8"),
        ("mark & 0xff & 0xf0f == 1", "mark & 0xf == 1"),
        ("mark or 3 == 7", "mark 4-7"),
        ("mark | 3 == 1", "mark & 1 == 2"),
        ("mark & 0xf0 xor 0x11 != 0x31", "mark & 0xf0 != 0x20"),
        ("mark & 0xffffff00 { 1, 0x100, 0x201-0x300 }", "mark { 0x100-0x1ff, 0x300-0x3ff }"),
        ("mark < 1 | 2", "mark < 3"),
        ("meta nfproto 10", "meta nfproto ipv6"),
        ("meta protocol 0x0800", "meta protocol ip"),
        ("counter bytes 0x10 packets 1 ip ttl 1", "ip ttl 1"),
    ] {
        assert_means("inet", unusual, &rule("inet", plain).matches);
    }
    for (text, why) in [
        ("ip saddr 172.16/12", "write 172.16.0.0/12"),
        ("ip saddr 192.168.1", "not an IP address"),
        ("ip saddr 010.0.0.1", "leading zero"),
        ("ip saddr 4294967296", "not an IP address"),
        ("mark 0x10/0x10", "write `& 0x10 == 0x10`"),
        ("mark 1/0xff", "from 0 to 32"),
        ("ip ttl 128 << 1", "too large"),
    ] {
        assert_refused(&script("inet", text), why);
    }
}

#[test]
fn bare_flags_mean_any_and_operators_mean_all() {
    let flags = |mask, value| Match::bits(TcpFlags, mask, value);
    for (text, expected) in [
        ("syn", flags(2, 0).negate()),
        ("syn,ack", flags(0x12, 0).negate()),
        ("{ syn }", flags(2, 0).negate()),
        ("! fin,rst", flags(5, 0)),
        ("== syn", is(TcpFlags, 2)),
        ("!= syn | ack", is(TcpFlags, 0x12).negate()),
        ("& (syn|ack) syn", flags(0x12, 2)),
        ("!= syn / fin,syn,rst,ack", flags(0x17, 2).negate()),
        ("{ syn, syn | ack }", among(TcpFlags, &[(2, 2), (0x12, 0x12)])),
    ] {
        assert_means("ip", &format!("tcp flags {text}"), &[is(Proto, 6), expected]);
    }
}

#[test]
fn states_are_compared_as_bits() {
    use CtState::*;
    for (text, states) in [
        ("established,related", &[Established, Related][..]),
        ("{ new, untracked }", &[New, Untracked]),
        ("invalid", &[Invalid]),
        ("!= new", &[Established, Related, Untracked, Invalid]),
        ("! new,invalid", &[Established, Related, Untracked]),
        ("!= { new, invalid }", &[Established, Related, Untracked]),
        ("!= new,invalid", &[Established, Related, New, Untracked, Invalid]),
    ] {
        let values = states.iter().map(|&state| Range::only(state as u128)).collect();
        assert_means("ip", &format!("ct state {text}"), &[Match::In(Field::CtState, values)]);
    }
    assert!(
        try_read(&script("ip", "ct state != new,invalid")).unwrap().1[0].contains("always holds")
    );
}

#[test]
fn rejects_choose_their_answer_and_their_packets() {
    let unreachable = |v4, v6| Reject::Unreachable { v4, v6 };
    for (text, how, matches) in [
        ("reject", unreachable(3, 4), vec![]),
        ("reject with icmpx admin-prohibited", unreachable(13, 1), vec![]),
        ("reject with icmp type host-prohibited", unreachable(10, 4), vec![is(Family, 0)]),
        ("reject with icmpv6 no-route", unreachable(3, 0), vec![is(Family, 1)]),
        ("reject with tcp reset", Reject::TcpReset, vec![is(Proto, 6)]),
    ] {
        let rule = rule("inet", text);
        assert_eq!((rule.verdict, rule.matches), (Verdict::Reject(how), matches));
    }
}

#[test]
fn a_verdict_map_may_span_lines_and_jump_ahead() {
    let rule = rule(
        "ip",
        "ct state . th dport vmap {\nnew . 22:jump other, # why\n* : drop\n} comment \"a; b\"",
    );
    assert_eq!(
        &*rule.text,
        "ct state . th dport vmap { new . 22:jump other, * : drop } comment \"a; b\""
    );
    let [Action::Dispatch(lookup)] = &rule.actions[..] else { panic!("{rule:?}") };
    let SetRef::Anonymous(elements) = &lookup.set else { panic!("{rule:?}") };
    assert_eq!(elements[0].key[..], [Range::only(CtState::New as u128), Range::only(22)]);
    assert_eq!([elements[0].verdict, elements[1].verdict], [Verdict::Jump(1), Verdict::Drop]);
}

#[test]
fn what_is_wrong_or_unsupported_is_named() {
    for (text, why) in [
        ("tcp dport 65536", "f:2: `65536` is not a number from 0 to 65535"),
        ("tcp dport {\n1,\n9-2 }", "f:4: the range `9-2`"),
        ("tcp dport { 1 2 }", "found `2`"),
        ("tcp dport", "expected a value after `dport`"),
        ("ip saddr ::1", "`::1` is not of type ipv4_addr"),
        ("ip saddr example.org", "`example.org` is not an IP address"),
        ("ip6 saddr ::1", "conflicts"),
        ("tcp dport 1 udp dport 1", "conflicts"),
        ("udp dport 1 reject with tcp reset", "conflicts"),
        ("ip saddr @ports", "has type `inet_service`"),
        ("tcp dport vmap @ports", "needs `inet_service : verdict`"),
        ("tcp dport vmap { 1 : drop, 1 : accept }", "another verdict"),
        ("tcp dport vmap { 1 : continue } drop", "after `vmap`"),
        ("tcp flags & syn|ack == syn", "`|` on a field"),
        ("iifname abcdefghijklmnop", "15 bytes"),
        ("iif { lo, 2 }", "no index"),
        ("jump nowhere", "chain `nowhere` is not declared"),
        ("goto base", "base chain"),
        ("accept drop", "found `drop`"),
        ("limit rate 1/fortnight accept", "is not a rate"),
        ("limit rate 1/second burst 1 kbytes", "burst in packets"),
        ("limit name \"l\"", "limit `l` is not declared"),
        ("log level audit", "`log level audit` is not supported"),
        ("log group 1 level warn", "has no `level`"),
        ("last used 1s", "`last` is not supported"),
        ("meta pkttype set host", "`meta pkttype set` is not supported"),
        ("sctp chunk data exists", "`sctp chunk`"),
        ("fib saddr . daddr oif missing", "either `saddr` or `daddr`"),
    ] {
        assert_refused(&script("ip", text), why);
    }
    assert_refused(&script("ip", &format!("tcp flags {}", "(".repeat(100_000))), "nest");
}

const WORDS: &str = "tcp dport flags ip ip6 saddr ct state meta mark iifname fib . , { } ( ) | & / - != == < ! : * \
    @ports 1 ::1 0.0.0.0/0 syn new vmap jump other reject with icmpx comment counter \"\" \" é $ ; set type policy \
    dnat to map numgen inc mod jhash add meter queue >> <<";

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]
    #[test]
    fn any_row_of_words_is_read_or_refused_with_its_line(
        start in prop::sample::select(vec!["", "tcp flags", "ct state", "ip saddr . th dport", "iif"]),
        words in prop::collection::vec(prop::sample::select(WORDS.split(' ').collect::<Vec<_>>()), 1..6),
    ) {
        if let Err(error) = try_read(&script("inet", &format!("{start} {}", words.join(" ")))) {
            prop_assert!(error.render(annotate_snippets::Level::ERROR, false).starts_with("error: f:"));
        }
    }
}
