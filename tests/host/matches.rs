//! What the offline tools make of the matches that ask the kernel.

use tsfw_datapath::calendar;
use tsfw_datapath::property::{Property, Question};
use tsfw_kit::nft;

use crate::workdir;

#[test]
fn explain_derives_what_it_can_and_takes_the_rest_as_stated() {
    let dir = workdir();
    let rules = "fib saddr . iif oif missing drop
        meta ipsec exists drop
        ct original proto-dst 22 ct reply ip daddr 198.51.100.7 iiftype ether accept";
    dir.write("f", nft::chain("input", "drop", rules));
    let (request, reply) =
        ("tcp 198.51.100.7:4000 > 192.0.2.1:22", "tcp 192.0.2.1:22 > 198.51.100.7:4000");
    for (packet, line) in [
        (request.into(), "f:6"),
        (format!("{reply} ct established ct direction reply"), "f:6"),
        (format!("{request} fib saddr . iif oif missing"), "f:4"),
        (format!("{request} meta ipsec exists"), "f:5"),
    ] {
        let answer = dir.tsctl_ending_in("explain f --packet", &packet).ok();
        let cited = ["f:4", "f:5", "f:6"].map(|it| answer.contains(it));
        assert_eq!(cited, ["f:4", "f:5", "f:6"].map(|it| it == line), "{packet}\n{answer}");
    }
    let answer = dir.tsctl_ending_in("explain f --packet", request).ok();
    assert!(answer.contains("the route back to the source"), "{answer}");
}

#[test]
fn fib_is_refused_at_the_hooks_that_lack_its_interface() {
    let dir = workdir();
    for (hook, rule) in [("output", "fib saddr oif 0"), ("input", "fib daddr . oif type local")] {
        dir.write("f", nft::chain(hook, "accept", rule));
        dir.tsctl("check f").fails(1, &["f:4", "`fib` is not valid"]);
    }
}

#[test]
fn the_calendar_counts_the_days_of_each_month() {
    const DAY: u64 = 86_400_000_000_000;
    let ask = |property, argument, now| calendar::answer(Question { property, argument }, now, 60);
    let mut now = 0;
    for year in 1970..2200 {
        let is_leap = year % 4 == 0 && year != 2100;
        for days in [31, 28 + u64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] {
            for day in 1..=days {
                assert_eq!(ask(Property::Monthday, 0, now), Some(day), "{year}");
                now += DAY;
            }
        }
    }
    // 4 January 1970 was a Sunday, which began an hour later west of Greenwich.
    assert_eq!(ask(Property::Weekday, 0, 3 * DAY), Some(0));
    assert_eq!(ask(Property::Weekday, Question::KERNEL_ZONE, 3 * DAY), Some(6));
    assert_eq!(ask(Property::TimeOfDay, Question::KERNEL_ZONE, 3 * DAY), Some(23 * 3600));
}
