//! Seeded random rulesets, from a grammar.
//!
//! `<name>` stands for one of the alternatives of that name, which `;` separates. Values come
//! from a small world, so that rules overlap. No rate or age is such that the time could matter.

use fastrand::Rng;

use super::reference::Tool;

type Grammar = &'static [(&'static str, &'static str)];

const COMMON: Grammar = &[
    ("n", "1;2;3;4;5"),
    ("port", "0;22;53;80;443;1023;1024;8080;65535"),
    ("low", "0;21;53;80"),
    ("high", "81;1023;1024;65535"),
    ("ttl", "2;63;64;65;255"),
    ("device", "eth0;eth1;eth10;lo"),
    ("mac", "02:00:00:00:00:0<n>"),
    ("host4", "10.0.<n>.<n>;192.0.2.<n>"),
    ("net4", "<host4>;10.0.<n>.0/24;10.0.0.0/22;192.0.2.0/30;10.0.0.0/8;128.0.0.0/1"),
    ("range4", "10.0.1.<n>-10.0.<n>.77;192.0.2.1-192.0.2.<n>"),
    ("host6", "2001:db8:<n>::<n>;fd00::<n>:0:<n>"),
    ("net6", "<host6>;2001:db8:<n>::/48;2001:db8::/46;fd00::/126;fd00::<n>:0:0/96;8000::/1"),
    ("range6", "2001:db8:1::<n>-2001:db8:<n>::77;fd00::1:0:1-fd00::<n>:0:9"),
];

const IPTABLES: Grammar = &[
    ("!", ";;;! "),
    ("rule", "<addresses> <in> <out> <protocol> <match> <match>"),
    ("addresses", "<pair>;<pair>;<pair>;<pair>;<pair>;-s <host>,<net> -d <net>"),
    ("pair", "<source> <destination>"),
    ("source", ";<!>-s <net>;<!>-s <net>;<gaps>"),
    ("destination", ";;<!>-d <net>"),
    ("in", ";;<!>-i <device>;;;<!>-i eth+"),
    ("out", ";;;<!>-o <device>;;;<!>-o eth1+"),
    ("ports", "<port>;<low>:<high>"),
    ("protocol", ";<!>-p <name>;<transport>;<transport>;<transport>"),
    ("name", "tcp;udp;gre;sctp;esp"),
    (
        "transport",
        "-p tcp <!>--dport <ports>;-p udp <!>--dport <ports>;-p sctp <!>--dport <ports>;\
         -p udp -m udp <!>--sport <ports> --dport <ports>;-p tcp <!>--syn;-p tcp -m tcp;\
         -p tcp <!>--tcp-flags <flags> --sport <ports>;-p tcp -m state --state NEW -m tcp --dport <ports>;\
         -p <multi> -m multiport <!>--<side> <port>,<low>:<high>;<icmp>",
    ),
    ("flags", "SYN,ACK SYN,ACK;ALL NONE;FIN,RST RST;SYN ACK;ACK ACK"),
    ("multi", "tcp;udp;udplite"),
    ("side", "sports;dports;ports"),
    (
        "match",
        ";;;;;;;;;;<own>;<hooked>;<hooked>;-m iprange <!>--src-range <range>;-m iprange <!>--dst-range <range>;\
         -m state <!>--state <states>;-m conntrack <!>--ctstate <states>;-m conntrack <!>--ctstate DNAT,<states>;\
         -m limit --limit 1/hour --limit-burst <n>;-m recent <recent> <end>;\
         -m pkttype <!>--pkt-type <cast>;-m set <!>--match-set <set> <direction>;\
         -m string <!>--string needle --algo kmp <window>;-m comment --comment \"a, b\"",
    ),
    ("states", "NEW;ESTABLISHED,RELATED;INVALID;UNTRACKED;NEW,ESTABLISHED;RELATED"),
    ("recent", "--set;--set;<!>--rcheck;--update --seconds 3600 --hitcount <n>;--remove;--rcheck --rttl"),
    ("end", ";--rdest;--name wide --mask <mask>"),
    ("cast", "unicast;broadcast;multicast"),
    ("set", "hosts;nets"),
    ("direction", "src;dst"),
    ("window", ";--icase;--from 4<n>;--to 6<n>"),
    ("hooked", "<input>;<output>"),
    ("input", "-m mac <!>--mac-source <mac>"),
    ("output", "-m owner <!>--uid-owner <n>;-m owner <!>--gid-owner 2-4;-m mark <!>--mark <n>;-m mark --mark 1/5"),
    ("filter", "-j ACCEPT;-j DROP;<any>;<any>;-j REJECT;-j REJECT --reject-with <reject>"),
    ("raw", "-j NOTRACK;-j CT --notrack;-j DROP;-j ACCEPT;<any>"),
    ("any", ";;-j RETURN;-j LOG;-j NFLOG --nflog-group 7 --nflog-prefix p<n>"),
    (
        "sets",
        "create hosts hash:ip family <inet>\nadd hosts <host> -exist\nadd hosts <host> -exist\n\
         create nets hash:net family <inet> timeout 3600\nadd nets <net> -exist\nadd nets <net> -exist\n\
         add nets <host> timeout 0 nomatch -exist\n",
    ),
];

const IPV4: Grammar = &[
    ("host", "<host4>"),
    ("net", "<net4>"),
    ("range", "<range4>"),
    ("gaps", "<!>-s 10.0.0.<n>/255.255.0.255"),
    ("mask", "255.255.255.0"),
    ("inet", "inet"),
    ("icmp", "-p icmp <!>--icmp-type <type>"),
    ("type", "8;0;3;3/1;any;echo-request;port-unreachable"),
    ("own", "-m ttl <!>--ttl-eq <ttl>;-m ttl --ttl-lt <ttl>;-m ttl --ttl-gt <ttl>;-m addrtype <!>--dst-type <kind>;-m addrtype --src-type <kind>"),
    ("kind", "LOCAL;UNICAST;BROADCAST,MULTICAST"),
    ("destination", ";;;;<!>-d <net>;<!>-d <net>;<!>-f"),
    ("reject", "icmp-net-unreachable;icmp-host-unreachable;icmp-proto-unreachable;icmp-net-prohibited;icmp-host-prohibited;icmp-admin-prohibited"),
];

const IPV6: Grammar = &[
    ("host", "<host6>"),
    ("net", "<net6>"),
    ("range", "<range6>"),
    ("gaps", "-s 2001:db8::<n>/ffff:ffff::ffff"),
    ("mask", "ffff:ffff:ffff::"),
    ("inet", "inet6"),
    ("icmp", "-p ipv6-icmp <!>--icmpv6-type <type>"),
    ("type", "128;129;1;1/3;echo-request;135"),
    ("own", "-m hl <!>--hl-eq <ttl>;-m hl --hl-lt <ttl>;-m addrtype <!>--dst-type <kind>;-m rt <!>--rt-type 0;-m rt <!>--rt-segsleft 1:3;-m rt <!>--rt-len 16"),
    ("kind", "LOCAL;UNICAST;MULTICAST"),
    ("reject", "icmp6-no-route;icmp6-adm-prohibited;icmp6-addr-unreachable;icmp6-policy-fail;icmp6-reject-route"),
];

const NFT: Grammar = &[
    ("!", ";;;!= "),
    ("rule", "<in> <out> <match> <network> <transport> <late>"),
    ("in", ";;;;iifname <!><device>;iif <device>;iifname \"eth*\";iifname <!>{ eth0, lo }"),
    ("out", ";;;;;;oifname <!><device>;oifname <!>\"eth1*\""),
    ("network", ";<address>;<address>;<address> <address>;<own>"),
    ("address", "<ip> <end> <!><addresses>"),
    ("addresses", "<net>;<net>;<range>;{ <host>, <host> };@nets<v>"),
    ("end", "saddr;daddr"),
    ("ports", "<port>;<low>-<high>;{ 22, 80-<high> };@ports"),
    (
        "transport",
        ";meta l4proto <!><name>;<l4> dport <!><ports>;<l4> dport <!><ports>;<l4> sport <!><ports>;\
         udp sport <order> <high> udp dport <ports>;meta l4proto { tcp, udp } th dport <ports>;\
         tcp flags <flags>;<icmp>;<ip> saddr . tcp dport <!>@pairs<v>;meta l4proto . th dport { tcp . 22, udp . <port> }",
    ),
    ("l4", "tcp;tcp;udp;sctp"),
    ("name", "tcp;udp;gre;esp"),
    ("order", "lt;>;>=;le"),
    ("flags", "syn;syn,ack;== syn;!= syn;& (syn | ack) == syn;& (fin | rst) != 0;syn / syn,ack;{ syn, ack };! fin,rst"),
    (
        "match",
        ";;;;;;;;;ct state <states>;ct state <states>;ct status <status>;meta mark <!><n>;meta mark & 5 == 1;\
         meta skuid <!><n>;meta skgid 2-4;meta pkttype <!><cast>;ether saddr <!><mac>;fib daddr type <!><kind>",
    ),
    ("states", "new;established,related;invalid;untracked;!= new;{ new, related }"),
    ("status", "confirmed;seen-reply"),
    ("cast", "host;broadcast;multicast"),
    ("kind", "local;unicast;{ broadcast, multicast }"),
    ("late", ";;;;;;;limit rate 1/hour burst <n> packets;limit rate over 1/hour;log prefix \"p<n>\" group 7"),
    ("filter", "counter accept;counter drop;<any>;<any>;counter reject;counter reject with <reject>"),
    ("raw", "notrack counter;counter drop;counter accept;<any>"),
    ("any", "counter;counter;counter return;counter log;<map>"),
    ("map", "iifname vmap { eth0 : accept, eth1 : return };<ip> saddr vmap @verdicts<v>"),
    (
        "sets",
        "set nets<v> { type ipv<v>_addr\nflags interval\nauto-merge\nelements = { <net>, <range> }\n}\n\
         set pairs<v> { type ipv<v>_addr . inet_service\nflags interval\nelements = { <net> . 22, <range> . 80-<high> }\n}\n\
         map verdicts<v> { type ipv<v>_addr : verdict\nelements = { <host> : drop }\n}\n",
    ),
];

const NFT_IPV4: Grammar = &[
    ("v", "4"),
    ("ip", "ip"),
    ("icmp", "icmp type <!>echo-request;icmp type { 0, 3 };icmp code <!>1"),
    ("own", "ip ttl <!><ttl>;ip ttl <order> <ttl>;ip length > 5<n>;ip frag-off & 0x1fff != 0;ip dscp <!>cs0"),
    ("reject", "icmp type host-unreachable;icmp type admin-prohibited"),
];

const NFT_IPV6: Grammar = &[
    ("v", "6"),
    ("ip", "ip6"),
    ("icmp", "icmpv6 type <!>echo-request;icmpv6 type { 1, 129 };icmpv6 code <!>3"),
    ("own", "ip6 hoplimit <!><ttl>;ip6 length > 2<n>;ip6 nexthdr != udplite;exthdr frag exists;exthdr rt missing;rt type <!>0;rt seg-left 1"),
    ("reject", "icmpv6 type no-route;icmpv6 type admin-prohibited"),
];

/// Leaves connection tracking off, so that fragments reach the rules as they are.
const STATELESS: [&str; 3] = ["state ", "ct status", "ct state"];

/// A ruleset, and the ipsets that it uses.
pub fn ruleset(tool: Tool, seed: u64) -> (String, String) {
    let mut writer = Writer { rng: Rng::with_seed(seed), grammars: Vec::new(), banned: Vec::new() };
    if seed % 2 == 1 {
        writer.banned.extend(STATELESS);
    }
    if tool == Tool::Nft {
        // Without these, later fragments can be sent too.
        writer.banned.extend(["port", "flags", "icmp"].iter().filter(|_| seed % 4 == 3));
        return (writer.nft(seed), String::new());
    }
    writer.grammars = vec![if tool == Tool::Iptables { IPV4 } else { IPV6 }, IPTABLES, COMMON];
    let raw = writer.iptables("raw", &["PREROUTING", "OUTPUT"], 3);
    (raw + &writer.iptables("filter", &["INPUT", "FORWARD", "OUTPUT"], 14), writer.expand("<sets>"))
}

struct Writer {
    rng: Rng,
    /// The first that defines a name counts.
    grammars: Vec<Grammar>,
    /// No rule has one of these in it.
    banned: Vec<&'static str>,
}

impl Writer {
    fn expand(&mut self, text: &str) -> String {
        let Some((before, rest)) = text.split_once('<') else { return text.into() };
        let (name, after) = rest.split_once('>').unwrap();
        let mut rows = self.grammars.iter().copied().flatten();
        let (_, alternatives) = rows.find(|(known, _)| *known == name).expect(name);
        let choice = self.rng.choice(Vec::from_iter(alternatives.split(';'))).unwrap();
        [before, &self.expand(choice), &self.expand(after)].concat()
    }

    /// A rule that ends as `ending` does, has some condition, and nothing that is `unfit`.
    fn rule(&mut self, ending: &str, unfit: &[&str]) -> String {
        loop {
            let conditions = self.expand("<rule>");
            let rule = Vec::from_iter(
                [conditions.as_str(), &self.expand(ending)]
                    .iter()
                    .flat_map(|part| part.split_whitespace()),
            )
            .join(" ");
            // A broad rule would hide those behind it.
            let is_narrow =
                conditions.split_whitespace().count() > 3 + 2 * conditions.matches('!').count();
            if is_narrow && !self.banned.iter().chain(unfit).any(|word| rule.contains(word)) {
                return rule;
            }
        }
    }

    /// Each built-in chain has a chain of its own to jump to, and that has one to go to.
    fn iptables(&mut self, table: &str, chains: &[&str], count: usize) -> String {
        let (mut head, mut rules) = (format!("*{table}\n"), String::new());
        for chain in chains {
            let policy = if table == "filter" && self.rng.u8(..4) == 0 { "DROP" } else { "ACCEPT" };
            head += &format!(":{chain} {policy} [0:0]\n:{chain}_1 - [0:0]\n:{chain}_2 - [0:0]\n");
            let unfit: &[_] = match *chain {
                "OUTPUT" => &["-i ", "-m mac"],
                "FORWARD" => &["-m owner"],
                _ => &["-o ", "-m owner"],
            };
            for (suffix, count, onward) in
                [("", count, "-j"), ("_1", count / 2, "-g"), ("_2", count / 3, "")]
            {
                for number in 0..count {
                    let next = if suffix.is_empty() { 1 } else { 2 };
                    let rule = match (number % 5, onward) {
                        (1, "-j" | "-g") => {
                            self.expand(&format!("<!>-s <net> {onward} {chain}_{next}"))
                        }
                        (4, _) if table == "filter" => {
                            self.expand("-p tcp --dport <port> -j REJECT --reject-with tcp-reset")
                        }
                        _ => self.rule(&format!("<{table}>"), unfit),
                    };
                    rules += &format!("-A {chain}{suffix} {rule}\n");
                }
            }
        }
        head + &rules + "COMMIT\n"
    }

    fn speak(&mut self, ipv6: bool) {
        self.grammars = if ipv6 {
            vec![NFT_IPV6, NFT, IPV6, COMMON]
        } else {
            vec![NFT_IPV4, NFT, IPV4, COMMON]
        };
    }

    fn nft(&mut self, seed: u64) -> String {
        let (family, versions) =
            [("inet", &[false, true][..]), ("ip", &[false]), ("ip6", &[true])][seed as usize % 3];
        let mut text = format!("table {family} t {{\nset ports {{ type inet_service; flags timeout; elements = {{ 22, 53 timeout 1h }}; }}\n");
        for &ipv6 in versions {
            self.speak(ipv6);
            text += &self.expand("<sets>");
        }
        let hooks =
            [("prerouting", -300), ("input", 0), ("input", 5), ("forward", 0), ("output", 0)];
        for (hook, priority) in hooks {
            let (kind, count) = if priority == 0 {
                ("<filter>", 14)
            } else if priority < 0 {
                ("<raw>", 4)
            } else {
                ("<filter>", 3)
            };
            let policy = if priority == 0 && self.rng.u8(..4) == 0 { "drop" } else { "accept" };
            let name = format!("{hook}{priority}");
            let base = format!("type filter hook {hook} priority {priority}; policy {policy};");
            for (suffix, count, onward) in
                [("_2", count / 3, ""), ("_1", count / 2, "goto"), ("", count, "jump")]
            {
                text += &format!(
                    "chain {name}{suffix} {{\n{}\n",
                    if suffix.is_empty() { &base } else { "" }
                );
                for number in 0..count {
                    let ipv6 = *self.rng.choice(versions).unwrap();
                    self.speak(ipv6);
                    let next = if suffix.is_empty() { 1 } else { 2 };
                    text += &match (number % 5, onward) {
                        (1, "jump" | "goto") => {
                            self.expand(&format!("<address> counter {onward} {name}_{next}"))
                        }
                        (4, _) => {
                            self.expand("<address> meta l4proto tcp counter reject with tcp reset")
                        }
                        _ => self.rule(kind, &[]),
                    };
                    text += "\n";
                }
                text += "}\n";
            }
        }
        text + "}\n"
    }
}
