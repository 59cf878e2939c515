//! Line charts in SVG.

use crate::files;

const COLOURS: [&str; 4] = ["#0072b2", "#d55e00", "#009e73", "#666666"];

/// The edges of the plotting area, in pixels.
const LEFT: f64 = 64.0;
const RIGHT: f64 = 610.0;
const TOP: f64 = 64.0;
const BOTTOM: f64 = 310.0;

/// How values are spaced along an axis.
#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    /// Evenly, from 0.
    Linear,
    /// By powers of ten.
    Log,
}

/// Its label and its scale.
pub type Axis = (&'static str, Scale);

/// Its name and its points.
pub type Series = (String, Vec<[f64; 2]>);

/// Round values, evenly spaced, that span `values`.
fn ticks(values: impl Iterator<Item = f64> + Clone, scale: Scale) -> Vec<f64> {
    let (low, high) = (values.clone().fold(f64::MAX, f64::min), values.fold(0.0, f64::max));
    if scale == Scale::Log {
        let exponents = low.log10().floor() as i32..=high.log10().ceil() as i32;
        return exponents.map(|exponent| 10f64.powi(exponent)).collect();
    }
    let unit = 10f64.powf((high / 6.0).log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0].map(|n| n * unit).into_iter().find(|step| high / step <= 6.0);
    let step = step.unwrap_or(high);
    (0..=(high / step).ceil() as u32).map(|n| f64::from(n) * step).collect()
}

/// How far along `ticks` a value lies, from 0 to 1.
fn share(value: f64, ticks: &[f64], scale: Scale) -> f64 {
    let warp = |value: f64| if scale == Scale::Log { value.ln() } else { value };
    (warp(value) - warp(ticks[0])) / (warp(ticks[ticks.len() - 1]) - warp(ticks[0]))
}

fn text(x: f64, y: f64, anchor: &str, text: impl std::fmt::Display) -> String {
    format!("<text x=\"{x:.0}\" y=\"{y:.0}\" text-anchor=\"{anchor}\">{text}</text>\n")
}

/// Writes `docs/figures/NAME.svg`, and returns the Markdown that shows it.
pub fn save(name: &str, title: &str, axes: [Axis; 2], series: &[Series]) -> String {
    let points = series.iter().flat_map(|(_, points)| points);
    let ticks = [0, 1].map(|axis| ticks(points.clone().map(|point| point[axis]), axes[axis].1));
    let x = |value| LEFT + (RIGHT - LEFT) * share(value, &ticks[0], axes[0].1);
    let y = |value| BOTTOM - (BOTTOM - TOP) * share(value, &ticks[1], axes[1].1);
    let round = |tick: f64| (tick * 1e6).round() / 1e6;

    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="640" height="360" font-family="sans-serif" font-size="12">
<rect width="640" height="360" fill="white"/>
<text x="{LEFT}" y="22" font-size="14" font-weight="bold">{title}</text>
<text transform="translate(16 187) rotate(-90)" text-anchor="middle">{}</text>
"#,
        axes[1].0
    );
    svg += &text((LEFT + RIGHT) / 2.0, BOTTOM + 38.0, "middle", axes[0].0);
    for &tick in &ticks[0] {
        svg += &text(x(tick), BOTTOM + 18.0, "middle", round(tick));
    }
    for &tick in &ticks[1] {
        svg += &format!("<path d=\"M{LEFT} {:.0}H{RIGHT}\" stroke=\"#ddd\"/>\n", y(tick));
        svg += &text(LEFT - 6.0, y(tick) + 4.0, "end", round(tick));
    }
    let mut legend = LEFT;
    for ((label, points), colour) in series.iter().zip(COLOURS) {
        let places: Vec<_> = points.iter().map(|&[a, b]| (x(a), y(b))).collect();
        let line: String = places.iter().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        svg += &format!(
            "<polyline points=\"{line}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\"/>\n"
        );
        for (x, y) in places.into_iter().chain([(legend + 4.0, 42.0)]) {
            svg += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\" fill=\"{colour}\"/>\n");
        }
        svg += &text(legend + 12.0, 46.0, "start", label);
        legend += 30.0 + 6.5 * label.len() as f64;
    }
    let directory = files::root().join("docs/figures");
    std::fs::create_dir_all(&directory).unwrap();
    std::fs::write(directory.join(format!("{name}.svg")), svg + "</svg>\n").unwrap();
    format!("![{title}](figures/{name}.svg)\n")
}
