//! Columns of text, and the forms that values take in them.

use std::fmt::{self, Display};

use weir_bgp::Bandwidth;

/// Rows under a header. A heading that starts with `>` makes its column right-aligned.
pub struct Table {
    pub headings: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
}

/// Makes a table with a row for each item. A column is a heading, and a cell that can be displayed.
macro_rules! table {
    (for $item:pat in $items:expr; $($heading:literal => $cell:expr,)*) => {
        $crate::cli::table::Table {
            headings: &[$($heading),*],
            rows: $items.into_iter().map(|$item| vec![$($cell.to_string()),*]).collect(),
        }
    };
}

pub(super) use table;

impl Table {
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
        let mut text = String::new();
        for row in rows() {
            let mut line = String::new();
            for ((cell, width), heading) in row.iter().zip(&*widths).zip(self.headings) {
                line += &match heading.starts_with('>') {
                    true => format!("{cell:>width$}  "),
                    false => format!("{cell:width$}  "),
                };
            }
            text += &format!("{}\n", line.trim_end());
        }
        text
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.continuing(&mut Vec::new()))
    }
}

/// Each child of each parent, with its parent and its place among the parent's children.
pub fn nested<'a, P, C: IntoIterator>(
    parents: &'a [P],
    children: fn(&'a P) -> C,
) -> impl Iterator<Item = (&'a P, (usize, C::Item))> {
    let numbered = move |parent| children(parent).into_iter().enumerate();
    parents.iter().flat_map(move |parent| std::iter::repeat(parent).zip(numbered(parent)))
}

/// Shows a value on the first of its rows only.
pub fn once(index: usize, value: impl Display) -> String {
    if index == 0 { value.to_string() } else { String::new() }
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

pub fn rate(bits: Option<f64>) -> String {
    or_dash(bits.and_then(Bandwidth::from_bits))
}

/// The notes whose condition holds, one after another.
pub fn notes<const N: usize>(all: [(bool, &str); N]) -> String {
    all.into_iter().filter_map(|(holds, note)| holds.then_some(note)).collect()
}
