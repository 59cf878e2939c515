mod fields;
mod left_out;
mod rules;
mod scripts;
mod statements;

use tsfw_input::reading::RuleOptions;
use tsfw_model::Rule;

use super::*;

fn try_read(text: &str) -> Result<(Ruleset, Vec<String>)> {
    read_with(text, RuleOptions::default())
}

fn read_with(text: &str, options: RuleOptions) -> Result<(Ruleset, Vec<String>)> {
    let (mut ruleset, mut warnings) = (Ruleset::default(), Vec::new());
    let mut reading = Reading::new(options);
    let outcome = read(vec![Source::new("f", text)], &mut ruleset, &mut reading);
    reading.finish(&mut warnings).and(outcome)?;
    Ok((ruleset, warnings.iter().map(Diagnostic::to_string).collect()))
}

fn ruleset(text: &str) -> Ruleset {
    try_read(text).unwrap_or_else(|error| panic!("{error}\n{text}")).0
}

#[track_caller]
fn assert_refused(text: &str, why: &str) {
    let message = try_read(text).expect_err(text).to_string();
    assert!(message.contains(why), "{text}\n{message}");
}

fn texts(rules: &[Rule]) -> Vec<&str> {
    rules.iter().map(|rule| &*rule.text).collect()
}
