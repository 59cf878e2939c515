//! The rule sets to measure: public ones where they can be had, else generated ones.

use std::path::PathBuf;

use tsfw_kit::classbench::{lines, parse, Rule};
use tsfw_kit::files;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::Family;

#[derive(clap::Args)]
pub struct Inputs {
    /// Use smaller inputs
    #[arg(long)]
    pub quick: bool,

    /// Draw docs/figures/cost.svg anew
    #[arg(long)]
    pub plot: bool,

    /// A folder of ClassBench sets
    #[arg(long)]
    sets: Option<PathBuf>,
}

/// A ClassBench set.
pub struct RuleSet {
    pub name: String,
    pub text: String,
    pub rules: Vec<Rule>,
}

impl RuleSet {
    pub fn generated(count: usize, family: Family, shape: Shape) -> Self {
        let rules = generate::rules(count, family, shape, 1);
        Self { name: format!("generated {shape:?}").to_lowercase(), text: lines(&rules), rules }
    }
}

impl Inputs {
    /// The sets of about so many `thousands` of rules.
    pub fn rule_sets(&self, thousands: usize) -> Box<dyn Iterator<Item = RuleSet>> {
        let Some(folder) = self.sets.clone().or_else(|| files::shared("classbench/rules")) else {
            let generate = move |shape| RuleSet::generated(1000 * thousands, Family::V4, shape);
            return Box::new([Shape::Acl, Shape::Firewall, Shape::Mixed].into_iter().map(generate));
        };
        let suffix = format!("_{thousands}k");
        Box::new(files::list(&folder).into_iter().filter_map(move |path| {
            let name =
                path.file_name()?.to_str()?.trim_end_matches(".gz").strip_suffix(&suffix)?.into();
            let text = files::read(&path).expect("the set can be read");
            let rules = parse(&text).unwrap_or_else(|why| panic!("{}: {why}", path.display()));
            Some(RuleSet { name, text, rules })
        }))
    }

    /// The sizes to measure, in thousands of rules.
    pub fn sizes(&self) -> &'static [usize] {
        if self.quick {
            &[10]
        } else {
            &[10, 100]
        }
    }
}
