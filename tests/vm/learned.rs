//! Sets that packets write: what they learn is kept, listed, forgotten and bounded.

use std::time::Duration;

use tsfw_kit::classbench::UDP;
use tsfw_kit::host::{pin_to, Host};
use tsfw_kit::packet::Packet;
use tsfw_kit::tun::Tun;

/// Port 1 bans a sender, and port 2 tells whether it is banned. A `last` rule may follow.
fn rules(set: &str, last: &str) -> String {
    format!(
        "table ip t {{
            set banned {{ type ipv4_addr; flags dynamic, timeout; {set} }}
            chain c {{
                type filter hook prerouting priority 0;
                udp dport 1 update @banned {{ ip saddr }} drop
                udp dport 2 ip saddr @banned drop
                {last}
            }}
        }}"
    )
}

fn datagram(sender: u16, port: u16) -> Vec<u8> {
    let [high, low] = sender.to_be_bytes();
    Packet::new(UDP, &format!("10.9.{high}.{low}:4000"), &format!("192.0.2.1:{port}")).bytes()
}

struct Bans {
    host: Host,
    tun: Tun,
}

impl Bans {
    fn new(set: &str, last: &str) -> Self {
        let host = Host::new();
        host.load(rules(set, last));
        Self { tun: Tun::new(&host), host }
    }

    fn ban(&self, senders: impl IntoIterator<Item = u16>) {
        senders.into_iter().for_each(|sender| self.tun.send(&datagram(sender, 1)));
    }

    /// How many of `senders` are banned.
    fn banned(&self, senders: impl IntoIterator<Item = u16>) -> u64 {
        let before = self.host.packets()[1];
        senders.into_iter().for_each(|sender| self.tun.send(&datagram(sender, 2)));
        self.host.packets()[1] - before
    }
}

#[test]
fn elements_outlive_reloads_and_changes_until_they_are_deleted() {
    let bans = Bans::new("", "");
    bans.ban(1..=3);
    assert_eq!(bans.banned(0..=9), 3);
    bans.host.load(rules("", "") + "\ntable ip6 other {\n}\n");
    bans.host.tsctl("add rule ip t c udp dport 4 drop").ok();
    bans.host.tsctl("add element ip t banned { 10.9.0.9 }").ok();
    assert_eq!(bans.banned(0..=9), 4);
    bans.host.tsctl("delete element ip t banned { 10.9.0.2 }").ok();
    assert_eq!([bans.banned([2]), bans.banned(0..=9)], [0, 3]);
    bans.host.dir.write("changes", "flush set ip t banned\n");
    bans.host.tsctl("batch changes").ok();
    assert_eq!(bans.banned(0..=9), 0);
}

#[test]
fn a_full_set_takes_more_once_its_elements_have_expired() {
    let bans = Bans::new("size 4; timeout 1h;", "");
    bans.ban(0..10);
    assert_eq!([bans.banned(0..4), bans.banned(4..10)], [4, 0]);
    // As in nftables, the rule does not match a packet that the set has no room for.
    assert_eq!(bans.host.packets()[0], 4);

    let bans = Bans::new("size 4; timeout 1s;", "");
    bans.ban(0..4);
    std::thread::sleep(Duration::from_millis(2500));
    assert_eq!(bans.banned(0..4), 0);
    bans.ban(4..8);
    assert_eq!(bans.host.packets()[0], 8);
}

#[test]
fn two_cpus_write_one_set_and_lose_no_room() {
    const SIZE: u16 = 200;
    let bans = Bans::new(&format!("size {SIZE};"), "udp dport 3 delete @banned { ip saddr }");
    std::thread::scope(|scope| {
        for cpu in 0..2 {
            let tun = &bans.tun;
            scope.spawn(move || {
                pin_to(cpu);
                let mut rng = fastrand::Rng::with_seed(cpu as u64);
                for _ in 0..2000 {
                    tun.send(&datagram(rng.u16(..2 * SIZE), rng.u16(1..=3)));
                }
            });
        }
    });
    (0..2 * SIZE).for_each(|sender| bans.tun.send(&datagram(sender, 3)));
    assert_eq!(bans.banned(0..2 * SIZE), 0);
    bans.ban(1000..1000 + 2 * SIZE);
    assert_eq!(bans.banned(1000..1000 + 2 * SIZE), u64::from(SIZE));
}
