//! Tables of text, with the first column aligned to the left and the others to the right.

use std::fmt::{self, Display};

/// How a table is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Two spaces between columns.
    Plain,
    /// Aligned Markdown, which reads well in a terminal and pastes into a page.
    Markdown,
}

/// Draws `rows`, the first of which is the heading.
///
/// # Panics
/// If a row has fewer cells than the heading.
pub fn draw(rows: &[Vec<String>], style: Style) -> impl Display {
    let (least_width, [left, between, right]) = match style {
        Style::Plain => (0, ["", "  ", ""]),
        Style::Markdown => (3, ["| ", " | ", " |"]),
    };
    fmt::from_fn(move |f| {
        let Some((heading, body)) = rows.split_first() else { return Ok(()) };
        let width = |column: usize| {
            rows.iter().map(|row| row[column].chars().count()).fold(least_width, usize::max)
        };
        let widths = Vec::from_iter((0..heading.len()).map(width));
        let rule = (style == Style::Markdown).then(|| markdown_rule(&widths));
        [heading].into_iter().chain(&rule).chain(body).try_for_each(|row| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
                if column == 0 { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
            });
            let line = format!("{left}{}{right}", Vec::from_iter(cells).join(between));
            writeln!(f, "{}", line.trim_end())
        })
    })
}

/// The row below the heading, which gives each column's alignment.
fn markdown_rule(widths: &[usize]) -> Vec<String> {
    let cell = |(column, &width): (usize, &usize)| match column {
        0 => "-".repeat(width),
        _ => format!("{:->width$}", ':'),
    };
    widths.iter().enumerate().map(cell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(style: Style) -> String {
        let rows = [["cache", "n", "used"], ["café", "12", ""]];
        draw(&rows.map(|row| row.map(String::from).into()), style).to_string()
    }

    #[test]
    fn a_plain_table_has_no_trailing_spaces() {
        assert_eq!(drawn(Style::Plain), "cache   n  used\ncafé   12\n");
    }

    #[test]
    fn a_markdown_column_is_wide_enough_for_its_rule() {
        let expected = "| cache |   n | used |\n| ----- | --: | ---: |\n| café  |  12 |      |\n";
        assert_eq!(drawn(Style::Markdown), expected);
    }
}
