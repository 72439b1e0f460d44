//! A panel of bars for each workload, each on its own scale.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Area, INK, Sheet, bold, colour, plain};
use crate::figure::{Figure, Row, number};
use crate::statistics::median;

/// In pixels: the height of a line, the longest bar, the figure behind it, and about a character.
const LINE: i32 = 16;
const BAR: i32 = 150;
const VALUE: i32 = 60;
const CHARACTER: i32 = 6;
/// A bar this many times the panel's middle one is cut short, or it would flatten the others.
const OUTLIER: f64 = 5.0;

struct Panel<'a> {
    workload: &'a str,
    bars: Vec<(String, &'a Row)>,
}

/// The SVG with a bar for each row that `label` names.
pub fn draw(
    figure: &Figure,
    title: &str,
    label: impl Fn(&Row) -> Option<String>,
) -> Result<String> {
    let panel = |workload| {
        let rows = figure.rows.iter().filter(|row| row.workload == workload);
        let mut bars = Vec::from_iter(rows.filter_map(|row| Some((label(row)?, row))));
        bars.sort_by_key(|(_, row)| (row.allocator, row.cpus));
        Panel { workload, bars }
    };
    let mut panels = Vec::from_iter(figure.workloads().into_iter().map(panel));
    panels.retain(|panel| !panel.bars.is_empty());

    let labels = panels.iter().flat_map(|panel| &panel.bars).map(|(label, _)| label.len());
    let indent = (labels.max().unwrap_or(0) as i32 + 2) * CHARACTER;
    let lines = panels.iter().map(|panel| panel.bars.len()).max().unwrap_or(0) as i32 + 2;
    let note = "Shorter is better. Medians, with a line from least to most. Each panel has its own \
                scale, and a pointed bar runs past it.";
    let panel = ((indent + BAR + VALUE) as u32, (lines * LINE) as u32);
    Sheet { title, note, columns: 3, panel }.fill(&panels, |area, panel| panel.draw(area, indent))
}

impl Panel<'_> {
    /// The value of a bar of full length.
    fn scale(&self) -> f64 {
        let medians = Vec::from_iter(self.bars.iter().map(|(_, row)| row.median));
        let limit = OUTLIER * median(&medians);
        medians.into_iter().filter(|&median| median <= limit).fold(f64::EPSILON, f64::max)
    }

    /// Its bars start at `left`.
    fn draw(&self, area: &Area, left: i32) -> Result<()> {
        area.draw_text(self.workload, &bold(15), (left, 0))?;
        let scale = self.scale();
        let x = |value: f64| left + ((value / scale).min(1.0) * f64::from(BAR)) as i32;
        let text = |side| plain().pos(Pos::new(side, VPos::Center));
        for (line, (label, row)) in (1..).zip(&self.bars) {
            let (y, end) = (line * LINE + 8, x(row.median));
            let point = if row.median > scale { 7 } else { 0 };
            let bar = [(left, y - 6), (end, y - 6), (end + point, y), (end, y + 6), (left, y + 6)];
            area.draw(&Polygon::new(bar, colour(row.allocator)))?;
            area.draw(&PathElement::new([(x(row.min), y), (x(row.max), y)], INK))?;
            area.draw_text(label, &text(HPos::Right), (left - 6, y))?;
            area.draw_text(&number(row.median), &text(HPos::Left), (x(row.max) + point + 4, y))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contender::Contender::{Linux, Slob, Slub};
    use crate::figure::Quantity;

    #[test]
    fn bars_are_in_proportion_but_for_an_outlier_and_names_stay_text() {
        let mut figure = Figure::new(Quantity::Instructions);
        for (allocator, cost) in [(Slub, 40.0), (Linux, 120.0), (Slob, 9e4)] {
            figure.record("<a&b>", allocator, 1, cost);
        }
        let svg = draw(&figure, "title", |row| Some(row.allocator.to_string())).unwrap();
        let length = |polygon: &str| {
            let points = polygon.split_once("points=\"").unwrap().1;
            let x =
                |corner: usize| points.split([',', ' ']).nth(2 * corner).unwrap().parse::<i32>();
            x(2).unwrap() - x(0).unwrap()
        };
        let lengths = Vec::from_iter(svg.split("<polygon").skip(1).map(length));
        assert_eq!(lengths, [BAR / 3, BAR, BAR + 7]);
        assert!(svg.contains("90000") && svg.contains("&lt;a&amp;b&gt;"), "{svg}");
    }
}
