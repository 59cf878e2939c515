//! The tables of selectors. What their rows do to packets is compared with nft in the VM.

use tsfw_model::Match;

use super::*;

fn script(rule: &str) -> String {
    format!("table inet t {{ chain c {{\n{rule}\n}}; }}")
}

fn matches(rule: &str) -> Vec<Match> {
    ruleset(&script(rule)).chains.remove(0).rules.remove(0).matches
}

#[test]
fn each_row_is_found_and_is_as_wide_as_its_type() {
    for row in crate::fields::all() {
        assert_eq!(row.field.bits(), row.ty.field.bits(), "{}", row.name);
        let script = format!("table inet t {{ set s {{ typeof {}; }}; }}", row.name);
        assert_eq!(ruleset(&script).sets[0].key, [row.ty.field], "{}", row.name);
    }
}

#[test]
fn spellings_of_one_field_agree() {
    for (one, other) in [
        ("tcp window 9", "tcp dport 0-65535 @th,112,16 9"),
        ("tcp option maxseg size 1400", "tcp option @2,16,16 1400"),
        ("tcp option 3 missing", "tcp option window 0"),
        ("icmp id 1", "icmp type { echo-request, echo-reply } icmp id 1"),
        ("fib saddr . iif . mark oif missing", "fib mark . saddr . iif check 0"),
        ("meta nfproto ipv6 ct reply daddr ::1", "ct reply ip6 daddr ::1"),
        ("ct expiration 1m-1h", "ct expiration 60-3600000ms"),
        ("meta day \"Saturday\"", "day 6"),
        ("meta hour \"22:00\"-\"06:00\"", "meta hour != \"06:00\"-\"22:00\""),
        ("meta priority 1:a", "meta priority 0x1000a"),
        ("meta priority 1:a-1:c", "meta priority { 1:a, 1:b, 1:c }"),
    ] {
        assert_eq!(matches(one).last(), matches(other).last(), "{one}");
    }
    assert_eq!(matches("icmp mtu 5"), matches("icmp type 3 icmp mtu 5"));
}

#[test]
fn fields_that_cannot_be_are_refused() {
    for (rule, why) in [
        ("icmp type echo-request icmp mtu 5", "conflicts"),
        ("tcp option 256 exists", "TCP option"),
        ("tcp option sack window 1", "`window`"),
        ("@th,16,1 2", "from 0 to 1"),
        ("ct original saddr ::1", "conflicts"),
        ("ct helper set \"ftp\"", "not declared"),
        ("meta day 7", "a day"),
        ("fib daddr . oif oif 0", "by `oif`"),
        ("@nh,0,0 0", "1 to 16 bytes"),
        ("@nh,1,128 0", "1 to 16 bytes"),
        ("@ll,112,8 0", "beyond the Ethernet header"),
    ] {
        assert_refused(&script(rule), why);
    }
}
