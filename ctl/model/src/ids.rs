//! How the parts of a ruleset refer to each other.

/// An index into [`Ruleset::tables`](crate::Ruleset::tables).
pub type TableId = usize;
/// An index into [`Ruleset::chains`](crate::Ruleset::chains).
pub type ChainId = u32;
/// An index into [`Ruleset::sets`](crate::Ruleset::sets).
pub type SetId = u32;

/// What a rule that matched says.
pub type Verdict = tsfw_datapath::verdict::Verdict<ChainId>;
