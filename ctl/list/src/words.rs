//! What the words beside addresses tell about them: titles, JSON keys, names of sets, verdicts.

/// What a row says should become of its addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark {
    #[default]
    None,
    /// They are not in the list, whatever the list is for.
    Except,
    Allow,
    Deny,
}

impl Mark {
    /// The mark that `cell` is as a whole.
    pub fn of(cell: &str) -> Self {
        const EXCEPT: &str = "nomatch except exception exclude excluded exempt !";
        const ALLOW: &str = "allow allowed accept permit whitelist whitelisted allowlist";
        const DENY: &str = "deny denied drop reject block blocked blacklist blacklisted blocklist";
        if cell.len() > 11 || cell.starts_with(|c: char| c.is_ascii_digit()) {
            return Self::None;
        }
        let marks = [(EXCEPT, Self::Except), (ALLOW, Self::Allow), (DENY, Self::Deny)];
        marks.iter().find(|(words, _)| is_among(cell, words)).map_or(Self::None, |&(_, mark)| mark)
    }
}

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known.eq_ignore_ascii_case(word))
}

/// The words of `ip_start`, `IP Start` or `ipStart`, in lower case.
fn split(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_small = false;
    for c in name.chars() {
        if !c.is_alphabetic() || c.is_uppercase() && after_small {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase().filter(|c| c.is_alphabetic()));
        after_small = c.is_lowercase();
    }
    spaced.split_whitespace().map(String::from).collect()
}

fn has(name: &str, words: &str) -> bool {
    split(name).iter().any(|word| is_among(word, words))
}

pub fn names_addresses(title: &str) -> bool {
    const WORDS: &str = "ip ips ipv ipaddress ipaddr addr address addresses cidr cidrs network \
                         networks net netblock subnet prefix prefixes range host hosts ioc \
                         indicator source src";
    has(title, WORDS)
}

pub fn names_first(title: &str) -> bool {
    has(title, "start first from begin low min lower startip firstip fromip ipstart ipfrom")
}

pub fn names_last(title: &str) -> bool {
    has(title, "end last to stop high max upper endip lastip toip ipend ipto")
}

/// Whether a column is one side of a connection, and so no end of a range.
pub fn names_a_side(title: &str) -> bool {
    has(title, "src dst source dest destination client server attacker victim target reporter")
}

pub fn names_length(title: &str) -> bool {
    has(title, "length len prefix prefixlen prefixlength cidr mask masklen netmask bits netblock")
}

/// Whether a column of numbers is about something else than the size of a network.
pub fn names_a_score(title: &str) -> bool {
    const WORDS: &str = "score reports hits attacks attempts targets port confidence risk \
                         severity days age asn id";
    has(title, WORDS)
}

pub fn names_a_version(key: &str) -> bool {
    has(key, "version")
}

/// Whether a key is one that servers explain a failure with.
pub fn names_a_failure(key: &str) -> bool {
    has(key, "error errors message detail")
}

/// Whether a set, key or column seems to hold addresses that are to get through.
pub fn names_friends(name: &str) -> bool {
    const STARTS: &str = "allow white friend trust good safe permit accept except exclu exempt \
                          ignore bypass admin";
    split(name).iter().any(|word| STARTS.split(' ').any(|start| word.starts_with(start)))
}

pub fn is_yes(cell: &str) -> bool {
    is_among(cell, "true yes y 1")
}
