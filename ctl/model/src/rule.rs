//! Rules, their matches and their actions.

use tsfw_common::diagnostic::Origin;

use super::{Element, Field, Limit, Log, Range, Ranges, Recent, SetId, Verdict};

/// One rule of a chain.
///
/// It *matches* a packet if all its `matches` hold and then all its `actions`
/// pass. Its counter goes up and its verdict applies only then.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    /// Conditions with no side effect, which may be tested in any order.
    pub matches: Vec<Match>,
    /// What runs after them, in order, until one fails.
    pub actions: Vec<Action>,
    pub verdict: Verdict,
    /// What iptables calls a hotdrop: a packet whose header is [cut short](Field::Runt) is
    /// dropped at this rule, uncounted, if it meets all of these. Empty if the rule has none.
    pub hotdrop: Box<[Match]>,
    pub origin: Origin,
    /// The rule in its table's syntax, complete in itself: one line, no variables.
    pub text: Box<str>,
}

/// A condition with no side effect.
#[derive(Clone, Debug, PartialEq)]
pub enum Match {
    /// The field has one of these values. To negate, take the complement.
    In(Field, Ranges),
    /// The field's bits under `mask` equal `value`, or with `negated` do not.
    Bits { field: Field, mask: Box<Masked>, negated: bool },
    /// The fields are in a set, or with `negated` are not.
    Member { lookup: Box<Lookup>, negated: bool },
    /// The packet has a string, or with `negated` does not.
    Text { text: Box<Text>, negated: bool },
}

/// A string that lies wholly within some bytes of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Text {
    pub pattern: Vec<u8>,
    /// The first of those bytes, counted from the IP header.
    pub from: u32,
    /// The byte after the last. iptables' default is 65535.
    pub to: u32,
    pub ignore_case: bool,
}

/// Some bits of a field, and their value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Masked {
    pub mask: u128,
    pub value: u128,
}

impl Match {
    /// The field has this value.
    pub fn equals(field: Field, value: impl Into<u128>) -> Self {
        Self::In(field, Range::only(value.into()).into())
    }

    /// The field's bits under `mask` equal `value`.
    pub fn bits(field: Field, mask: u128, value: u128) -> Self {
        Self::Bits { field, mask: Box::new(Masked { mask, value }), negated: false }
    }

    /// The opposite, among the packets that have the fields.
    pub fn negate(self) -> Self {
        match self {
            Self::In(field, ranges) => Self::In(field, ranges.complement(field.domain())),
            Self::Bits { field, mask, negated } => Self::Bits { field, mask, negated: !negated },
            Self::Member { lookup, negated } => Self::Member { lookup, negated: !negated },
            Self::Text { text, negated } => Self::Text { text, negated: !negated },
        }
    }

    /// The fields that it reads.
    pub fn fields(&self) -> &[Field] {
        match self {
            Self::In(field, _) | Self::Bits { field, .. } => std::slice::from_ref(field),
            Self::Member { lookup, .. } => &lookup.fields,
            Self::Text { .. } => &[],
        }
    }
}

/// Some fields of a packet, as the key of a set.
#[derive(Clone, Debug, PartialEq)]
pub struct Lookup {
    /// As many as the set's key has, and each as wide.
    pub fields: Vec<Field>,
    pub set: SetRef,
}

/// A set as a rule names it.
#[derive(Clone, Debug, PartialEq)]
pub enum SetRef {
    Named(SetId),
    Anonymous(Vec<Element>),
}

/// A part of a rule whose place in the order matters.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// A condition that was written after something with a side effect.
    Test(Match),
    /// Takes the rule's verdict from a map, and fails if the map has none. Comes last.
    Dispatch(Box<Lookup>),
    /// Fails unless the packet is within a rate, or over it.
    Limit(Box<Limit>),
    /// Consults or changes a table of recently seen addresses, and fails as its query says.
    Recent(Box<Recent>),
    Log(Box<Log>),
    /// Exempts the packet from connection tracking, unless it is tracked already.
    Notrack,
}

impl Rule {
    /// Adds a condition after all that the rule has so far.
    pub fn require(&mut self, condition: Match) {
        if self.actions.is_empty() {
            self.matches.push(condition);
        } else {
            self.actions.push(Action::Test(condition));
        }
    }
}
