//! The statements of a chain's block that are not rules.

use tsfw_common::diagnostic::Result;
use tsfw_input::names;
use tsfw_input::source::quoted;
use tsfw_model::{Base, ChainKind, Hook, Policy, RAW_PRIORITY};

use super::cursor::Cursor;
use super::lexer::{spell, Token};
use super::parsed::ParsedChain;

pub const HOOKS: [(&str, Hook); 5] = [
    ("prerouting", Hook::Prerouting),
    ("input", Hook::Input),
    ("forward", Hook::Forward),
    ("output", Hook::Output),
    ("postrouting", Hook::Postrouting),
];

const KINDS: [(&str, ChainKind); 3] =
    [("filter", ChainKind::Filter), ("nat", ChainKind::Nat), ("route", ChainKind::Route)];

const PRIORITIES: [(&str, i32); 7] = [
    ("raw", RAW_PRIORITY),
    ("mangle", -150),
    ("dstnat", -100),
    ("filter", 0),
    ("security", 50),
    ("srcnat", 100),
    // Only bridges have this one.
    ("out", 100),
];

/// Adds the statements of a block to `chain`.
pub fn extend<'a>(chain: &mut ParsedChain<'a>, statements: Vec<Vec<Token<'a>>>) -> Result<()> {
    let mut policy = None;
    for tokens in statements {
        let mut cursor = Cursor::new(&tokens);
        if cursor.eat("type") {
            attach(chain, cursor)?;
        } else if cursor.eat("policy") {
            let choice = match cursor.here().value() {
                Some("accept") => Policy::Accept,
                Some("drop") => Policy::Drop,
                _ => return Err(cursor.expected("`accept` or `drop`")),
            };
            cursor.skip(1);
            cursor.end()?;
            policy = Some((tokens[0], choice));
        } else if !(cursor.eat("comment") && tokens.len() == 2) {
            chain.rules.push_back(tokens);
        }
    }
    if let Some((at, policy)) = policy {
        let base = chain.base.as_mut();
        base.ok_or_else(|| at.error("only a chain with a `type` and a `hook` has a policy"))?
            .policy = policy;
    }
    Ok(())
}

/// Reads `TYPE hook HOOK priority PRIORITY`.
fn attach(chain: &mut ParsedChain<'_>, mut cursor: Cursor<'_, '_>) -> Result<()> {
    let at = cursor.here();
    let kind =
        cursor.choose(&KINDS).ok_or_else(|| cursor.expected("`filter`, `nat` or `route`"))?;
    cursor.expect("hook")?;
    if let name @ ("ingress" | "egress") = cursor.peek() {
        chain.refusal = Some(cursor.here().unsupported(&format!("hook {name}")));
        // It stands in until the refusal, so that the rest of the chain can be read.
        let base = Base::filter(Hook::Prerouting, 0, Policy::Accept);
        chain.base.get_or_insert(base);
        return Ok(());
    }
    let hook = cursor.choose(&HOOKS).ok_or_else(|| cursor.expected("the name of a hook"))?;
    cursor.expect("priority")?;
    let text = spell(cursor.rest());
    let priority = priority(&text)
        .ok_or_else(|| cursor.here().error(format!("{} is not a priority", quoted(&text))))?;
    let base = *chain.base.get_or_insert(Base { kind, hook, priority, policy: Policy::Accept });
    if (base.hook, base.priority, base.kind) != (hook, priority, kind) {
        return Err(at.error(format!(
            "the chain has another type, hook or priority at {}",
            chain.at.origin()
        )));
    }
    Ok(())
}

/// A number, or a name with an optional offset.
fn priority(text: &str) -> Option<i32> {
    let text = text.trim_matches('"').replace("- ", "-").replace("+ ", "+");
    match PRIORITIES.iter().find_map(|&(name, base)| Some((base, text.strip_prefix(name)?.trim())))
    {
        None => signed(&text),
        Some((base, "")) => Some(base),
        Some((base, offset)) if offset.starts_with(['+', '-']) => base.checked_add(signed(offset)?),
        Some(_) => None,
    }
}

fn signed(text: &str) -> Option<i32> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let size = i64::try_from(names::number(digits).or_else(|| digits.parse().ok())?).ok()?;
    i32::try_from(if text.starts_with('-') { -size } else { size }).ok()
}
