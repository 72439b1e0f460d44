//! A table in Markdown that is aligned, so that it also reads well in a terminal.

use std::fmt;

use comfy_table::CellAlignment;
use comfy_table::presets::ASCII_MARKDOWN;

/// Names in the first column, and figures in the others.
#[derive(Clone)]
pub struct Table {
    caption: String,
    cells: comfy_table::Table,
}

impl Table {
    /// One with only its heading.
    pub fn new(caption: String, heading: impl IntoIterator<Item: ToString>) -> Self {
        let mut cells = comfy_table::Table::new();
        cells.load_preset(ASCII_MARKDOWN).set_header(heading);
        for column in cells.column_iter_mut().skip(1) {
            column.set_cell_alignment(CellAlignment::Right);
        }
        Self { caption, cells }
    }

    /// Adds a line below the others.
    pub fn push(&mut self, line: impl IntoIterator<Item: ToString>) {
        self.cells.add_row(line);
    }

    /// Whether it has only its heading.
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n\n{}", self.caption, self.cells)
    }
}
