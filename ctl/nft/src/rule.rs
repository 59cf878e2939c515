//! Rules: a row of statements, and the conditions that they imply.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_datapath::key::NO_OWNER;
use tsfw_input::address;
use tsfw_input::names::{ICMP, ICMPV6, IGMP};
use tsfw_model::{Action, Family, Field, Match, Range, Ranges, Rule, Verdict};

use super::cursor::Cursor;
use super::lexer::{spell, Token};
use super::scope::Scope;
use super::selector::{self, Header, Selector};
use super::value::single;
use super::{condition, recover, statement, verdict};

/// The IPv6 headers that have the transport header behind them.
const EXTENSION_HEADERS: [u8; 4] = [0, 43, 44, 60];

/// The most statements that are tried behind one that was refused.
const MAX_RETRIES: usize = 64;

/// Reads the rule that `tokens` spell. A refusal names all that the rule has and tsfw lacks.
pub fn parse(
    tokens: &[Token<'_>],
    scope: &Scope<'_>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Rule> {
    let rule = Rule { origin: tokens[0].origin(), text: spell(tokens).into(), ..Rule::default() };
    let mut families = Family::ALL.into_iter().filter(|&family| scope.family.sees(family));
    let family = families.next().filter(|_| families.next().is_none());
    let mut parser = Parser { scope, warnings, rule, family, protocol: None };
    let mut cursor = Cursor::new(tokens);
    if let Err(first) = parser.statements(&mut cursor) {
        let further = parser.unsupported_behind(tokens, cursor);
        Diagnostic::refuse_all([first].into_iter().chain(further))?;
    }
    parser.rule.matches.shrink_to_fit();
    Ok(parser.rule)
}

struct Parser<'p> {
    scope: &'p Scope<'p>,
    warnings: &'p mut Vec<Diagnostic>,
    rule: Rule,
    /// What the table and the statements so far leave as the only possibility.
    family: Option<Family>,
    protocol: Option<u8>,
}

impl Parser<'_> {
    /// Reads up to the end of the rule. If that fails, `cursor` is past the start of the culprit.
    fn statements(&mut self, cursor: &mut Cursor<'_, '_>) -> Result<()> {
        while let left @ 1.. = cursor.rest().len() {
            let outcome = self.statement(cursor);
            outcome.inspect_err(|_| cursor.skip(usize::from(cursor.rest().len() == left)))?;
        }
        Ok(())
    }

    /// What else is unsupported in the rule `tokens`, which could not be read beyond `cursor`.
    fn unsupported_behind<'t, 'a>(
        &mut self,
        tokens: &'t [Token<'a>],
        mut cursor: Cursor<'t, 'a>,
    ) -> Vec<Diagnostic> {
        let mut faults = Vec::new();
        for _ in 0..MAX_RETRIES {
            let done = tokens.len() - cursor.rest().len();
            let Some(start) = recover::next_statement(tokens, done) else { break };
            cursor = Cursor::new(&tokens[start..]);
            (self.rule, self.family, self.protocol) = (Rule::default(), None, None);
            // One at a time, since what follows may be the rest of the statement that was refused.
            match self.statement(&mut cursor) {
                Ok(()) => {}
                Err(fault) if fault.feature().is_some() => faults.push(fault),
                // That was no statement, and it may have swallowed the start of one.
                Err(_) => cursor = Cursor::new(&tokens[start..]),
            }
            cursor.skip(usize::from(cursor.rest().len() == tokens.len() - start));
        }
        faults
    }

    fn statement(&mut self, cursor: &mut Cursor<'_, '_>) -> Result<()> {
        let at = cursor.here();
        if matches!(at.text, "xt" | "XT") || at.text.starts_with('#') {
            return Err(made_by_iptables(cursor.rest()));
        }
        if cursor.eat("comment") {
            return cursor.word("a comment").map(drop);
        }
        if self.rule.verdict != Verdict::Continue {
            return Err(cursor.expected("the end of the rule after its verdict"));
        }
        if cursor.eat("counter") {
            if cursor.eat("name") {
                // A map may choose the counter, which is refused as any map to data is.
                let mut ahead = *cursor;
                if selector::concatenation(&mut ahead).is_ok() && ahead.peek() == "map" {
                    return self.expression(cursor);
                }
                cursor.name("a counter's name")?;
            }
            return cursor.skip_counts();
        }
        if matches!(self.rule.actions.last(), Some(Action::Dispatch(_))) {
            return Err(at
                .error("a statement after `vmap` is not supported")
                .lacking("a statement after vmap")
                .help("make it the next rule"));
        }
        if let Some(action) = statement::parse(cursor)? {
            self.rule.actions.push(action);
            return Ok(());
        }
        if cursor.eat("reject") {
            let (how, header) = verdict::reject(cursor)?;
            self.rule.verdict = Verdict::Reject(how);
            // `nft` tests for this header first, so as not to log or limit what it cannot reject.
            let actions = std::mem::take(&mut self.rule.actions);
            self.demand(header, at, "reject")?;
            self.rule.actions = actions;
            return Ok(());
        }
        match verdict::parse(cursor, self.scope)? {
            Some(verdict) => self.rule.verdict = verdict,
            None => self.expression(cursor)?,
        }
        Ok(())
    }

    /// Reads a match or a verdict map.
    fn expression(&mut self, cursor: &mut Cursor<'_, '_>) -> Result<()> {
        let in_parentheses = cursor.eat("(");
        let start = *cursor;
        let selectors = selector::concatenation(cursor)?;
        if matches!(cursor.peek(), "set" | "map") {
            let len = start.rest().len() - cursor.rest().len() + 1;
            return Err(start.here().unsupported(&spell(&start.rest()[..len])));
        }
        for selector in &selectors {
            // An address is in one family's packets only, with no further condition.
            if let Header::Network(family) = selector.header
                && address::fields(family).contains(&selector.field)
            {
                self.family.get_or_insert(family);
            }
            self.demand(selector.header, start.here(), selector.name)?;
        }
        let mask = condition::mask(cursor, &selectors)?;
        if in_parentheses {
            cursor.expect(")")?;
        }
        if mask.is_some() && matches!(cursor.peek(), "vmap" | "map") {
            let message = format!("a mask before `{}` is not supported", cursor.peek());
            return Err(cursor.here().error(message).lacking("a mask before a map"));
        }
        if cursor.eat("vmap") {
            let lookup = condition::lookup(cursor, &selectors, true, self.scope)?;
            selectors.iter().for_each(|selector| self.exclude_absent(selector));
            self.rule.actions.push(Action::Dispatch(lookup));
            return Ok(());
        }
        let condition = condition::parse(cursor, &selectors, mask, self.scope, self.warnings)?;
        for selector in selectors {
            let placeholder = selector.field.domain().high;
            if !matches!(&condition, Match::In(_, values) if values.last().is_none_or(|last| last.high < placeholder))
            {
                self.exclude_absent(selector);
            }
        }
        self.learn(&condition);
        self.require(condition);
        Ok(())
    }

    fn require(&mut self, condition: Match) {
        if !self.rule.matches.contains(&condition) {
            self.rule.require(condition);
        }
    }

    /// Notes a family or a protocol that `condition` settles.
    fn learn(&mut self, condition: &Match) {
        let Match::In(field, values) = condition else { return };
        match (field, values.hull().and_then(single).map(|value| value as u8)) {
            (Field::Family, Some(value)) => {
                self.family.get_or_insert(Family::ALL[usize::from(value)]);
            }
            (Field::Proto | Field::NextHeader, Some(value))
                if !EXTENSION_HEADERS.contains(&value) =>
            {
                self.protocol.get_or_insert(value);
            }
            _ => {}
        }
    }

    /// Confines the rule to packets that have `header`, for the sake of `what`.
    fn demand(&mut self, header: Header, at: Token<'_>, what: &str) -> Result<()> {
        let agrees = match header {
            Header::Any => true,
            Header::Network(family) => {
                if self.family.is_none() {
                    self.require(Match::equals(Field::Family, family as u8));
                }
                *self.family.get_or_insert(family) == family
            }
            Header::Transport(protocol) => {
                // `nft` ties ICMP to its family only where nothing else has been said.
                if (self.family, self.protocol) == (None, None)
                    && matches!(protocol, ICMP | ICMPV6 | IGMP)
                {
                    let family = if protocol == ICMPV6 { Family::V6 } else { Family::V4 };
                    self.demand(Header::Network(family), at, what)?;
                }
                self.require(Match::equals(Field::Proto, protocol));
                *self.protocol.get_or_insert(protocol) == protocol
            }
            Header::Message(protocol, types) => {
                self.demand(Header::Transport(protocol), at, what)?;
                let types: Ranges = types.iter().map(|&it| Range::only(it.into())).collect();
                let is_excluded = self.rule.conditions().any(|earlier| {
                    matches!(earlier, Match::In(Field::IcmpType, it) if it.intersection(&types).is_empty())
                });
                self.require(Match::In(Field::IcmpType, types));
                !is_excluded
            }
        };
        let conflict = || {
            at.error(format!(
                "`{what}` conflicts with the protocol that the table or the rule is for"
            ))
        };
        agrees.then_some(()).ok_or_else(conflict)
    }

    /// Where a packet lacks a field, the key may have its highest value; in `nft` no match holds.
    fn exclude_absent(&mut self, selector: &Selector) {
        match selector.field {
            Field::Proto if self.family != Some(Family::V4) => {
                self.require(Match::equals(Field::NoProto, 0u8))
            }
            field @ (Field::Uid | Field::Gid) => {
                self.require(Match::equals(field, NO_OWNER).negate())
            }
            _ => {}
        }
    }
}

/// Refuses what `nft` prints for an extension of iptables, which `tokens` start with.
fn made_by_iptables(tokens: &[Token<'_>]) -> Diagnostic {
    let what = match tokens[0].text.strip_prefix('#') {
        Some(comment) => comment.split(' ').find(|word| word.len() > 1).unwrap_or("#").into(),
        None => spell(&tokens[..tokens.len().min(3)]),
    };
    tokens[0].unsupported(&what).help(
        "iptables-nft made this rule, and nft cannot print it in full; \
         load this table as `iptables-save` or `ip6tables-save` prints it",
    )
}
