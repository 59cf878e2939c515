//! Checks on the graph of jumps between chains.

use tsfw_datapath::walk::MAX_JUMP_DEPTH;

use crate::diagnostic::{Diagnostic, Origin, Result};
use crate::model::{Action, ChainId, Rule, Ruleset, SetRef};

/// Refuses jumps in a circle, into a base chain, or deeper than the datapath follows.
pub fn check(ruleset: &Ruleset) -> Result<()> {
    let mut graph = Graph { ruleset, heights: vec![None; ruleset.chains.len()], path: Vec::new() };
    (0..ruleset.chains.len() as ChainId).try_for_each(|chain| graph.height(chain).map(drop))
}

struct Graph<'a> {
    ruleset: &'a Ruleset,
    /// For each finished chain, the most jumps in a row that start from it.
    heights: Vec<Option<usize>>,
    /// The chains that lead to the one being visited.
    path: Vec<ChainId>,
}

impl Graph<'_> {
    fn height(&mut self, id: ChainId) -> Result<usize> {
        if let Some(height) = self.heights[id as usize] {
            return Ok(height);
        }
        let ruleset = self.ruleset;
        let mut height = 0;
        self.path.push(id);
        for rule in &ruleset.chains[id as usize].rules {
            for (target, origin) in targets(ruleset, rule) {
                height = height.max(self.follow(target, origin)?);
            }
        }
        self.path.pop();
        self.heights[id as usize] = Some(height);
        Ok(height)
    }

    /// The most jumps in a row, starting with one to `target` at `origin`.
    fn follow(&mut self, target: ChainId, origin: &Origin) -> Result<usize> {
        let chains = &self.ruleset.chains;
        let name = |id: ChainId| chains[id as usize].name.as_str();
        let refuse = |message: String| Err(Diagnostic::new(message).at(origin));
        if chains[target as usize].base.is_some() {
            return refuse(format!("cannot jump to base chain '{}'", name(target)));
        }
        if let Some(start) = self.path.iter().position(|&id| id == target) {
            let circle: Vec<_> =
                self.path[start..].iter().chain([&target]).map(|&id| name(id)).collect();
            return refuse(format!("chains jump in a loop: {}", circle.join(" -> ")));
        }
        let depth = self.path.len();
        if depth <= MAX_JUMP_DEPTH {
            let height = self.height(target)?;
            if depth + height <= MAX_JUMP_DEPTH {
                return Ok(height + 1);
            }
        }
        refuse(format!("the jump to '{}' nests chains over {MAX_JUMP_DEPTH} deep", name(target)))
    }
}

/// The chains that `rule` can send a packet to, and where each is named.
fn targets<'a>(
    ruleset: &'a Ruleset,
    rule: &'a Rule,
) -> impl Iterator<Item = (ChainId, &'a Origin)> {
    let elements = match rule.actions.last() {
        Some(Action::Dispatch(lookup)) => match &lookup.set {
            SetRef::Named(set) => &ruleset.sets[*set as usize].elements[..],
            SetRef::Anonymous(elements) => elements,
        },
        _ => &[],
    };
    let verdicts = elements.iter().map(|element| (element.verdict, &element.origin));
    let verdicts = verdicts.chain([(rule.verdict, &rule.origin)]);
    verdicts.filter_map(|(verdict, origin)| Some((verdict.target()?, origin)))
}
