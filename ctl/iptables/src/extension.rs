//! Extensions, as iptables calls its matches and targets, and the options that a rule gives them.

use tsfw_common::diagnostic::Result;

use super::builder::Builder;
use super::given::Given;
use super::words::Word;

/// A match, a target, or the options that every rule has.
pub struct Extension {
    pub name: &'static str,
    pub options: &'static [Spec],
    pub build: fn(&mut Builder<'_>, &Clause<'_>) -> Result<()>,
}

/// An option that an extension takes.
#[derive(Clone, Copy)]
pub struct Spec {
    /// Without dashes. The first stands for them all.
    pub names: &'static [&'static str],
    pub values: usize,
    pub negatable: bool,
}

/// An option that `!` may stand before, with so many values.
pub const fn test(names: &'static [&'static str], values: usize) -> Spec {
    Spec { names, values, negatable: true }
}

/// An option that cannot be negated, with so many values.
pub const fn setting(names: &'static [&'static str], values: usize) -> Spec {
    Spec { names, values, negatable: false }
}

/// An extension as a rule uses it.
pub struct Clause<'a> {
    pub extension: &'static Extension,
    pub at: Word<'a>,
    pub options: Vec<Given<'a>>,
}

impl<'a> Clause<'a> {
    pub fn get(&self, name: &str) -> Option<&Given<'a>> {
        self.options.iter().find(|given| given.name == name)
    }

    /// The value of an option, as `parse` reads it.
    pub fn parse<T>(&self, name: &str, parse: impl Fn(Word<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(name).map(|given| parse(given.value())).transpose()
    }

    /// The option among `names` that is given, if no other is.
    pub fn one_of(&self, names: &[&str]) -> Result<Option<&Given<'a>>> {
        let mut found = self.options.iter().filter(|given| names.contains(&given.name));
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => Err(second
                .at
                .error(format!("`--{}` conflicts with `--{}`", second.name, first.name))),
            (only, _) => Ok(only),
        }
    }

    /// The option among `names` that must be given.
    pub fn need(&self, names: &[&str]) -> Result<&Given<'a>> {
        self.one_of(names)?.ok_or_else(|| {
            self.at.error(format!("`{}` needs `--{}`", self.extension.name, names.join("` or `--")))
        })
    }

    /// The options, of which there must be some.
    pub fn some(&self) -> Result<&[Given<'a>]> {
        if self.options.is_empty() {
            self.need(&Vec::from_iter(self.extension.options.iter().map(|spec| spec.names[0])))?;
        }
        Ok(&self.options)
    }
}
