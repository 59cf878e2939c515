//! Inputs as the command line gives them.

use std::fs;

use clap::Parser;
use tsfw_model::{Rule, Verdict};

use super::*;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    inputs: Inputs,
}

const FILES: [(&str, &str); 7] = [
    ("classbench", "@192.0.2.0/24 0.0.0.0/0 0 : 65535 0 : 65535 0x00/0x00\n"),
    ("script", "flush ruleset\ntable ip t { set s { type ipv4_addr; }; }\ntable ip6 t { set s { type ipv6_addr; }; set only6 { type ipv6_addr; }; }"),
    ("list", "192.0.2.1\n2001:db8::1\n192.0.2.2\n"),
    ("blank", "# nothing\n\n"),
    ("page", "<html>404</html>\n"),
    ("dump", "# Generated\n*filter\nCOMMIT\n"),
    ("clash", "table inet blocklist { chain c {}; }"),
];

fn rules(inputs: &Inputs) -> Result<(Ruleset, Vec<Diagnostic>)> {
    let mut warnings = Vec::new();
    match inputs.read(&mut warnings)? {
        Input::Rules(ruleset) => Ok((ruleset, warnings)),
        Input::Image(_) => panic!("not an image"),
    }
}

/// Reads `arguments`, in which `%` stands for a directory with [`FILES`] in it.
fn read(arguments: &str) -> Result<(Ruleset, Vec<Diagnostic>)> {
    let directory = tempfile::tempdir().unwrap();
    FILES.iter().for_each(|(name, text)| fs::write(directory.path().join(name), text).unwrap());
    fs::write(directory.path().join("image"), image::MAGIC).unwrap();
    let prefix = format!("{}/", directory.path().display());
    let words = ["tsctl"].into_iter().chain(arguments.split_whitespace());
    rules(&Arguments::parse_from(words.map(|word| word.replace('%', &prefix))).inputs)
}

#[test]
fn formats_mix() {
    let (ruleset, _) =
        read("%classbench %script --policy drop --block %list --set s=%list").unwrap();
    let tables: Vec<_> = ruleset.tables.iter().map(|table| &table.name).collect();
    assert_eq!(tables, ["t", "t", "classbench", "blocklist"]);
    let sets: Vec<_> = ruleset.sets.iter().map(|set| (&*set.name, set.elements.len())).collect();
    assert_eq!(sets, [("s", 2), ("s", 1), ("only6", 0), ("block4", 2), ("block6", 1)]);
    let policies: Vec<_> = ruleset.chains.iter().map(|chain| chain.base.unwrap().policy).collect();
    assert_eq!(policies, [Policy::Drop, Policy::Accept]);
}

#[test]
fn a_set_says_what_it_could_not_take() {
    let (_, warnings) = read("%script --set only6=%list").unwrap();
    assert!(warnings[0].to_string().ends_with("no IPv4 addresses; entries left out: 2"));
}

#[test]
fn the_blocklist_is_valid_nftables() {
    let (made, _) = read("--block %list --allow %list").unwrap();
    let rules = &made.chains[0].rules;
    let sets = made.sets.iter().map(|set| format!("set {} {{ {} }}\n", set.name, set.declaration));
    let texts = rules.iter().map(|rule| format!("{}\n", rule.text));
    let script = format!(
        "table inet t {{\n{}chain c {{\n{}}}\n}}",
        String::from_iter(sets),
        String::from_iter(texts)
    );
    let scripts = vec![Source::new("f", script)];
    let again =
        firewall(scripts, &[], &[], RuleOptions::default(), &mut Vec::new(), &mut Vec::new())
            .unwrap();
    let meanings = |rules: &[Rule]| -> Vec<_> {
        rules.iter().map(|rule| (rule.matches.clone(), rule.verdict)).collect()
    };
    assert_eq!(meanings(&again.chains[0].rules), meanings(rules));
    assert_eq!((rules[0].verdict, rules[3].verdict), (Verdict::Accept, Verdict::Drop));
}

#[test]
fn wrong_inputs_are_refused() {
    for (arguments, why) in [
        ("", "no rules"),
        ("%missing", "cannot open"),
        ("%", "cannot read"),
        ("%script %blank", "is empty"),
        ("%page", "HTML"),
        ("%list", "list of addresses"),
        ("%dump %dump", "is also at"),
        ("%image", "damaged"),
        ("%image --block %list", "damaged"),
        ("- --block -", "only once"),
        ("%script --policy drop", "ClassBench"),
        ("%script --set other=%list", "no set of addresses called `other`"),
        ("%clash --block %list", "`inet blocklist`"),
    ] {
        let message = read(arguments).expect_err(arguments).to_string();
        assert!(message.contains(why), "{arguments}: {message}");
    }
}

#[test]
fn published_files_are_read() {
    let Some(data) = tsfw_kit::files::shared("") else { return };
    for entry in fs::read_dir(data.join("lists")).unwrap() {
        let path = entry.unwrap().path();
        let (ruleset, _) =
            rules(&Inputs { block: vec![path.clone()], ..Inputs::default() }).unwrap();
        let entries: usize = ruleset.sets.iter().map(|set| set.elements.len()).sum();
        assert_eq!(entries, Source::open(&path).unwrap().lines().count(), "{path:?}");
    }
    for (name, count) in [
        ("debian_workstation.nft", 5),
        ("debian_overview.nft", 15),
        ("net-network_ongy_flat_share.nft", 23),
    ] {
        let (ruleset, _) = rules(&Inputs::file(data.join("nftables").join(name))).unwrap();
        assert_eq!(
            ruleset.chains.iter().map(|chain| chain.rules.len()).sum::<usize>(),
            count,
            "{name}"
        );
    }
}
