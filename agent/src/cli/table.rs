//! Columns of text.

use std::fmt;

/// Rows under a header. A heading that starts with `>` makes its column right-aligned.
pub struct Table {
    headings: &'static [&'static str],
    rows: Vec<Vec<String>>,
}

/// Adds a row of anything that can be displayed.
macro_rules! row {
    ($table:expr, $($cell:expr),* $(,)?) => { $table.push(vec![$($cell.to_string()),*]) };
}

pub(super) use row;

impl Table {
    pub fn new(headings: &'static [&'static str]) -> Self {
        Self { headings, rows: Vec::new() }
    }

    pub fn push(&mut self, row: Vec<String>) {
        self.rows.push(row);
    }

    /// The text of one part of a long table. `widths` starts empty, which brings the header, and
    /// then keeps the columns of later parts from narrowing.
    pub fn continuing(&self, widths: &mut Vec<usize>) -> String {
        let header = self.headings.iter().map(|heading| heading.trim_start_matches('>').to_owned());
        let header = widths.is_empty().then(|| header.collect());
        let rows = || header.iter().chain(&self.rows);
        widths.resize(self.headings.len(), 0);
        for row in rows() {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.chars().count().max(*width);
            }
        }
        let line = |row: &Vec<String>| {
            let cells =
                row.iter().zip(widths.iter().zip(self.headings)).map(|(cell, (width, heading))| {
                    if heading.starts_with('>') {
                        format!("{cell:>width$}  ")
                    } else {
                        format!("{cell:width$}  ")
                    }
                });
            cells.collect::<String>().trim_end().to_owned() + "\n"
        };
        rows().map(line).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.continuing(&mut Vec::new()))
    }
}
