//! `check --plot`: draws a ruleset's tuple space, by the prefix lengths of the two addresses.

use std::collections::BTreeMap;

use tsfw_classify::Engine;
use tsfw_common::diagnostic::Result;
use tsfw_compile::conflict::address_prefixes;
use tsfw_compile::{compile, Options};
use tsfw_datapath::chain::Chain;
use tsfw_datapath::paper::hash::{Role, Table};
use tsfw_datapath::paper::{Kind, Paper};
use tsfw_datapath::table::Target;
use tsfw_image::Image;
use tsfw_model::{Family, Field, Region, Ruleset};

/// What is drawn side by side, and in what colour.
const PANELS: [(&str, &str); 3] =
    [("rules", "#0072b2"), ("markers", "#009e73"), ("resolvers", "#d55e00")];

/// The side of a panel and the space around it, in pixels.
const SIDE: f64 = 264.0;
const MARGIN: f64 = 56.0;

/// How many entries each tuple has.
type Counts = BTreeMap<[u8; 2], u64>;

/// The counts of each panel, for each family.
#[derive(Default)]
struct Histogram([[Counts; PANELS.len()]; 2]);

impl Histogram {
    fn count(&mut self, family: Family, panel: usize, tuple: [u8; 2]) {
        *self.0[family as usize][panel].entry(tuple).or_default() += 1;
    }

    fn rules(&mut self, ruleset: &Ruleset) {
        for chain in &ruleset.chains {
            for region in chain.rules.iter().filter_map(Region::of_rule) {
                let allowed = region.values(Field::Family);
                let families = Family::ALL.into_iter().filter(|&family| {
                    ruleset.tables[chain.table].family.sees(family)
                        && allowed.is_none_or(|values| values[0].contains(family as u128))
                });
                let tuple = address_prefixes(&region).0.map(|prefix| prefix.len);
                families.for_each(|family| self.count(family, 0, tuple));
            }
        }
    }

    /// Counts the markers and resolvers in the tables of `chain` for `family`.
    fn tables(&mut self, chain: Chain<'_>, family: Family) -> Option<()> {
        for partition in chain.partitions(family as u32)? {
            let Target::Paper(at) = partition.root.target() else { continue };
            let paper = Paper::new(chain.nodes(), at)?;
            // The splay search keeps ports in tables of their own, which have no place here.
            let slots = Table::new(paper.body)?.0.slots();
            for slot in slots.filter(|slot| paper.kind != Kind::Splay || slot.addresses() != [0; 2])
            {
                match slot.entry().map(|entry| entry.role) {
                    Some(Role::Marker) => self.count(family, 1, slot.addresses()),
                    Some(Role::Resolver | Role::Mirror) => self.count(family, 2, slot.addresses()),
                    Some(Role::Rule) | None => {}
                }
            }
        }
        Some(())
    }
}

/// The plot of `ruleset`, which was compiled to `image`.
///
/// The default engine's markers and resolvers have no place in this space, so
/// those of the diagonal search are drawn in their stead.
pub fn svg(ruleset: &Ruleset, image: &Image) -> Result<String> {
    let engine = Engine::named(&image.catalog()?.engine)?;
    if engine == Engine::Auto {
        let options = Options { engine: Some(Engine::Diagonal), ..Options::default() };
        return svg(ruleset, &compile(ruleset, options)?);
    }
    let mut histogram = Histogram::default();
    histogram.rules(ruleset);
    for chain in image.segments.iter().filter_map(|bytes| Chain::new(bytes)) {
        for family in Family::ALL {
            histogram.tables(chain, family);
        }
    }

    let mut rows: Vec<_> = [("IPv4", 32), ("IPv6", 128)].into_iter().zip(&histogram.0).collect();
    rows.retain(|(_, panels)| !panels[0].is_empty());
    let step = SIDE + 1.5 * MARGIN;
    let (width, height) = (PANELS.len() as f64 * step, rows.len() as f64 * step + MARGIN);
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">
<rect width="{width}" height="{height}" fill="white"/>
<text x="{MARGIN}" y="24" font-size="14">The tuple space of the {engine} engine. The darker a tuple, the more entries it has.</text>
"#
    );
    for (row, ((family, bits), panels)) in rows.into_iter().enumerate() {
        for (column, (counts, (noun, colour))) in panels.iter().zip(PANELS).enumerate() {
            let (x, y) = (MARGIN + column as f64 * step, 1.2 * MARGIN + row as f64 * step);
            let title = format!("{family} {noun}: {}", counts.values().sum::<u64>());
            svg += &format!("<g transform=\"translate({x} {y:.0})\">\n");
            svg += &(axes(&title, bits) + &squares(counts, bits, colour) + "</g>\n");
        }
    }
    Ok(svg + "</svg>\n")
}

/// The side of one tuple's square, for addresses of so many bits.
fn square(bits: u8) -> f64 {
    SIDE / (f64::from(bits) + 1.0)
}

fn axes(title: &str, bits: u8) -> String {
    let (middle, under, label) = (SIDE / 2.0, SIDE + 16.0, SIDE + 34.0);
    let mut svg = format!(
        r##"<path d="M0 0H{SIDE}V{SIDE}H0zM0 {SIDE}L{SIDE} 0" fill="none" stroke="#bbb"/>
<text y="-8" font-weight="bold">{title}</text>
<text x="{middle}" y="{label}" text-anchor="middle">source prefix length</text>
<text transform="translate(-34 {middle}) rotate(-90)" text-anchor="middle">destination prefix length</text>
"##
    );
    for len in (0..=bits).step_by(usize::from(bits) / 4) {
        let x = (f64::from(len) + 0.5) * square(bits);
        let y = SIDE - x + 4.0;
        svg += &format!(
            r#"<text x="{x:.1}" y="{under}" text-anchor="middle">{len}</text><text x="-6" y="{y:.1}" text-anchor="end">{len}</text>"#
        );
    }
    svg + "\n"
}

fn squares(counts: &Counts, bits: u8, colour: &str) -> String {
    let (side, most) = (square(bits), counts.values().copied().max().unwrap_or(0) as f64);
    let draw = |(&[source, destination], &count): (&[u8; 2], &u64)| {
        let (x, y) = (f64::from(source) * side, f64::from(bits - destination) * side);
        let shade = 0.2 + 0.8 * (count as f64).ln_1p() / most.ln_1p();
        format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{side:.1}\" height=\"{side:.1}\" fill=\"{colour}\" \
             fill-opacity=\"{shade:.2}\"><title>({source}, {destination}): {count}</title></rect>\n"
        )
    };
    counts.iter().map(draw).collect()
}
