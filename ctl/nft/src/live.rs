//! Rules and commands for a ruleset that is compiled already.

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_image::{Catalog, SetInfo};
use tsfw_input::reading::RuleOptions;
use tsfw_input::source::{quoted, Line, Source};
use tsfw_iptables::IpsetDeclaration;
use tsfw_model::{
    ChainId, Change, ElementVerb, Neighbour, Object, Place, Rule, SetId, SetOptions, Syntax, Table,
    TableFamily, TableId,
};
use typed_arena::Arena;

use super::command::{table_key, unsupported_family};
use super::cursor::Cursor;
use super::element;
use super::lexer::{spell, Lexer, Token};
use super::object::{self, Meaning};
use super::parsed::{ParsedFamily, ParsedSet};
pub use super::scope::Scope;
use super::script::{Item, Script};
use super::shape::Shape;
use super::{rule, set, types};

/// What commands need to know of the ruleset that they change.
pub trait Compiled<'a> {
    fn catalog(&self) -> &'a Catalog;

    /// The chains and sets of `table`.
    fn scope(&mut self, table: TableId) -> Result<&Scope<'a>>;

    /// Reads a rule for `chain`, which need not be in the syntax of nftables.
    fn rule(&mut self, chain: ChainId, origin: &Origin, text: &str) -> Result<Rule>;
}

/// The chains and sets of `table`.
pub fn scope(catalog: &Catalog, table: TableId) -> Result<Scope<'_>> {
    let chains = (0..).zip(&catalog.chains).filter(|(_, chain)| chain.table == table);
    let kind = |table: TableId| (catalog.tables[table].syntax, catalog.tables[table].family);
    // All of iptables' tables of one family share their sets.
    let shares = |other| kind(table).0 == Syntax::Iptables && kind(other) == kind(table);
    let sets = (0..).zip(&catalog.sets).filter(|(_, set)| set.table == table || shares(set.table));
    let sets = sets.map(|(id, set)| Ok((set.name.as_str(), (id, shape(catalog, set)?))));
    let Table { family, name, .. } = &catalog.tables[table];
    let mut scope = Scope::new(*family, name, RuleOptions::default());
    scope.chains.extend(chains.map(|(id, it)| (it.name.as_str(), it.base.is_none().then_some(id))));
    scope.sets = sets.collect::<Result<_>>()?;
    for object in catalog.objects.iter().filter(|object| object.table == table) {
        scope.objects.insert((&object.kind, &object.name), meaning(object)?);
    }
    Ok(scope)
}

/// Reads the declaration that the catalog keeps of `object`.
fn meaning(object: &Object) -> Result<Meaning> {
    let source = Source::new(object.name.as_str(), &object.declaration);
    let tokens = tokens(&source, 1)?;
    let Some(&at) = tokens.first() else { return Ok(Meaning::None) };
    Ok(object::declaration(&object.kind, at, &statements(&tokens))?.0)
}

/// The statements of a declaration that is on one line.
fn statements<'a>(tokens: &[Token<'a>]) -> Vec<Vec<Token<'a>>> {
    tokens.split(|token| token.text == ";").filter(|it| !it.is_empty()).map(Vec::from).collect()
}

/// Reads the options of `set` from the declaration that the catalog keeps.
pub fn set_options(catalog: &Catalog, set: &SetInfo) -> Result<SetOptions> {
    shape(catalog, set).map(|shape| shape.options())
}

/// What the elements of `set` look like to `nft`.
pub(super) fn shape(catalog: &Catalog, set: &SetInfo) -> Result<Shape> {
    let unreadable =
        || Diagnostic::new(format!("set `{}` has no type", set.name)).at(&set.origin());
    if catalog.tables[set.table].syntax != Syntax::Nftables {
        let named = |&field| types::NAMED.iter().find(|ty| ty.field == field).copied();
        let key = set.key.iter().map(named).collect::<Option<_>>().ok_or_else(unreadable)?;
        let SetOptions { expires, timeout, .. } = IpsetDeclaration::of(set)?.options();
        return Ok(Shape { key, expires, timeout, ..Shape::default() });
    }
    let source = Source::new(set.file.as_str(), &set.declaration);
    let tokens = tokens(&source, set.line)?;
    let at = *tokens.first().ok_or_else(unreadable)?;
    let parsed = ParsedSet { at, options: statements(&tokens), edits: Vec::new() };
    Ok(set::declaration(&parsed)?.0)
}

/// Reads the rule on `line`, which is in the chain called `chain`.
pub fn rule(
    line: Line<'_>,
    chain: &str,
    scope: &Scope<'_>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Rule> {
    let source = Source { name: line.file.clone(), text: line.text.into(), first_line: 1 };
    match &tokens(&source, line.number)?[..] {
        [] => Err(line.error(line.text, "the rule is empty")),
        tokens => rule::parse(tokens, chain, scope, warnings),
    }
}

/// The tokens of a source that stands for one `line` of its file.
fn tokens(source: &Source, line: u32) -> Result<Vec<Token<'_>>> {
    let (mut lexer, mut tokens) = (Lexer::new(source), Vec::with_capacity(16));
    while let Some(token) = lexer.token()? {
        tokens.push(Token { line, ..token });
    }
    Ok(tokens)
}

/// Reads the commands of a transaction.
pub fn changes(source: Source, reader: &mut dyn Compiled<'_>) -> Result<Vec<Change>> {
    let sources = Arena::new();
    let mut script = Script::new(&sources);
    script.start(source);
    let mut changes = Vec::new();
    while let Some(item) = script.item(|_| false)? {
        match item {
            Item::Statement(tokens) | Item::Open(tokens) => {
                changes.push(command(Cursor::new(&tokens), reader)?)
            }
            Item::Close(brace) => return Err(brace.error("this `}` closes nothing")),
        }
    }
    Ok(changes)
}

fn command(mut cursor: Cursor<'_, '_>, reader: &mut dyn Compiled<'_>) -> Result<Change> {
    let start = cursor;
    let words = [cursor.word("a command")?, cursor.word("`element` or `rule`")?];
    let cursor = &mut cursor;
    let change = match words {
        ["add", "element"] => elements(ElementVerb::Add, cursor, reader)?,
        ["create", "element"] => elements(ElementVerb::Create, cursor, reader)?,
        ["delete", "element"] => elements(ElementVerb::Delete, cursor, reader)?,
        ["destroy", "element"] => elements(ElementVerb::Destroy, cursor, reader)?,
        ["flush", "set" | "map"] => Change::FlushSet(set(cursor, reader.catalog())?),
        [verb @ ("add" | "insert"), "rule"] => new_rule(verb == "add", cursor, reader)?,
        ["delete", "rule"] => {
            let chain = chain(cursor, reader.catalog())?;
            cursor.expect("handle").map_err(|it| it.help("`tsctl show` lists the handles"))?;
            Change::DeleteRule { chain, origin: cursor.here().origin(), handle: number(cursor)? }
        }
        ["flush", "chain"] => Change::FlushChain(chain(cursor, reader.catalog())?),
        _ => {
            let what = quoted(&spell(&start.rest()[..2]));
            return Err(start
                .here()
                .error(format!("{what} is not supported in a change to the loaded ruleset"))
                .help(
                    "elements and rules can be added and deleted; for all else use `tsctl load`",
                ));
        }
    };
    cursor.end().map(|()| change)
}

fn elements(
    verb: ElementVerb,
    cursor: &mut Cursor<'_, '_>,
    reader: &mut dyn Compiled<'_>,
) -> Result<Change> {
    let id = set(cursor, reader.catalog())?;
    let (catalog, info) = (reader.catalog(), &reader.catalog().sets[id as usize]);
    let scope = reader.scope(info.table)?;
    let mut shape = scope.sets[info.name.as_str()].1.clone();
    let deletes = matches!(verb, ElementVerb::Delete | ElementVerb::Destroy);
    if deletes && cursor.rest().iter().all(|token| token.text != ":") {
        shape = shape.keys_alone();
    }
    let mut elements = element::parse(cursor, &shape, scope)?;
    if catalog.tables[info.table].syntax == Syntax::Iptables {
        let declaration = IpsetDeclaration::of(info)?;
        elements.iter_mut().try_for_each(|element| declaration.admit(element))?;
    }
    Ok(Change::Elements(id, verb, elements))
}

fn new_rule(
    after: bool,
    cursor: &mut Cursor<'_, '_>,
    reader: &mut dyn Compiled<'_>,
) -> Result<Change> {
    let chain = chain(cursor, reader.catalog())?;
    let neighbour = match cursor.choose(&[("handle", true), ("position", true), ("index", false)]) {
        Some(true) => Some(Neighbour::Handle(number(cursor)?)),
        Some(false) => Some(Neighbour::Index(number(cursor)?)),
        None => None,
    };
    let tokens = cursor.rest();
    let first = tokens.first().ok_or_else(|| cursor.expected("a rule"))?;
    cursor.skip(tokens.len());
    let rule = reader.rule(chain, &first.origin(), &spell(tokens))?;
    Ok(Change::AddRule(chain, Place { neighbour, after }, rule))
}

fn number(cursor: &mut Cursor<'_, '_>) -> Result<u64> {
    let number = cursor.peek().parse().map_err(|_| cursor.expected("a number"))?;
    cursor.skip(1);
    Ok(number)
}

fn chain(cursor: &mut Cursor<'_, '_>, catalog: &Catalog) -> Result<ChainId> {
    member(cursor, catalog, "chain", catalog.chains.iter().map(|it| (it.table, it.name.as_str())))
}

fn set(cursor: &mut Cursor<'_, '_>, catalog: &Catalog) -> Result<SetId> {
    member(cursor, catalog, "set", catalog.sets.iter().map(|it| (it.table, it.name.as_str())))
}

/// Reads `[FAMILY] TABLE NAME`, and finds it among `members`, which are of this `kind`.
fn member<'c>(
    cursor: &mut Cursor<'_, '_>,
    catalog: &Catalog,
    kind: &str,
    members: impl Iterator<Item = (TableId, &'c str)> + Clone,
) -> Result<u32> {
    let start = cursor.here();
    let key = match table_key(cursor)? {
        (ParsedFamily::Supported(family), table) => (family, table),
        (ParsedFamily::Unsupported(family), _) => return Err(unsupported_family(start, family)),
    };
    let at = cursor.here();
    let name = cursor.word(&format!("the name of a {kind}"))?;
    let key_of =
        |table: TableId| (catalog.tables[table].family, catalog.tables[table].name.as_str());
    let full =
        |(family, table): (TableFamily, &str), name| format!("{} {table} {name}", family.name());
    let found = members.clone().position(|(table, own)| own == name && key_of(table) == key);
    found.map(|id| id as u32).ok_or_else(|| {
        let error = at.error(format!("no {kind} {} is loaded", quoted(&full(key, name))));
        match members.clone().find(|&(_, own)| own == name) {
            Some((table, _)) => error.help(format!("there is `{}`", full(key_of(table), name))),
            None => error.help(format!("`tsctl show` lists the {kind}s")),
        }
    })
}
